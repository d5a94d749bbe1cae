"""Runs a network on the crops of many images, in chunks of one size, on all of this host's devices.

Each chunk is one call of one compiled program, for a single image as for thousands, so a crop's outputs do not depend
on the other crops. On a CPU they would round differently at another place in the chunk, so there each image has
chunks of its own.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jiqa.models import Network
from jiqa.models.variables import Variables
from jiqa.scoring.queue import Batcher, Call, Pending, Queue
from jiqa.support.devices import AXIS, device_profile, local_mesh

_FEW_CROPS = 16

Forward: TypeAlias = Callable[..., Array]  # (network, variables, *crops) -> a row for each crop
CropList: TypeAlias = Sequence[np.ndarray] | np.ndarray
_Arguments: TypeAlias = tuple[CropList, ...]  # an image's crops, and any of its reference


def chunk_size(mesh: Mesh, crop_pixels: int, usual_count: int | None = None) -> int:
    """The crops in a chunk, over all devices. Where images share no chunks, it divides an image's `usual_count`."""
    profile = device_profile(mesh)
    crops = max(profile.scoring_chunk_pixels // crop_pixels, 1)
    if profile.shared_scoring_chunks:
        return int(mesh.size * crops)
    crops = min(crops, profile.most_crops_in_own_chunk)
    if usual_count:
        chunks_per_image = math.ceil(usual_count / crops)
        crops = math.ceil(usual_count / chunks_per_image)
    return int(mesh.size * math.ceil(crops / mesh.size))


def outputs_of(network: Network, variables: Variables, *crops: Any) -> Array:
    with jax.default_matmul_precision("highest"):  # or float32 would round differently on each kind of device
        return jnp.asarray(network.apply(variables, *crops))


@functools.lru_cache(32)
def chunk_program(forward: Forward, network: Network, mesh: Mesh) -> Any:
    """`(variables, chunk) -> [crops, ...]`, where a chunk is a tuple of the network's arguments."""

    def on_chunk(variables: Variables, chunk: tuple[Array, ...]) -> Array:
        with jax.default_matmul_precision("highest"):
            return forward(network, variables, *chunk)

    whole, divided = PartitionSpec(), PartitionSpec(AXIS)
    return jax.jit(jax.shard_map(on_chunk, mesh=mesh, in_specs=(whole, divided), out_specs=divided, check_vma=False))


@functools.lru_cache(32)
def _sized(program: Any, shape: tuple[int, ...]) -> Any:
    """A copy for each size, so that the code for sizes no longer in use can be freed."""
    return jax.jit(lambda *arguments: program(*arguments))


class _Span(NamedTuple):
    """Some of an image's crops, in a chunk."""

    image: int
    crops: slice
    rows: slice


class BatchedNetwork(Batcher[_Arguments]):
    """A network on the devices, ready for any number of crops.

    With `any_size`, its crops are whole images. Those seldom share a shape, so each gets a call of its own.
    """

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
        self._program = chunk_program(forward, network, self._mesh)
        self._variables = jax.device_put(variables, NamedSharding(self._mesh, PartitionSpec()))
        self._usual_count = usual_count
        self._any_size = any_size

    def __call__(self, *crops: CropList) -> np.ndarray:
        return np.asarray(self.queue()(*crops).result())

    def queue(self) -> Callable[..., Pending]:
        """A function from crops, and any of their reference, to their rows. It is for one thread."""
        queue = Queue(self)
        return lambda *crops: queue.add(crops).then(np.concatenate)

    @property
    def calls_under_way(self) -> int:
        """Two batches, beside the call that is running."""
        return 2 * (self._shared_chunks or 1) + 1

    def load(self, item: _Arguments) -> Fraction:
        if not self._shared_chunks:
            return Fraction(1)
        return Fraction(len(item[0]), self._shared_chunks * self._chunk_size(item[0]))

    def calls(self, items: Sequence[_Arguments]) -> Iterator[Call]:
        alike: dict[Any, dict[int, int]] = defaultdict(dict)
        for image, arguments in enumerate(items):
            form = tuple((crops[0].shape, crops[0].dtype) for crops in arguments)
            alike[form][image] = len(arguments[0])
        for form, counts in alike.items():
            size = self._chunk_size(items[min(counts)][0])
            for spans in _packed(counts, size):
                chunk = tuple(np.zeros((size, *shape), dtype) for shape, dtype in form)
                for span in spans:
                    for buffer, crops in zip(chunk, items[span.image], strict=True):
                        buffer[span.rows] = crops[span.crops]
                yield Call(functools.partial(self._run, chunk), [(span.image, span.rows) for span in spans])

    @property
    def _shared_chunks(self) -> int:
        return 0 if self._any_size else device_profile(self._mesh).shared_scoring_chunks

    def _chunk_size(self, crops: CropList) -> int:
        if self._any_size:
            return 1
        usual_count = self._usual_count or (_FEW_CROPS if len(crops) <= 3 * _FEW_CROPS else None)
        return chunk_size(self._mesh, crops[0].size // 3, usual_count)

    def _run(self, chunk: tuple[np.ndarray, ...]) -> Any:
        if self._any_size:
            return _sized(self._program, chunk[0].shape)(self._variables, chunk)
        return self._program(self._variables, jax.device_put(chunk, NamedSharding(self._mesh, PartitionSpec(AXIS))))


def _packed(counts: Mapping[int, int], size: int) -> Iterator[list[_Span]]:
    """The spans of each chunk, from each image's count of crops. Only the last chunk has rows to spare."""
    spans: list[_Span] = []
    filled = 0
    for image, count in counts.items():
        done = 0
        while done < count:
            taken = min(size - filled, count - done)
            spans.append(_Span(image, slice(done, done + taken), slice(filled, filled + taken)))
            done += taken
            filled += taken
            if filled == size:
                yield spans
                spans, filled = [], 0
    if spans:
        yield spans
