"""Trains one stage of any method. Read `loop.train_stage`, then `programs.compile_steps`, then `step.Step`."""
