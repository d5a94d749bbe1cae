"""The authors' trained weights, as saved models."""
