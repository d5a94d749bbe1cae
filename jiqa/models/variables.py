"""A network's variables: their shapes, and the values that training starts from."""

import functools
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any, TypeAlias

import flax.errors
import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array

from jiqa.models.network import Network

Variables: TypeAlias = dict[str, Any]


def _sample_input(network: Network, crop: int) -> list[Array]:
    return [jnp.zeros((1, *network.input_size(crop), 3), jnp.uint8)] * (1 + network.needs_reference)


def _initialise(network: Network, crop: int, key: Array) -> Variables:
    return dict(network.init(key, *_sample_input(network, crop)))


def variable_shapes(network: Network, crop: int) -> Variables:
    return unflatten_dict(_flat_shapes(network, crop))


@functools.lru_cache(32)
def _flat_shapes(network: Network, crop: int) -> dict[tuple[str, ...], Any]:
    return flatten_dict(jax.eval_shape(lambda: _initialise(network, crop, jax.random.key(0))))


def output_count(network: Network, variables: Variables, crop: int) -> int:
    outputs = jax.eval_shape(lambda variables: network.apply(variables, *_sample_input(network, crop)), variables)
    return int(outputs.shape[-1])


def fits(variables: Variables, network: Network, crop: int) -> bool:
    try:
        output_count(network, variables, crop)
    except flax.errors.FlaxError:
        return False
    return True


def unfilled_layers(given: Variables, network: Network, crop: int) -> set[str]:
    """The layers for which `given` has no values of the right shape."""
    values = flatten_dict(given)
    return {
        path[1]
        for path, wanted in _flat_shapes(network, crop).items()
        if path not in values or isinstance(values[path], jax.ShapeDtypeStruct) or values[path].shape != wanted.shape
    }


def starting_variables(network: Network, crop: int, key: Array, given: Variables, reset: Sequence[str]) -> Variables:
    """`given`, with new random values for the layers that it does not fill or that match a pattern in `reset`."""
    afresh = [*unfilled_layers(given, network, crop), *reset]
    values = flatten_dict(given)
    paths = _flat_shapes(network, crop)
    kept = {path: values[path] for path in paths if not any(fnmatchcase(path[1], name) for name in afresh)}
    return unflatten_dict(kept | _new_values(network, crop, frozenset(kept), key))


# It runs once, and at this level compiles in half the time.
@functools.partial(jax.jit, static_argnums=(0, 1, 2), compiler_options={"xla_backend_optimization_level": 1})
def _new_values(network: Network, crop: int, kept: frozenset[Any], key: Array) -> dict[tuple[str, ...], Array]:
    return {path: value for path, value in flatten_dict(_initialise(network, crop, key)).items() if path not in kept}
