"""A user's plain Linen module as a network.

Flax's dropout and batch norm would depend on how a batch is cut among devices, and count its padding. So in training,
their calls are answered here, with the module's own settings.
"""

import functools
import inspect
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.linen.module import InterceptorContext
from jaxtyping import Array

from jiqa.models.layers import Training
from jiqa.models.network import Network
from jiqa.ops.normalisation import batch_moments
from jiqa.support.errors import InputError

# What a module may call the argument that says whether it trains, and that argument's value when it does.
_MODES = {"train": True, "training": True, "is_training": True, "deterministic": False}


class OwnNetwork(Network):
    """Its layers keep the module's own names. `dropout` and `output_std` have no effect, since the head is its own."""

    make: ClassVar[Callable[..., nn.Module]]  # it is given those of `outputs` and `dtype` that it takes

    def __post_init__(self) -> None:
        self._module()  # now, for Flax would adopt a module that is made while this one is being called
        super().__post_init__()

    @nn.nowrap
    def _module(self) -> "_Unbound":
        kind: Any = type(self)
        return _Unbound(_made(kind, self._width(), jnp.dtype(self.dtype)))

    @nn.nowrap
    def _width(self) -> int:
        return self.outputs + 2 * self.rank_head

    @nn.nowrap
    def _normalised(self, images: Any) -> Array:
        """Normalise in float32, since a module without `dtype` gains nothing from lower precision."""
        return Network(mean=self.mean, std=self.std, parent=None)._normalised(images)

    def features(self, x: Array, training: Training | None) -> Array:
        module = self._module()
        if self.is_initializing():
            outputs, changed = module.init(self.make_rng("params"), x)
        elif training is None:
            outputs, changed = module.infer(self.variables, x), {}
        else:
            keys = jax.random.split(self.make_rng("dropout"), len(x)) if training.keys is None else training.keys
            mutable = [name for name in self.variables if name != "params" and self.is_mutable_collection(name)]
            outputs, changed = module.train(self.variables, x, training._replace(keys=keys), mutable)
        for collection, layers in changed.items():
            for name, values in layers.items():
                self.put_variable(collection, name, values)
        return self._checked(outputs, x.shape[0])

    def head(self, features: Array, training: Training | None) -> Array:
        return features

    @nn.nowrap
    def _checked(self, outputs: Any, count: int) -> Array:
        width = self._width()
        shape = getattr(outputs, "shape", type(outputs).__name__)
        if shape != (count, width) and (shape, width) != ((count,), 1):
            raise InputError(
                f"The network '{type(self).__name__}' gives {shape} for {count} image(s), and this method needs "
                f"({count}, {width}). Give the module an attribute `outputs`, and make that its last layer's width."
            )
        return jnp.reshape(outputs, (count, width))


def as_network(name: str, source: Any) -> type[Network]:
    if isinstance(source, type) and issubclass(source, Network):
        return source
    is_other_class = isinstance(source, type) and not issubclass(source, nn.Module)
    if is_other_class or not callable(source):
        raise InputError(f"The network '{name}' is {source!r}. Give a flax.linen.Module, or a function that makes one.")
    return type(name, (OwnNetwork,), {"make": staticmethod(source)})


@functools.cache
def _made(kind: Any, outputs: int, dtype: Any) -> nn.Module:
    source = kind.make
    is_instance = isinstance(source, nn.Module)
    taken = inspect.signature(type(source) if is_instance else source).parameters
    attributes = {name: value for name, value in {"outputs": outputs, "dtype": dtype}.items() if name in taken}
    module: nn.Module = source.clone(**attributes) if is_instance else source(**attributes)
    return module


class _Unbound:
    """The user's module, called with variables and keys of our choice."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module

    def init(self, key: Array, x: Array) -> tuple[Any, Any]:
        return self._module.init_with_output({"params": key, "dropout": key}, x, **self._mode(True))

    def infer(self, variables: Any, x: Array) -> Any:
        return self._module.apply(variables, x, **self._mode(False))

    def train(self, variables: Any, x: Array, training: Training, mutable: list[str]) -> tuple[Any, Any]:
        assert training.keys is not None
        streams = {"dropout": training.keys[0]}  # for draws that are not nn.Dropout's
        with nn.intercept_methods(partial(_across_devices, training)):
            outputs, changed = self._module.apply(variables, x, **self._mode(True), rngs=streams, mutable=mutable)
        return outputs, jax.tree.map(partial(_agreed, training.axis_name), changed)

    def _mode(self, trains: bool) -> dict[str, Any]:
        taken = inspect.signature(type(self._module).__call__).parameters
        return {name: value == trains for name, value in _MODES.items() if name in taken}


def _agreed(axis_name: str | None, values: Array) -> Array:
    """Any other state that a module keeps must stay the same on all devices."""
    return jax.lax.pmean(values, axis_name) if axis_name and jnp.issubdtype(values.dtype, jnp.floating) else values


def _across_devices(
    training: Training, call: Callable[..., Any], args: tuple[Any, ...], kwargs: Any, context: InterceptorContext
) -> Any:
    layer = context.module
    replacement = {nn.Dropout: _dropout, nn.BatchNorm: _batch_norm}.get(type(layer))
    if replacement and context.method_name == "__call__":
        arguments = inspect.signature(type(layer).__call__).bind(layer, *args, **kwargs).arguments
        _, x, *_ = arguments.values()
        assert training.keys is not None
        has_a_row_for_each_image = x.ndim > 1 and len(x) == len(training.keys)
        if has_a_row_for_each_image and (y := replacement(layer, x, arguments, training)) is not None:
            return y
    return call(*args, **kwargs)


def _dropout(layer: Any, x: Array, arguments: dict[str, Any], training: Training) -> Array | None:
    """With a key for each image. None leaves the call to Flax."""
    is_off = nn.merge_param("deterministic", layer.deterministic, arguments.get("deterministic"))
    shared_axes = {axis % x.ndim for axis in layer.broadcast_dims}
    if is_off or not 0 < layer.rate < 1 or 0 in shared_axes or arguments.get("rng") is not None:
        return None
    calls = layer.scope.rng_counters  # a layer that is called twice draws twice
    calls["jiqa"] = calls.get("jiqa", 0) + 1
    place = zlib.crc32(f"{'/'.join(layer.path)} {calls['jiqa']}".encode())
    shape = [1 if axis in shared_axes else x.shape[axis] for axis in range(1, x.ndim)]
    kept = jax.vmap(lambda key: jax.random.bernoulli(jax.random.fold_in(key, place), 1 - layer.rate, shape))
    return jnp.where(kept(training.keys), x / (1 - layer.rate), 0)


def _batch_norm(layer: Any, x: Array, arguments: dict[str, Any], training: Training) -> Array | None:
    """With the moments of the real images on all devices. None leaves the call to Flax."""
    is_frozen = nn.merge_param("use_running_average", layer.use_running_average, arguments.get("use_running_average"))
    if is_frozen or layer.axis not in {-1, x.ndim - 1} or arguments.get("mask") is not None:
        return None
    moments = batch_moments(x.reshape(len(x), -1, 1, x.shape[-1]), training.mask, training.axis_name)
    of_batch = {"mean": moments.mean, "var": moments.variance}
    rate = (1 - layer.momentum) * (moments.values > 0)
    for name, value in of_batch.items():
        stored = layer.get_variable("batch_stats", name)
        layer.put_variable("batch_stats", name, (stored + rate * (value - stored)).astype(stored.dtype))
    fixed = layer.clone(use_running_average=True, parent=None)
    return jnp.asarray(fixed.apply({"params": layer.variables.get("params", {}), "batch_stats": of_batch}, x))
