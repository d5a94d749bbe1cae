"""Optimisers and learning-rate schedules, from plain values."""

import math
from collections.abc import Callable
from fnmatch import fnmatchcase
from typing import Any, Literal

import jax
import jax.numpy as jnp
import optax

from jiqa.support.errors import choices
from jiqa.support.records import Count, Natural, NonNegative, Positive, Record, Share
from jiqa.support.registry import Registry


class Schedule(Record, frozen=True):
    """How the rate changes over a stage.

    `step` multiplies it by `factor` every `every` steps. `exponential` and `cosine` end at `factor` times the rate,
    the first in so many `stairs` of equal length, if that is given.
    """

    kind: Literal["constant", "step", "exponential", "cosine"] = "constant"
    factor: NonNegative = 0.1
    every: Count = 10_000
    stairs: Natural = 0
    warmup: Natural = 0


# From the rate's schedule to a transformation. None for those that `build_optimizer` puts together itself.
OPTIMIZERS: Registry[Callable[[optax.Schedule], optax.GradientTransformation] | None] = Registry(
    "optimiser", {"sgd": None, "adam": None}
)


class Optimizer(Record, frozen=True):
    name: str
    rate: Positive
    schedule: Schedule = Schedule()
    momentum: Share = 0.9  # Adam's first beta
    weight_decay: NonNegative = 0.0  # added to the gradient of kernels only
    bias_rate: NonNegative = 1.0
    layer_rates: dict[str, NonNegative] = {}  # noqa: RUF012 (msgspec copies it)
    clip_norm: NonNegative = 0.0

    def __post_init__(self) -> None:
        if self.name not in OPTIMIZERS:
            raise ValueError(f"There is no optimiser '{self.name}'. {choices(self.name, OPTIMIZERS)}")


def learning_rate(settings: Optimizer, steps: Any) -> optax.Schedule:
    """The rate as a function of the count of updates already made. `steps` may be traced: repeats differ in it."""
    schedule = settings.schedule

    def exponential(count: Any) -> Any:
        stairs = jnp.minimum(schedule.stairs or steps, steps)
        stair = jnp.floor((count + 0.5) * (stairs / steps))  # whole numbers could overflow
        return schedule.factor ** (jnp.where(stairs == steps, count, stair) / jnp.maximum(stairs - 1, 1))

    def cosine(count: Any) -> Any:
        return optax.cosine_decay_schedule(1.0, 1, alpha=schedule.factor)(count / steps)

    decay = {
        "constant": optax.constant_schedule(1.0),
        "step": optax.exponential_decay(1.0, schedule.every, schedule.factor, staircase=True),
        "exponential": exponential,
        "cosine": cosine,
    }[schedule.kind]
    return lambda count: settings.rate * decay(count) * jnp.minimum(1, (count + 1) / (schedule.warmup + 1))


def rate_factors(settings: Optimizer, params: Any) -> Any:
    """Each parameter's multiple of the rate: the product of the patterns that its layer matches."""

    def factor(path: tuple[Any, ...], _: Any) -> float:
        matched = [rate for pattern, rate in settings.layer_rates.items() if fnmatchcase(path[0].key, pattern)]
        return math.prod(matched) * (settings.bias_rate if path[-1].key == "bias" else 1.0)

    return jax.tree.map_with_path(factor, params)


def build_optimizer(settings: Optimizer, steps: Any) -> optax.GradientTransformation:
    def kernels(params: Any) -> Any:
        return jax.tree.map_with_path(lambda path, _: path[-1].key == "kernel", params)

    regularise = optax.chain(
        optax.clip_by_global_norm(settings.clip_norm) if settings.clip_norm else optax.identity(),
        optax.add_decayed_weights(settings.weight_decay, kernels) if settings.weight_decay else optax.identity(),
    )
    rate = learning_rate(settings, steps)
    by_layer = optax.stateless(lambda updates, _: jax.tree.map(jnp.multiply, updates, rate_factors(settings, updates)))
    if make := OPTIMIZERS[settings.name]:
        return optax.chain(regularise, make(rate), by_layer)
    scale = optax.chain(optax.scale_by_learning_rate(rate), by_layer)
    if settings.name == "adam":
        return optax.chain(regularise, optax.scale_by_adam(b1=settings.momentum), scale)
    # The rate goes inside the momentum, as in Caffe, for which the papers' schedules were set.
    return optax.chain(regularise, scale, optax.trace(settings.momentum))
