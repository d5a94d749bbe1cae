"""The other side of each comparison, in PyTorch."""
