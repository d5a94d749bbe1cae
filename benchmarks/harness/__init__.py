"""What the benchmarks share: processes, timing by turns, and stand-in data."""
