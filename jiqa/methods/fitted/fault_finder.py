"""Teaches the photo models' fault finder, from clean photographs alone."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jiqa.images.loading import ImageFile, load_image
from jiqa.methods.fitted.faulty_copies import copies_of
from jiqa.models.faults import FaultFinder
from jiqa.models.sheet_parts import GRID, patches_of, thumbnails_of
from jiqa.support.faults import FAULTS
from jiqa.support.parallel import map_ahead
from jiqa.support.progress import bar

_KEPT_PATCHES = 98  # of each scale of a copy, in memory
_DRAWN_PATCHES = 16  # of those, in a step
_GROUPS = 4  # in a step; a group is the copies of one picture
_UNSEEN, _PLAIN = 0.08, 0.24  # severities, between which a fault becomes worth naming


class Examples(NamedTuple):
    """Each field is `[groups, copies, ...]`."""

    thumbnails: Any
    patches: Any
    severities: Any
    by_scale: Any


def examples_of(sources: Sequence[ImageFile], variants: int) -> Examples:
    def groups_of(number: int) -> list[Examples]:
        source = load_image(sources[number])
        return [_group(source, np.random.default_rng([number, variant])) for variant in range(variants)]

    by_source = bar(map_ahead(groups_of, range(len(sources))), "Faulty copies", len(sources))
    groups = [group for own in by_source for group in own]
    return Examples(*map(np.stack, zip(*groups, strict=True)))


def _group(source: np.ndarray, rng: np.random.Generator) -> Examples:
    sheets, severities, by_scale = map(np.stack, zip(*copies_of(source, rng), strict=True))
    kept = rng.permutation(GRID**2)[:_KEPT_PATCHES]
    return Examples(thumbnails_of(sheets).copy(), patches_of(sheets)[:, :, kept], severities, by_scale)


def trained(examples: Examples, steps: int, rate: float) -> tuple[dict[str, Any], float]:
    """The parameters, and the mean loss of the last tenth of the steps."""
    rng = np.random.default_rng(0)
    optimizer = optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.adamw(optax.cosine_onecycle_schedule(max(steps, 20), rate, pct_start=0.1), b2=0.99, weight_decay=0.2),
    )
    first = _batch(examples, rng)
    params = jax.jit(FaultFinder().init)(jax.random.key(0), first.thumbnails / 255, first.patches / 255)["params"]
    state = optimizer.init(params)
    step = jax.jit(functools.partial(_step, optimizer))
    history = []
    for number in bar(range(steps), "Steps", steps):
        params, state, loss = step(params, state, _batch(examples, rng), number)
        history.append(float(loss))
    return jax.device_get(params), float(np.mean(history[-max(steps // 10, 1) :]))


def _batch(examples: Examples, rng: np.random.Generator) -> Examples:
    """Each field is `[copies, ...]`."""

    def of_group(group: int) -> Examples:
        patches = examples.patches[group].take(rng.permutation(_KEPT_PATCHES)[:_DRAWN_PATCHES], axis=2)
        patches = patches.swapaxes(-2, -3) if rng.random() < 0.5 else patches
        patches = patches[..., :: rng.choice([1, -1]), :, :]
        return Examples(examples.thumbnails[group], patches, examples.severities[group], examples.by_scale[group])

    groups = map(of_group, rng.integers(len(examples.patches), size=_GROUPS))
    return Examples(*map(np.concatenate, zip(*groups, strict=True)))


def _step(
    optimizer: optax.GradientTransformation, params: Any, state: Any, batch: Examples, number: int
) -> tuple[Any, Any, Array]:
    loss, gradients = jax.value_and_grad(_loss)(params, _as_cameras_give(batch, jax.random.key(number)))
    updates, state = optimizer.update(gradients, state, params)
    return optax.apply_updates(params, updates), state, loss


def _as_cameras_give(batch: Examples, key: Array) -> Examples:
    """In 0-1. A real blurred photograph still has grain and sharpening, and a real dark one has lamps."""
    keys = iter(jax.random.split(key, 6))
    count = len(batch.patches)

    def amounts(low: float, high: float, rank: int) -> Array:
        """One for each copy. Those below 0 are none."""
        return jax.random.uniform(next(keys), (count, *[1] * (rank - 1)), minval=low, maxval=high).clip(0)

    patches = batch.patches.astype(jnp.float32)
    keeps_grain = (batch.severities[:, FAULTS.index("compression")] == 0).reshape(-1, 1, 1, 1, 1, 1)
    grain = jax.random.normal(next(keys), (1, *patches.shape[1:-1], 1))
    patches += keeps_grain * amounts(-2.5, 3, 6) * grain
    edged = jnp.pad(patches, [(0, 0)] * 3 + [(1, 1), (1, 1), (0, 0)], "edge")
    around = edged[..., :-2, 1:-1, :] + edged[..., 2:, 1:-1, :] + edged[..., 1:-1, :-2, :] + edged[..., 1:-1, 2:, :]
    patches += amounts(-1.4, 0.7, 6) * (patches - around / 4)

    lamps = jax.random.uniform(next(keys), (1, *batch.thumbnails.shape[1:-1], 1)) < amounts(-0.04, 0.03, 4)
    brightness = jax.random.uniform(next(keys), lamps[:1].shape, minval=0.3, maxval=1.3).clip(max=1)
    thumbnails = jnp.maximum(batch.thumbnails / 255, lamps * brightness)
    return batch._replace(thumbnails=thumbnails, patches=patches.round().clip(0, 255) / 255)


def _loss(params: Any, batch: Examples) -> Array:
    found: Any = FaultFinder().apply({"params": params}, batch.thumbnails, batch.patches)
    severity_loss = optax.sigmoid_binary_cross_entropy(found.severity_logits, batch.severities).sum(axis=-1)
    naming_loss = optax.softmax_cross_entropy(found.fault_logits, _worst_fault(batch.severities))

    # This makes a patch's own severities mean something, and those draw the map.
    by_scale = (found.patch_weights * found.patch_severities).sum(axis=2)
    patch_loss = jnp.square(by_scale - batch.by_scale).sum(axis=(1, 2))

    # What is left of each copy's quality must be right, and the copies of one picture must be in order.
    left = jax.nn.sigmoid(-found.severity_logits).prod(axis=-1).reshape(_GROUPS, -1)
    truly_left = (1 - batch.severities).prod(axis=-1).reshape(_GROUPS, -1)
    errors = left - truly_left
    gaps = truly_left[:, :, None] - truly_left[:, None]
    found_gaps = left[:, :, None] - left[:, None]
    ranking_loss = jnp.where(gaps > 0, jax.nn.relu(gaps / 2 - found_gaps), 0)
    total = severity_loss.mean() + 0.3 * naming_loss.mean() + 2 * patch_loss.mean()
    return jnp.asarray(total + 2 * jnp.abs(errors).mean() + 8 * ranking_loss.mean())


def _worst_fault(severities: Array) -> Array:
    """[n, faults + 1] of probabilities. Faults of like severity share theirs, and a faint one shares it with none."""
    is_named = ((severities.max(axis=-1, keepdims=True) - _UNSEEN) / (_PLAIN - _UNSEEN)).clip(0, 1)
    shares = severities**3 / (jnp.sum(severities**3, axis=-1, keepdims=True) + 1e-9)
    return jnp.concatenate([is_named * shares, 1 - is_named], axis=-1)
