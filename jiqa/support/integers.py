"""Integer arithmetic for shapes."""

from typing import Any


def ceil_div(numerator: Any, denominator: int) -> Any:
    """Divide and round up. Unlike `math.ceil`, it also takes arrays and symbolic sizes."""
    return -(-numerator // denominator)


def largest_divisor(number: int, most: int) -> int:
    """The largest divisor of `number` up to `most`, and at least 1."""
    return next((divisor for divisor in range(min(most, number), 1, -1) if number % divisor == 0), 1)
