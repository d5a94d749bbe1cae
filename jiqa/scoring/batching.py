"""Runs a network on the crops of many images, in chunks of one size, on all of this host's devices.

One compiled program takes a full call and a single image alike, so a crop's outputs do not depend on the other crops.
On a CPU they would round differently at another place in the chunk, so there each image has chunks of its own.
"""

import functools
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jiqa.models import Network
from jiqa.models.variables import Variables
from jiqa.scoring.pending import Pending
from jiqa.support.devices import AXIS, is_cpu, local_mesh

_CPU_PIXELS = 8 * 224**2  # in a chunk
_MOST_CPU_CROPS = 120
_FEW_CROPS = 16
_ACCELERATOR_PIXELS = 32 * 224**2  # in each device's part of a chunk
_ACCELERATOR_CHUNKS = 16  # in a call
_CALLS_UNDER_WAY = 2

Forward: TypeAlias = Callable[..., Array]  # (network, variables, *crops) -> a row for each crop
CropList: TypeAlias = Sequence[np.ndarray] | np.ndarray


class Chunking(NamedTuple):
    crops: int  # in a chunk, which is divided among the devices
    chunks: int = 1  # at most, in a call
    is_shared: bool = False  # among images


def chunking(mesh: Mesh, crop_pixels: int, usual_count: int | None = None) -> Chunking:
    """A CPU gains nothing from large calls, so its chunk is one that divides an image's `usual_count` of crops."""
    if not is_cpu(mesh):
        return Chunking(mesh.size * max(_ACCELERATOR_PIXELS // crop_pixels, 1), _ACCELERATOR_CHUNKS, is_shared=True)
    crops = min(max(_CPU_PIXELS // crop_pixels, 1), _MOST_CPU_CROPS)
    if usual_count:
        chunks_per_image = math.ceil(usual_count / crops)
        crops = math.ceil(usual_count / chunks_per_image)
    return Chunking(mesh.size * math.ceil(crops / mesh.size))


def outputs_of(network: Network, variables: Variables, *crops: Any) -> Array:
    with jax.default_matmul_precision("highest"):  # or float32 would round differently on each kind of device
        return jnp.asarray(network.apply(variables, *crops))


@functools.lru_cache(32)
def call_program(forward: Forward, network: Network, mesh: Mesh) -> Any:
    """`(variables, chunks, count) -> [chunks, crops, ...]`. Only the first `count` chunks are worked out."""

    @jax.jit
    def on_chunk(variables: Variables, chunk: tuple[Array, ...]) -> Array:
        with jax.default_matmul_precision("highest"):
            return forward(network, variables, *chunk)

    def on_chunks(variables: Variables, chunks: Sequence[tuple[Array, ...]], count: Array) -> Array:
        if len(chunks) == 1:
            return jnp.asarray(on_chunk(variables, chunks[0]))[None]
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *chunks)

        def add_chunk(index: Array, results: Array) -> Array:
            rows = on_chunk(variables, tuple(side[index] for side in stacked))
            return jax.lax.dynamic_update_index_in_dim(results, rows, index, 0)

        rows = jax.eval_shape(on_chunk, variables, chunks[0])
        return jnp.asarray(jax.lax.fori_loop(0, count, add_chunk, jnp.zeros((len(chunks), *rows.shape), rows.dtype)))

    specs = (PartitionSpec(), PartitionSpec(AXIS), PartitionSpec())
    divided = PartitionSpec(None, AXIS)
    return jax.jit(jax.shard_map(on_chunks, mesh=mesh, in_specs=specs, out_specs=divided, check_vma=False))


@functools.lru_cache(32)
def _sized(program: Any, shape: tuple[int, ...]) -> Any:
    """A copy for each size, so that the code for sizes no longer in use can be freed."""
    return jax.jit(lambda *arguments: program(*arguments))


class BatchedNetwork:
    """With `any_size`, its crops are whole images. Those seldom share a shape, so each gets a call of its own."""

    def __init__(
        self,
        network: Network,
        variables: Variables,
        usual_count: int | None = None,
        *,
        forward: Forward = outputs_of,
        any_size: bool = False,
    ) -> None:
        self._mesh = local_mesh(1 if any_size else None)
        self._program = call_program(forward, network, self._mesh)
        self._variables = jax.device_put(variables, NamedSharding(self._mesh, PartitionSpec()))
        self._usual_count = usual_count
        self._any_size = any_size

    def __call__(self, *crops: CropList) -> np.ndarray:
        return np.asarray(self.queue().add(*crops).result())

    def queue(self) -> "CropQueue":
        return CropQueue(self)

    def chunking(self, crops: CropList) -> Chunking:
        """The chunking for one image's crops."""
        if self._any_size:
            return Chunking(1)
        usual_count = self._usual_count or (_FEW_CROPS if len(crops) <= 3 * _FEW_CROPS else None)
        return chunking(self._mesh, crops[0].size // 3, usual_count)

    def put(self, chunk: tuple[np.ndarray, ...]) -> Any:
        if self._any_size:  # its call follows at once, and sends it faster
            return chunk
        return jax.device_put(chunk, NamedSharding(self._mesh, PartitionSpec(AXIS)))

    def run(self, chunks: list[Any], capacity: int) -> Array:
        unused = chunks[:1] * (capacity - len(chunks))
        program = _sized(self._program, chunks[0][0].shape) if self._any_size else self._program
        outputs: Array = program(self._variables, chunks + unused, np.int32(len(chunks)))
        return outputs


@dataclass
class _Call:
    form: list[tuple[Any, ...]]  # the shape and type of each argument's crops
    size: Chunking
    count: int = 0  # of crops so far
    chunks: list[Any] = field(default_factory=list)  # the full ones, on the devices
    filling: tuple[np.ndarray, ...] = ()
    outputs: Any = None  # on the devices, once it is sent

    @functools.cached_property
    def rows(self) -> np.ndarray:
        outputs = np.asarray(self.outputs)
        return outputs.reshape(-1, *outputs.shape[2:])


class CropQueue:
    """Gathers crops until a call is full, or one of their results is needed. For one thread."""

    def __init__(self, network: BatchedNetwork) -> None:
        self._network = network
        self._open: _Call | None = None
        self._under_way: deque[Array] = deque()

    def add(self, *crops: CropList) -> Pending:
        """The rows for these crops. A network that takes references gets them as a second argument."""
        parts: list[tuple[_Call, slice]] = []
        done = 0
        while done < len(crops[0]):
            call = self._call_for(crops)
            place = call.count % call.size.crops
            taken = min(call.size.crops - place, len(crops[0]) - done)
            if not place:
                call.filling = tuple(np.zeros((call.size.crops, *shape), dtype) for shape, dtype in call.form)
            for buffer, side in zip(call.filling, crops, strict=True):
                buffer[place : place + taken] = side[done : done + taken]
            parts.append((call, slice(call.count, call.count + taken)))
            call.count += taken
            done += taken
            if call.count == call.size.crops * call.size.chunks:
                self._send()
            elif place + taken == call.size.crops:
                self._close_chunk(call)
        last, _ = parts[-1]
        if self._open and not last.size.is_shared:
            self._send()

        def result() -> np.ndarray:
            if last.outputs is None:
                self._send()
            return np.concatenate([call.rows[rows] for call, rows in parts])

        return Pending(lambda: last.outputs is not None and last.outputs.is_ready(), result)

    def _call_for(self, crops: Sequence[CropList]) -> _Call:
        form = [(side[0].shape, side[0].dtype) for side in crops]
        if self._open and self._open.form != form:
            self._send()
        self._open = self._open or _Call(form, self._network.chunking(crops[0]))
        return self._open

    def _close_chunk(self, call: _Call) -> None:
        if call.filling:
            call.chunks.append(self._network.put(call.filling))
            call.filling = ()

    def _send(self) -> None:
        call = self._open
        assert call
        self._close_chunk(call)
        call.outputs = self._network.run(call.chunks, call.size.chunks)
        call.chunks = []
        self._open = None
        self._under_way.append(call.outputs)
        if len(self._under_way) > _CALLS_UNDER_WAY:  # or all the crops would wait in memory
            self._under_way.popleft().block_until_ready()
