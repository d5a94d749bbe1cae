"""Runs one stage of any method: the step, its optimiser, the loop, checkpoints and logs."""
