"""Moved to `jiqa.ops.cpu.compiler`."""

from jiqa.ops.cpu.compiler import jit_with_fast_products

__all__ = ["jit_with_fast_products"]
