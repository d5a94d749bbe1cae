"""Agreement between predictions and human scores."""
