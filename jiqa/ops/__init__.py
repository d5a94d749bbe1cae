"""Array operations that the networks and metrics are built from."""

from jiqa.ops.activations import add_bias, relu
from jiqa.ops.colour import checked_images, to_unit_range
from jiqa.ops.convolution import conv
from jiqa.ops.pooling import max_pool

__all__ = ["add_bias", "checked_images", "conv", "max_pool", "relu", "to_unit_range"]
