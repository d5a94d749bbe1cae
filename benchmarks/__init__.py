"""Speed beside peers, on the devices at hand. Run `python -m benchmarks` in a checkout."""
