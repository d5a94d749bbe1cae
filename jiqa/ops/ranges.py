"""Moved to `jiqa.ops.checks`."""

from jiqa.ops.checks import nan_if_off_scale

__all__ = ["nan_if_off_scale"]
