"""The programs that each preset trains with, and batched scoring, compiled for one and eight H100s with none attached.

Counts are read from the compiled program of a whole call, and given for one of its steps. Times are lower bounds:
each kernel takes a fixed start plus the longest of its memory traffic, its products and its other arithmetic, at rates
that real kernels seldom reach.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

from jax.experimental import topologies
from jax.sharding import Mesh

from benchmarks.devices.estimates import compiled_program
from benchmarks.devices.hlo import Instruction, Kernel, Program, launches_per_step
from benchmarks.devices.programs import PERCEPTUAL_LOSSES, SCORING_CASES, Traced, traced_case
from benchmarks.harness.presets import accelerator_stages
from benchmarks.harness.processes import with_cuda_graphs
from benchmarks.harness.timing import Options, Row
from jiqa.support.devices import mesh_of

_STAGES = accelerator_stages()
CASES = [*_STAGES, *SCORING_CASES, *PERCEPTUAL_LOSSES]

# An H100 SXM. The first two rates are what large copies and products reach, and the others are NVIDIA's nominal ones.
_BYTES_PER_SECOND = 3e12
FLOPS = {"bf16": 790e12, "tf32": 495e12, "f32": 67e12}
_MEMORY = 60e9  # that JAX takes
_OPERATIONS_PER_SECOND = 33e12
_LINK_BYTES_PER_SECOND = 450e9
_KERNEL_START, _COLLECTIVE_START = 2e-6, 10e-6  # assumed, in seconds
_DESCRIPTION = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 13 }
dnn_version_info { major: 9 minor: 12 }
gpu_device_info {
  driver_version: "13.0.0"
  runtime_version: "13.0.0"
  compile_time_toolkit_version: "13.0.0"
  cuda_compute_capability { major: 9 }
  clock_rate_ghz: 1.98
  core_count: 132
  fpus_per_core: 128
  device_memory_size: 84929347584
  memory_bandwidth: 3352320000000
  l2_cache_size: 52428800
  shared_memory_per_core: 233472
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  registers_per_core_limit: 65536
  registers_per_block_limit: 65536
  threads_per_warp: 32
  threads_per_core_limit: 2048
  threads_per_block_limit: 1024
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}
"""


@cache
def h100s(count: int) -> Mesh:
    described = topologies.get_topology_desc(platform="cuda", target_config=_DESCRIPTION, topology=f"1x1x{count}")
    return mesh_of(described.devices)


def run(case: str, options: Options) -> Iterator[Row]:
    one, eight = _on_gpus(case, 1), _on_gpus(case, 8)
    launches = f"{one['launches']:.0f} launches"
    if case in _STAGES:
        with with_cuda_graphs() as other:
            one["launches_with_cuda_graphs"] = other.submit(_launches, case).result()
        launches += f" ({one['launches_with_cuda_graphs']:.1f} with --cuda-graphs)"
    note = (
        f"a lower bound; {one['kernels']:.0f} kernels, {launches}, {one['traffic_bytes'] / 1e9:.2f} GB moved, "
        f"{one['scatters']} scatters, {one['grouped_convolutions']} grouped convolutions, "
        f"{one['host_waits_per_step']:g} waits, {one['peak_bytes'] / 1e9:.1f} GB held; "
        f"on {eight['gpus']} of eight, {1e3 * eight['seconds']:.1f} ms and {eight['collectives']:.0f} collectives"
    )
    yield {
        "case": case,
        "dtype": "float32" if case in SCORING_CASES else "bfloat16",
        "peer": "an H100's peak",
        "ratio": one["product_seconds"] / one["seconds"],
        **one,
        "eight_gpus": eight,
        "note": note,
    }


def _on_gpus(case: str, count: int) -> Row:
    traced = traced_case(case, h100s(count), _MEMORY)
    compiled = _compiled(traced.program, count)
    program = Program(compiled["text"], turns=traced.steps)
    programs = [program, *(Program(_compiled(other, count)["text"]) for other in traced.validation)]
    row = {name: total / traced.steps for name, total in _totals(program, traced.devices).items()}
    return row | {
        "launches": _launches_in(compiled, traced),
        "scatters": sum(each.count("scatter") + each.count("select-and-scatter") for each in programs),
        "grouped_convolutions": sum(each.grouped_convolutions() for each in programs),
        "host_waits_per_step": sum(each.host_waits() for each in programs) / traced.steps,
        "peak_bytes": compiled["peak_bytes"],
        "gpus": traced.devices,
        "steps_per_call": traced.steps,
        "padding_share": 1 - traced.real_share,
        "images": traced.images,
        "images_per_second": traced.images / row["seconds"],
    }


def _launches(case: str) -> float:
    traced = traced_case(case, h100s(1), _MEMORY)
    return _launches_in(_compiled(traced.program, 1), traced)


def _launches_in(compiled: Row, traced: Traced) -> float:
    if not compiled["thunks"]:
        raise RuntimeError("This XLA did not dump its thunks, so the launches cannot be counted.")
    return launches_per_step(compiled["thunks"], traced.steps)


def _compiled(traced: Any, gpus: int) -> Row:
    return compiled_program(traced.lower(), f"{gpus} of {_DESCRIPTION}")


def _totals(program: Program, gpus: int) -> Row:
    """Of a call, on each of the GPUs, of which so many share a batch."""
    kernels, collectives = program.kernels(), program.collectives()
    collective_seconds = sum(times * _collective_seconds(collective, gpus) for collective, times in collectives)
    return {
        "kernels": sum(kernel.calls for kernel in kernels),
        "traffic_bytes": sum(kernel.calls * kernel.traffic_bytes for kernel in kernels),
        "flops": sum(kernel.calls * kernel.product_flops for kernel in kernels),
        "collectives": sum(times for _, times in collectives),
        "product_seconds": sum(kernel.calls * _product_seconds(kernel) for kernel in kernels),
        "collective_seconds": collective_seconds,
        "seconds": sum(kernel.calls * _kernel_seconds(kernel) for kernel in kernels) + collective_seconds,
    }


def _product_seconds(kernel: Kernel) -> float:
    return kernel.product_flops / FLOPS[kernel.product_type]


def _kernel_seconds(kernel: Kernel) -> float:
    traffic = kernel.traffic_bytes / _BYTES_PER_SECOND
    arithmetic = kernel.other_operations / _OPERATIONS_PER_SECOND
    return _KERNEL_START + max(traffic, _product_seconds(kernel), arithmetic)


def _collective_seconds(collective: Instruction, gpus: int) -> float:
    """As a ring all-reduce, which overlaps with nothing."""
    sent = 2 * (gpus - 1) / gpus * sum(operand.bytes for operand in collective.operands)
    return _COLLECTIVE_START + sent / _LINK_BYTES_PER_SECOND
