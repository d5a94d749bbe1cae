"""Timing by turns. A machine's speed drifts within minutes, so only ratios within one round mean anything."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

Row = dict[str, Any]


class Options(NamedTuple):
    patterns: list[str]
    dtypes: list[str]
    rounds: int
    images: str


def compare(ours: Callable[[], object], peers: Mapping[str, Callable[[], object]], rounds: int) -> list[Row]:
    """A row for each peer; `ratio` is the median over rounds of its time over ours. Warm all of them up first."""
    seconds = np.array([[timed(run) for run in (ours, *peers.values())] for _ in range(rounds)])
    ratios = seconds[:, 1:] / seconds[:, :1]
    return [
        {
            "peer": peer,
            "ratio": float(np.median(ratios[:, i])),
            "ratio_range": [float(ratios[:, i].min()), float(ratios[:, i].max())],
            "seconds": float(np.median(seconds[:, 0])),
            "peer_seconds": float(np.median(seconds[:, i + 1])),
        }
        for i, peer in enumerate(peers)
    ]


def timed(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def compiled(jitted: Any, *arguments: Any) -> tuple[Any, Row]:
    """The function compiled for these arguments, with what that took and the memory that a call needs."""
    start = time.perf_counter()
    function = jitted.lower(*arguments).compile()
    seconds, memory = time.perf_counter() - start, function.memory_analysis()
    peak = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return function, {"compile_seconds": seconds, "peak_bytes": peak - memory.alias_size_in_bytes}
