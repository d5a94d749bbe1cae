"""Moved to `jiqa.ops.checks`."""

from jiqa.ops.checks import checked_mask

__all__ = ["checked_mask"]
