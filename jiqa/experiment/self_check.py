"""Results of this host's devices, beside those of its CPU.

The CPU's come from XLA's plain operations in float32. So the check means something without an accelerator too, where
it compares them with the forms that jiqa has for a CPU.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jiqa.methods.pqr import SquaredError
from jiqa.models import Network, Shallow
from jiqa.models.variables import Variables, variable_shapes
from jiqa.ops.platforms import plain_forms
from jiqa.parts.objective import Objective
from jiqa.scoring.loading import load
from jiqa.scoring.readouts import FirstOutput
from jiqa.support.devices import local_mesh, mesh_of
from jiqa.training.batch import Batch, Inputs, Layout
from jiqa.training.optimizer import Optimizer
from jiqa.training.step import State, Step, Task, sharded

# A gradient differs far more than a value: rounding tips some ReLUs and maxima the other way.
_VALUE_LIMITS = {"float32": 1e-3, "bfloat16": 5e-2}
_GRADIENT_LIMITS = {"float32": 2e-2, "bfloat16": 3e-1}


class Agreement(NamedTuple):
    difference: float  # the norm of the difference, over the norm of the CPU's result
    limit: float

    @property
    def passed(self) -> bool:
        return self.difference <= self.limit

    def as_row(self) -> dict[str, Any]:
        if not math.isfinite(self.difference):
            return {"passed": False, "error": "the result is not finite"}
        return {"passed": self.passed, **self._asdict()}


def check_tiny_step(dtype: DTypeLike) -> Agreement:
    """The loss and gradient of a small network, on all of this host's devices. It gives the worse of the two."""
    network = Shallow(dtype=dtype)
    side = 48
    images = np.stack([sample_image(side, seed) for seed in range(8)])
    batch = Batch(Inputs(images[:, None]), {"quality": np.linspace(0.3, 0.9, len(images), dtype=np.float32)})
    step = Step(network, Optimizer("sgd", 1e-3), Layout(len(images), crops=1))
    both = check_step(step, SquaredError(FirstOutput(), (0.0, 100.0)), random_variables(network, side), batch)
    return max(both.values(), key=lambda agreement: (not agreement.passed, agreement.difference / agreement.limit))


def check_step(step: Step, objective: Objective, variables: Variables, batch: Batch) -> dict[str, Agreement]:
    """Check a step's "loss" and "gradient". In float32, the devices work at full precision."""
    network = step.network
    precision = jnp.dtype(network.dtype).name
    state = State(np.int32(0), variables, ())

    def loss_and_gradient(step: Step, mesh: jax.sharding.Mesh) -> tuple[Any, Any]:
        step = replace(step, layout=replace(step.layout, devices=mesh.size))
        arguments = state, step.layout.divided(batch), Task(objective, seed=0, steps=1)
        with jax.default_matmul_precision("highest" if precision == "float32" else None):
            metrics, gradient, _ = sharded(step.gradient, mesh)(*arguments)
        return jax.device_get((metrics["loss"], gradient))

    loss, gradient = loss_and_gradient(step, local_mesh())
    with _plainly_on_cpu() as cpu:
        in_float32 = replace(step, network=network.clone(dtype=jnp.float32))
        expected_loss, expected_gradient = loss_and_gradient(in_float32, mesh_of([cpu]))
    return {
        "loss": Agreement(_difference(loss, expected_loss), _VALUE_LIMITS[precision]),
        "gradient": Agreement(_difference(gradient, expected_gradient), _GRADIENT_LIMITS[precision]),
    }


def check_score() -> Agreement:
    """The score that `jiqa score` gives."""
    scorer = load()
    image = sample_image(224, seed=0)
    score = scorer(image)
    with _plainly_on_cpu():
        expected = 100 * (1 - jax.jit(scorer.loss)(image))
    return Agreement(_difference(score, expected), _VALUE_LIMITS["float32"])


def check_function(function: Callable[..., Any], *arrays: np.ndarray) -> Agreement:
    value = jax.device_get(function(*arrays))
    with _plainly_on_cpu():
        expected = function(*arrays)
    return Agreement(_difference(value, expected), _VALUE_LIMITS["float32"])


def sample_image(side: int, seed: int) -> np.ndarray:
    """Coloured clouds, whose spectrum falls as a photograph's does."""
    noise = np.random.default_rng(seed).normal(size=(side, side, 3))
    frequencies = np.hypot(*np.meshgrid(np.fft.fftfreq(side), np.fft.fftfreq(side)))
    clouds = np.fft.ifft2(noise / (frequencies[..., None] + 1 / side), axes=(0, 1)).real
    return np.clip(128 + 40 * clouds / clouds.std(), 0, 255).astype(np.uint8)


def random_variables(network: Network, crop: int) -> Variables:
    """He's kernels, from NumPy, which compiles nothing."""
    rng = np.random.default_rng(0)

    def start(path: tuple[Any, ...], array: jax.ShapeDtypeStruct) -> np.ndarray:
        layer, kind = path[-2].key, path[-1].key
        if (layer, kind) == ("bn3", "scale"):  # at full strength, ResNet-50's blocks would magnify every rounding
            return np.full(array.shape, 0.1, np.float32)
        if kind == "kernel":
            return rng.standard_normal(array.shape, np.float32) * math.sqrt(2 / math.prod(array.shape[:-1]))
        return np.full(array.shape, kind in {"scale", "var"}, np.float32)

    return dict(jax.tree.map_with_path(start, variable_shapes(network, crop)))


@contextmanager
def _plainly_on_cpu() -> Iterator[Any]:
    cpu = jax.local_devices(backend="cpu")[0]
    with jax.default_device(cpu), plain_forms(True):
        yield cpu


def _difference(ours: Any, expected: Any) -> float:
    pairs = zip(jax.tree.leaves(ours), jax.tree.leaves(expected), strict=True)
    norms = np.array([[np.linalg.norm(np.float64(a) - np.float64(b)), np.linalg.norm(np.float64(b))] for a, b in pairs])
    error, size = np.linalg.norm(norms, axis=0)
    return float(error / size)
