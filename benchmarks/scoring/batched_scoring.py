"""Each network on one chunk of uint8 crops from the host, as scoring runs it, beside the same in PyTorch.

Both work in float32 at full precision on one device, and must first give the same outputs. Decoding is left out.
"""

import importlib.util
import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np

from benchmarks.harness.presets import SCORERS, preset_scoring
from benchmarks.harness.timing import Calls, Options, Row, compare_queued, compiled, fastest_peer, queued
from jiqa.experiment.self_check import random_variables
from jiqa.models.variables import variable_shapes
from jiqa.scoring.batching import chunk_program, chunk_size, outputs_of
from jiqa.support.devices import local_mesh

if TYPE_CHECKING:
    from benchmarks.peers.setup import Peer

CASES = SCORERS


def run(case: str, options: Options) -> Iterator[Row]:
    network, size = preset_scoring(*CASES[case])
    mesh = local_mesh(1)
    count = chunk_size(mesh, math.prod(size))
    shape = (1 + network.needs_reference, count, *size, 3)
    crops = tuple(np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8))
    if importlib.util.find_spec("torch"):
        from benchmarks.peers.setup import Peer

        peer = Peer(network, variable_shapes(network, size[0])).eval()
        variables = peer.variables
    else:
        yield {"peer": "torch"}
        peer, variables = None, random_variables(network, size[0])
    variables = jax.device_put(variables)
    program, costs = compiled(chunk_program(outputs_of, network, mesh), variables, crops)
    ours = queued(partial(program, variables, crops))
    if peer is None:
        row = compare_queued(ours, {"itself": ours}, options.rounds)[0]
    else:
        row = _beside(peer, ours, crops, program(variables, crops), options)
    note = f"{count / row['seconds']:,.0f} crops/s"
    yield {"case": case, "dtype": "float32", "images": count, **costs, **row, "note": note}


def _beside(peer: "Peer", ours: Calls, crops: tuple[np.ndarray, ...], outputs: jax.Array, options: Options) -> Row:
    import torch

    from benchmarks.peers.setup import tensor_float32

    batch = peer.on_host(dict(zip(("images", "references"), crops, strict=False)))
    with tensor_float32(allowed=False), torch.inference_mode():
        expected = peer(*peer.on_device(batch).values()).cpu().numpy()
        np.testing.assert_allclose(outputs, expected, atol=2e-3 * np.abs(expected).max())
        peers = peer.contenders(
            peer, lambda network: network(*peer.on_device(batch).values()), also_compiled=not options.quick
        )
        return fastest_peer(compare_queued(ours, peers, options.rounds))
