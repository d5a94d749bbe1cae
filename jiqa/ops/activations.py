"""Activations: the bias and the ReLU that follow a product, and those of every layer in a sequence."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jiqa.ops.cpu.fusion import fusion_barrier


@jax.custom_jvp
def add_bias(x: Array, bias: Array) -> Array:
    """`x + bias` along the last axis, in the type of `x`, with the bias's gradient summed in float32 or better.

    A GPU would sum it in bfloat16, where a running sum stops growing after a few hundred of its millions of terms.
    """
    return x + jnp.broadcast_to(bias.astype(x.dtype), x.shape)


@add_bias.defjvp
def _add_bias_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    y = add_bias(*primals)
    of_x, of_bias = tangents
    wide = of_bias.astype(jnp.promote_types(y.dtype, jnp.float32))
    return y, of_x + jnp.broadcast_to(wide, y.shape).astype(y.dtype)


@jax.custom_jvp
def relu(x: Array) -> Array:
    """`jax.nn.relu`, with a gradient that reads its output and not its input.

    The input is then never stored, and so a GPU applies the bias and the ReLU inside the convolution before them.
    """
    return jnp.maximum(x, 0)


@relu.defjvp
def _relu_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    y = relu(*primals)
    return y, jnp.where(y != 0, *tangents, 0)  # XLA would rewrite `y > 0` as a test of the input


def intermediates(layers: Iterable[Callable[[Array], Any]], x: Array) -> Iterator[Any]:
    """Apply layers in turn, and yield each one's output. Of a layer that gives a list, the last array goes on.

    Each is computed once. A CPU would otherwise compute it again inside everything that reads it.
    """
    x = fusion_barrier(x)
    for layer in layers:
        (*others, x), structure = jax.tree.flatten(layer(x))
        x = fusion_barrier(x)
        yield jax.tree.unflatten(structure, [*others, x])
