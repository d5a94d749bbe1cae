"""The weights that a stage starts from."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

import flax.errors
import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array

from jiqa.methods.method import Variables


def _initialise(network: nn.Module, crop: int, key: Array) -> Variables:
    return dict(network.init(key, jnp.zeros((1, crop, crop, 3), jnp.uint8)))


def variable_shapes(network: nn.Module, crop: int) -> Variables:
    return jax.eval_shape(lambda: _initialise(network, crop, jax.random.key(0)))


def fits(variables: Variables, network: nn.Module, crop: int) -> bool:
    try:
        jax.eval_shape(network.apply, variables, jax.ShapeDtypeStruct((1, crop, crop, 3), jnp.uint8))
    except flax.errors.FlaxError:
        return False
    return True


def starting_variables(network: nn.Module, crop: int, key: Array, given: Variables, reset: Sequence[str]) -> Variables:
    """`given`, with new random values where it holds none, and for the layers that match a pattern in `reset`."""
    kept = {
        path: value
        for path, value in flatten_dict(given).items()
        if not isinstance(value, jax.ShapeDtypeStruct) and not any(fnmatchcase(path[1], name) for name in reset)
    }

    @jax.jit
    def the_rest(key: Array) -> dict[tuple[str, ...], Array]:
        return {
            path: value for path, value in flatten_dict(_initialise(network, crop, key)).items() if path not in kept
        }

    return unflatten_dict(kept | the_rest(key))
