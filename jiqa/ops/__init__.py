"""Array operations that the networks and metrics are built from. Each takes the best form for the device at hand."""

from jiqa.ops.activations import add_bias, intermediates, relu
from jiqa.ops.colour import checked_images, to_unit_range
from jiqa.ops.convolution import conv, depthwise_conv, pooled_conv
from jiqa.ops.cpu.channels import unit_length
from jiqa.ops.platforms import map_branching
from jiqa.ops.pooling import Pool, max_pool, mean_and_log_deviation, mean_and_variance

__all__ = [
    "Pool",
    "add_bias",
    "checked_images",
    "conv",
    "depthwise_conv",
    "intermediates",
    "map_branching",
    "max_pool",
    "mean_and_log_deviation",
    "mean_and_variance",
    "pooled_conv",
    "relu",
    "to_unit_range",
    "unit_length",
]
