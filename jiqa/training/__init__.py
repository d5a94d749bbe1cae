"""Trains one stage of any method, for several repeats side by side. docs/architecture.md shows the way through it."""
