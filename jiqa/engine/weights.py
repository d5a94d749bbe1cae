"""The weights that a stage starts from."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

import flax.errors
import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array

from jiqa.methods.method import Variables
from jiqa.models import Network


def _sample_input(network: Network, crop: int) -> list[Array]:
    return [jnp.zeros((1, crop, crop, 3), jnp.uint8)] * (1 + network.needs_reference)


def _initialise(network: Network, crop: int, key: Array) -> Variables:
    return dict(network.init(key, *_sample_input(network, crop)))


def variable_shapes(network: Network, crop: int) -> Variables:
    return jax.eval_shape(lambda: _initialise(network, crop, jax.random.key(0)))


def fits(variables: Variables, network: Network, crop: int) -> bool:
    try:
        jax.eval_shape(lambda variables: network.apply(variables, *_sample_input(network, crop)), variables)
    except flax.errors.FlaxError:
        return False
    return True


def unfilled_layers(given: Variables, network: Network, crop: int) -> set[str]:
    """The layers for which `given` has no values of the right shape."""
    values = flatten_dict(given)
    return {
        path[1]
        for path, wanted in flatten_dict(variable_shapes(network, crop)).items()
        if path not in values or isinstance(values[path], jax.ShapeDtypeStruct) or values[path].shape != wanted.shape
    }


def starting_variables(network: Network, crop: int, key: Array, given: Variables, reset: Sequence[str]) -> Variables:
    """`given`, with new random values for the layers that it does not fill or that match a pattern in `reset`."""
    afresh, values = [*unfilled_layers(given, network, crop), *reset], flatten_dict(given)
    paths = flatten_dict(variable_shapes(network, crop))
    kept = {path: values[path] for path in paths if not any(fnmatchcase(path[1], name) for name in afresh)}

    @jax.jit
    def the_rest(key: Array) -> dict[tuple[str, ...], Array]:
        return {
            path: value for path, value in flatten_dict(_initialise(network, crop, key)).items() if path not in kept
        }

    return unflatten_dict(kept | the_rest(key))
