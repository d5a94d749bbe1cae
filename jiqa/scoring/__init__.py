"""The saved-model format, and the scorers."""
