"""From a config to results: validation, splits and repeats, stages, and the work directory."""
