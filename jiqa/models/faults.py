"""A small network that finds a photograph's faults, in patches at two scales and in its histogram."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jiqa import ops
from jiqa.models.sheet_parts import PATCH
from jiqa.support.faults import FAULTS, LOCAL_FAULTS

_WIDTH = 128
_POOLED_WIDTH = 16  # for each local fault, at each scale
_FAINT = 0.01  # a contrast that is not worth amplifying
_ROUNDING = 0.15 / 255  # less than what rounding to bytes leaves in a spectrum
_LUMA = (0.299, 0.587, 0.114)
_RINGS = np.array([2, 3.2, 5, 8, 12.5])  # in cycles to a patch
_DIRECTIONS = 8
_LEVELS = np.array([4, 12, 24, 40, 60, 80, 100, 124, 148, 172, 196, 216, 232, 244, 252], np.float32) / 255


class Findings(NamedTuple):
    severity_logits: Array  # [n, faults]; a severity is the share of its quality that a fault takes from a photograph
    fault_logits: Array  # [n, faults + 1], of which fault is the worst; the last is for none
    patch_severities: Array  # [n, scales, patches, local faults]
    patch_weights: Array  # likewise; they add up to 1 over the patches


class PatchFindings(NamedTuple):
    severities: Array  # [..., local faults]
    log_weights: Array  # likewise
    evidence: Array  # [..., local faults, width]: what it adds to the verdict
    spectra: Array  # [..., rings, directions] of log energy


class FaultFinder(nn.Module):
    """Each patch says how much it can tell of each fault, so that a smooth one does not count as blurred.

    The local faults' severities do not see the histogram, by which they would know each training photograph.
    """

    def setup(self) -> None:
        self.encoder = _PatchEncoder()
        self.per_patch = nn.Dense(LOCAL_FAULTS * (2 + _POOLED_WIDTH))
        self.local = _Perceptron(_WIDTH, LOCAL_FAULTS)
        self.exposure = _Perceptron(32, len(FAULTS) - LOCAL_FAULTS)
        self.naming = _Perceptron(32, len(FAULTS) + 1)

    def __call__(self, thumbnails: Array, patches: Array) -> Findings:
        """From `[n, height, width, 3]` and `[n, scales, patches, 32, 32, 3]`, both in 0-1."""
        found = self.of_patches(patches)
        weights = jax.nn.softmax(found.log_weights, axis=2)
        evidence = (weights[..., None] * found.evidence).sum(axis=2)
        # A shake dulls one direction in every patch, and a scene's own edges seldom agree so.
        spectra = (weights[..., FAULTS.index("motion"), None, None] * found.spectra).sum(axis=2)
        pooled = [part.reshape(-1, np.prod(part.shape[1:])) for part in (evidence, _in_any_direction(spectra))]
        local = self.local(jnp.concatenate(pooled, axis=-1))
        logits = jnp.concatenate([local, self.exposure(_histograms(thumbnails))], axis=-1)
        return Findings(logits - 3, self.naming(4 * jax.nn.sigmoid(logits - 3)), found.severities, weights)

    def of_patches(self, patches: Array) -> PatchFindings:
        flat = patches.reshape(-1, *patches.shape[-3:])
        spectra = _spectra(flat)
        outputs = self.per_patch(self.encoder(flat, spectra))
        outputs = outputs.reshape(*patches.shape[:-3], LOCAL_FAULTS, 2 + _POOLED_WIDTH)
        spectra = spectra.reshape(*patches.shape[:-3], *spectra.shape[1:])
        return PatchFindings(jax.nn.sigmoid(outputs[..., 0] - 2), outputs[..., 1], outputs[..., 2:], spectra)


class _Perceptron(nn.Module):
    width: int
    outputs: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        x = nn.gelu(nn.Dense(self.width, name="hidden")(x))
        return nn.Dense(self.outputs, name="out")(x)


class _PatchEncoder(nn.Module):
    """Its convolutions do not overlap, and so are plain matrix products, which are several times quicker to train."""

    @nn.compact
    def __call__(self, patches: Array, spectra: Array) -> Array:
        """Mostly log energies of filters: blur and noise scale those, whatever the content."""
        blocks = _grouped(_grouped(patches, 4), 2).reshape(-1, 64, 48)  # of 4x4 pixels, in squares of four
        colour = (blocks.mean(axis=1) @ np.tile(np.eye(3, dtype=np.float32), (16, 1))) / 16
        x = blocks - jnp.tile(colour, (1, 16))[:, None]
        contrast = jnp.sqrt(jnp.square(x).mean(axis=(1, 2)) + _FAINT**2)[:, None]
        x /= contrast[..., None]

        fine = nn.Dense(32, use_bias=False, kernel_init=_fine_cosines, name="fine")(x.reshape(-1, 48))
        coarse = nn.Dense(64, use_bias=False, kernel_init=_coarse_cosines, name="coarse")(x.reshape(-1, 4 * 48))
        # The sizes of neighbouring responses tell a codec's ringing and blocks from a scene's own texture.
        sizes = jnp.concatenate([_compressed(fine).reshape(-1, 4 * 32), _compressed(coarse)], axis=-1)
        textures = ops.relu(nn.Dense(96, name="textures")(sizes)).reshape(-1, 16, 96)

        brightness = colour.mean(axis=1, keepdims=True)
        statistics = [4 * brightness - 2, jnp.log(contrast) + 3, textures.mean(axis=1), _in_any_direction(spectra)]
        for responses in (fine.reshape(-1, 64, 32), coarse.reshape(-1, 16, 64)):
            statistics.append(jnp.log(jnp.square(responses).mean(axis=1) + 1e-4) / 2 + 1)
        x = jnp.concatenate(statistics, axis=-1)
        for number in range(2):
            x = nn.gelu(nn.Dense(_WIDTH, name=f"dense{number}")(x))
        return x


def _grouped(x: Array, side: int) -> Array:
    """[n, height, width, channels], with each square of this side as one place."""
    _, height, width, channels = x.shape
    squares = x.reshape(-1, height // side, side, width // side, side * channels).swapaxes(2, 3)
    return squares.reshape(-1, height // side, width // side, side**2 * channels)


def _compressed(responses: Array) -> Array:
    size = jnp.abs(responses)
    return 3 * size / (size + 0.3) - 1


def _cosine_filters(side: int) -> np.ndarray:
    """[side, side, terms] of the cosine transform, from the lowest frequency up. The higher ones are made stronger."""
    waves = np.cos(np.pi / side * np.outer(np.arange(side), np.arange(side) + 0.5))
    terms = sorted(np.ndindex(side, side), key=sum)
    return np.stack([np.outer(waves[u], waves[v]) * (1 + u + v) for u, v in terms], axis=-1) / (1.5 * side**2)


def _fine_cosines(*_: Any) -> Array:
    """All 16 terms of a block's luma, and 8 of each colour difference."""
    filters = _cosine_filters(4)
    colours = {(1, 1, 1): filters, (2, 0, -2): filters[..., ::2], (-1, 2, -1): filters[..., 1::2]}
    kernels = [np.einsum("ijt,c->ijct", kept, colour) for colour, kept in colours.items()]
    return jnp.asarray(np.concatenate(kernels, axis=-1).reshape(48, 32), jnp.float32)


def _coarse_cosines(*_: Any) -> Array:
    """All 64 terms of the luma of four blocks."""
    by_block = _cosine_filters(8).reshape(2, 4, 2, 4, 1, 64).swapaxes(1, 2)
    return jnp.asarray(by_block.repeat(3, axis=4).reshape(4 * 48, 64), jnp.float32)


def _spectra(patches: Array) -> Array:
    """[n, rings, directions]: the log energy of the luma under a Hann window, by frequency and by direction."""
    luma = (patches.reshape(-1, PATCH * 3) @ np.float32(np.kron(np.eye(PATCH), _LUMA).T)).reshape(-1, PATCH, PATCH)
    luma -= luma.mean(axis=(1, 2), keepdims=True)
    down = np.arange(-PATCH // 2, PATCH // 2)
    across = np.arange(PATCH // 2)
    window = np.hanning(PATCH + 2)[1:-1, None] / 4
    row_waves, column_waves = (window * np.exp(2j * np.pi / PATCH * np.outer(range(PATCH), f)) for f in (across, down))

    # A Fourier transform in real products, which every device and converter has.
    rows = luma.reshape(-1, PATCH) @ np.float32(np.hstack([row_waves.real, row_waves.imag]))
    rows = rows.reshape(-1, PATCH, 2, len(across)).transpose(0, 3, 2, 1).reshape(-1, 2 * PATCH)
    real, imaginary = column_waves.real, column_waves.imag
    spectrum = rows @ np.float32(np.block([[real, imaginary], [-imaginary, real]]))

    frequencies = across[:, None, None] + 1j * np.tile(down, 2)[None, :, None]
    in_ring = (1 - np.abs(np.log2(np.abs(frequencies) / _RINGS + 1e-9)) / 0.7).clip(0)
    in_direction = np.cos(np.angle(frequencies) - np.pi / _DIRECTIONS * np.arange(_DIRECTIONS)) ** 32
    members = (in_ring[..., None] * in_direction[..., None, :]).reshape(-1, len(_RINGS) * _DIRECTIONS)
    energy = jnp.square(spectrum).reshape(-1, len(members)) @ np.float32(members / members.sum(axis=0))
    return jnp.log(energy + _ROUNDING**2).reshape(-1, len(_RINGS), _DIRECTIONS) / 4 + 2


def _in_any_direction(spectra: Array) -> Array:
    """What a turn of the image leaves as it is: each ring's mean, how far it rises and falls, and the slopes."""
    mean = spectra.mean(axis=-1)
    spans = [spectra.max(axis=-1) - mean, mean - spectra.min(axis=-1), mean[..., :-1] - mean[..., 1:]]
    return jnp.concatenate([mean, *(4 * span - 1 for span in spans)], axis=-1)


def _histograms(overview: Array) -> Array:
    """Soft cumulative histograms of each pixel's darkest and brightest channel, stretched where a share is extreme."""
    pixels = overview.reshape(-1, overview.shape[1] * overview.shape[2], 3)
    # Not `jnp.stack`, which the ONNX converter fails on here.
    extremes = jnp.concatenate([pixels.min(axis=-1)[:, None], pixels.max(axis=-1)[:, None]], axis=1)
    above = (0.5 + (extremes[:, :, None] - _LEVELS[None, None, :, None]) * 40).clip(0, 1).mean(axis=-1)
    return (jnp.log(above + 0.01) - jnp.log(1.01 - above)).reshape(-1, 2 * len(_LEVELS)) / 3
