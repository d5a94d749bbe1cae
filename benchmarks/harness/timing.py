"""Timing by turns. A machine's speed drifts within minutes, so only ratios within one round mean anything."""

import time
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

Row = dict[str, Any]
Calls = Callable[[int], Any]  # queues so many calls of something, and gives the last one's result

_QUEUED_CALLS = 50


class Options(NamedTuple):
    patterns: list[str]
    dtypes: list[str]  # if empty, the benchmark chooses
    rounds: int
    images: str
    quick: bool = False


def compare(ours: Callable[[], object], peers: Mapping[str, Callable[[], object]], rounds: int) -> list[Row]:
    """A row for each peer; `ratio` is the median over rounds of its time over ours. Warm all of them up first."""
    seconds = np.array([[timed(run) for run in (ours, *peers.values())] for _ in range(rounds)])
    return rows_of_ratios(seconds, peers)


def rows_of_ratios(seconds: np.ndarray, peers: Iterable[str]) -> list[Row]:
    """`seconds` has a row for each round: our time, and then each peer's."""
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


def compare_queued(ours: Calls, peers: Mapping[str, Calls], rounds: int, multiple: int = 1) -> list[Row]:
    """As `compare`, after a warm-up, with the seconds of one call.

    An accelerator gets many calls before the one wait for them. Waiting for each would measure its latency. Every count
    of calls is a `multiple`.
    """
    on_cpu = jax.default_backend() == "cpu"
    count = multiple * (1 if on_cpu else max(_QUEUED_CALLS // multiple, 4))
    warm_up = multiple * (1 if on_cpu else 5)  # CUDA graphs are recorded in the first few
    _, *first_calls = (timed(partial(calls, warm_up)) for calls in (ours, *peers.values()))
    rows = compare(partial(ours, count), {name: partial(calls, count) for name, calls in peers.items()}, rounds)
    for row, seconds in zip(rows, first_calls, strict=True):
        row["seconds"] /= count
        row["peer_seconds"] /= count
        row |= {"queued_calls": count, "peer_warm_up_seconds": seconds}
    return rows


def queued(call: Callable[[], object]) -> Calls:
    def run(count: int) -> object:
        for _ in range(count):
            result = call()
        return result

    return run


def fastest_peer(rows: list[Row]) -> Row:
    """Its row, with the times of all."""
    return min(rows, key=lambda row: row["ratio"]) | {f"{row['peer']} seconds": row["peer_seconds"] for row in rows}


def timed(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def compiled(jitted: Any, *arguments: Any) -> tuple[Any, Row]:
    """The function compiled for these arguments, with what that took and the memory that a call needs."""
    start = time.perf_counter()
    function = jitted.lower(*arguments).compile()
    return function, {"compile_seconds": time.perf_counter() - start, "peak_bytes": peak_device_bytes(function)}


def peak_device_bytes(function: Any) -> int:
    """What a call of a compiled function holds on one device, by the compiler's plan."""
    memory = function.memory_analysis()
    arrays = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    return int(arrays + memory.temp_size_in_bytes)
