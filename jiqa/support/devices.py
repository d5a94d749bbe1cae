"""The devices of this process, and the sizes of work that suit them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import mesh_utils
from jax.sharding import Mesh
from jax.typing import DTypeLike

AXIS = "data"


@dataclass(frozen=True, kw_only=True)
class DeviceProfile:
    """The sizes of chunks, tiles and calls for one kind of device. Pixels are for each device.

    The defaults are a GPU's, which needs large calls to hide its host. A CPU is quickest on what fits its caches.
    """

    # Training
    steps_per_call: int = 256  # at most
    pixels_per_training_call: int = 2**25  # a fraction of a second, so that a stop does not wait
    streamed_pixels_per_training_call: int = 10**7  # where the host cuts the crops
    call_overhead_pixels: int = 2**16  # an assumption: starting a call takes as long as training on so many
    validation_chunk_pixels: int = 64 * 224**2
    validation_chunks_queued: int = 4  # ahead of the one that is running. A stop waits for them
    atlas_share_of_memory: float = 0.45  # so that KADID-10k fits a TPU v5e
    atlas_bytes_per_host: float | None = None  # in place of that share, for devices that use the host's memory
    tiled_atlas: bool = False

    # Scoring
    scoring_chunk_pixels: int = 32 * 224**2
    shared_scoring_chunks: int = 16  # that images fill together before they are sent; with 0, each has its own
    most_crops_in_own_chunk: int = 120
    runs_on_host: bool = False  # all its devices then share the host's cores and heap

    # What only a CPU's forms read
    cached_values_per_core: int = 2**19  # a layer takes as many images at a time as fit
    cores_per_device: int | None = None  # by default, an equal share of the process's
    small_step_pixels: int = 256 * 32**2  # up to which DIQaM's repeats train side by side, each on cores of its own

    # Classical metrics. These are tuned on a CPU, and no accelerator has its own yet
    metric_tile_heights: tuple[int, ...] = (128, 256, 512)  # in places, to which the window's margin adds
    metric_tile_width: int = 144  # whole vectors
    metric_call_rows: int = 80  # a call costs as much as so many rows of a tile
    filter_tile_sides: tuple[int, ...] = (64, 128, 256)  # where a filter's whole result is needed, as BRISQUE's is
    pixel_runs: tuple[int, ...] = (2**14, 2**16, 2**17)  # of work on single pixels, such as turning them to grey
    traced_metric_pixels: int = 2**23  # a metric's function takes more than these in parts, to bound its memory

    # LPIPS and DISTS
    alexnet_tile_side: int = 1536  # a scorer cuts a longer side, to bound its memory
    vgg16_tile_side: int = 768
    perceptual_tile_step: int = 64  # sides are padded to a multiple of it, which must be a multiple of 16
    alexnet_call_pixels: int = 2**20
    vgg16_call_pixels: int = 2**20
    most_perceptual_tiles: int = 32  # in a call
    perceptual_batch_pixels: int = 2**22  # that wait for each other, to share calls
    perceptual_calls_under_way: int = 2  # each holds its tiles' activations

    # Measuring the device
    peak_product_side: int = 8192  # of the matrices whose product shows its peak speed


GPU_PROFILE = DeviceProfile()
TPU_PROFILE = DeviceProfile(tiled_atlas=True)
CPU_PROFILE = DeviceProfile(
    steps_per_call=8,
    pixels_per_training_call=800_000,
    streamed_pixels_per_training_call=800_000,  # the same, so that both feeds give the same bits
    call_overhead_pixels=10_000,
    validation_chunk_pixels=4 * 224**2,
    atlas_bytes_per_host=1e9,  # the host feed's cache can be given back to the system, and an atlas cannot
    scoring_chunk_pixels=8 * 224**2,
    shared_scoring_chunks=0,
    alexnet_call_pixels=8 * 256**2,
    vgg16_call_pixels=256**2,
    perceptual_calls_under_way=1,  # it would run two at once, and be no faster
    runs_on_host=True,
    peak_product_side=1024,
)
_overrides: list[tuple[DeviceProfile | None, dict[str, Any]]] = []


def device_profile(mesh: Mesh | None = None) -> DeviceProfile:
    """The profile of the mesh's devices, or of the default ones."""
    platform = jax.default_backend() if mesh is None else platform_of(mesh)
    profile = {"cpu": CPU_PROFILE, "tpu": TPU_PROFILE}.get(platform, GPU_PROFILE)
    for other, sizes in _overrides:
        profile = replace(other or profile, **sizes)
    return profile


@contextmanager
def override_profile(profile: DeviceProfile | None = None, **sizes: Any) -> Iterator[None]:
    """Use another profile, or other sizes, in all threads. It is for tests and benchmarks, and may be nested.

    What was compiled or planned before keeps its sizes.
    """
    _overrides.append((profile, sizes))
    try:
        yield
    finally:
        _overrides.pop()


def device_mesh(count: int | None = None) -> Mesh:
    """The devices of all hosts, or the first few."""
    return mesh_of(jax.devices()[:count])


def local_mesh(count: int | None = None) -> Mesh:
    """This host's devices, or the first few."""
    return Mesh(jax.local_devices()[:count], (AXIS,))


def mesh_of(devices: Sequence[Any]) -> Mesh:
    """Build a mesh directly: `jax.make_mesh` refuses devices of several slices, and each GPU node is one."""
    return Mesh(mesh_utils.create_device_mesh((len(devices),), devices), (AXIS,))


def platform_of(mesh: Mesh) -> str:
    """Such as "cpu", "gpu" or "tpu"."""
    return str(mesh.devices.flat[0].platform)


def compute_dtype(precision: str) -> DTypeLike:
    if precision != "auto":
        return jnp.dtype(precision)
    if any(device.platform == "cpu" or lacks_bfloat16(device) for device in jax.devices()):
        return jnp.float32
    return jnp.bfloat16


def lacks_bfloat16(device: Any) -> bool:
    """Whether it is an NVIDIA GPU from before Ampere, such as a V100 or a T4. AMD's capabilities are not numbers."""
    major = str(getattr(device, "compute_capability", "")).partition(".")[0]
    return major.isdecimal() and int(major) < 8


def describe_devices(devices: Sequence[Any]) -> str:
    """Such as "16 x NVIDIA H100 80GB HBM3, in 2 processes"."""
    kinds = Counter("CPU" if device.platform == "cpu" else device.device_kind for device in devices)
    listed = ", ".join(f"{count} x {kind}" for kind, count in kinds.items())
    processes = len({device.process_index for device in devices})
    return listed if processes == 1 else f"{listed}, in {processes} processes"
