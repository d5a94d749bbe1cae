"""Array operations that the networks and metrics are built from."""

from jiqa.ops.colour import to_unit_range
from jiqa.ops.convolution import conv
from jiqa.ops.pooling import max_pool

__all__ = ["conv", "max_pool", "to_unit_range"]
