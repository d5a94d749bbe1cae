"""A batch, a few items at a time. On a CPU, arrays that stay in the cache are far quicker than large ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array


def in_chunks(function: Callable[[Any, Any], Array], count: int, shared: Any, each: Any) -> Array:
    """`function(shared, each)`, which gives one number for each item, on `count` items at a time.

    A chunk's gradient for its own items is worked out at once, so that no chunk's activations are kept.
    """
    if len(jax.tree.leaves(each)[0]) <= count:
        return function(shared, each)
    return _chunked(function, count, shared, each)


def _mapped(function: Callable[[Any], Any], count: int, each: Any) -> Any:
    total = len(jax.tree.leaves(each)[0])
    whole = total // count * count
    chunks = jax.tree.map(lambda x: x[:whole].reshape(-1, count, *x.shape[1:]), each)
    results = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), jax.lax.map(function, chunks))
    if whole == total:
        return results
    rest = function(jax.tree.map(lambda x: x[whole:], each))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), results, rest)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _chunked(function: Callable[[Any, Any], Array], count: int, shared: Any, each: Any) -> Array:
    return jnp.asarray(_mapped(partial(function, shared), count, each))


def _chunked_jvp(function: Callable[[Any, Any], Array], count: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    shared, each = primals
    if _moving(tangents[0]):  # a gradient for each item would be as large as all that is shared
        vary, values = _of_moving(lambda both: function(*both), primals, tangents)
        return jax.jvp(vary, (values,), (_moving(tangents),))

    def with_gradients(chunk: Any) -> tuple[Array, list[Array]]:
        vary, values = _of_moving(partial(function, shared), chunk, tangents[1])
        results, pull_back = jax.vjp(vary, values)
        return results, pull_back(jnp.ones_like(results))[0]

    results, gradients = _mapped(with_gradients, count, each)
    changes = zip(gradients, _moving(tangents[1]), strict=True)
    slopes = [(gradient * tangent).reshape(len(results), -1).sum(axis=1) for gradient, tangent in changes]
    return results, sum(slopes, jnp.zeros_like(results))


_chunked.defjvp(_chunked_jvp, symbolic_zeros=True)


def _moving(tangents: Any) -> list[Array]:
    return [tangent for tangent in jax.tree.leaves(tangents) if not isinstance(tangent, SymbolicZero)]


def _of_moving(function: Callable[[Any], Array], tree: Any, tangents: Any) -> tuple[Callable[..., Array], list[Array]]:
    """`function` as one of only the leaves that have a tangent, and those leaves."""
    leaves, structure = jax.tree.flatten(tree)
    places = [place for place, leaf in enumerate(jax.tree.leaves(tangents)) if not isinstance(leaf, SymbolicZero)]

    def vary(values: list[Array]) -> Array:
        given = dict(zip(places, values, strict=True))
        return function(jax.tree.unflatten(structure, [given.get(place, leaf) for place, leaf in enumerate(leaves)]))

    return vary, [leaves[place] for place in places]
