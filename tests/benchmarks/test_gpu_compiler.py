"""The `gpu` benchmark: its reading of compiled programs, and, where XLA's GPU compiler is installed, its counts."""

import pytest

from benchmarks.devices.hlo import Program, launches_per_step
from benchmarks.harness.launch import rows_of

TEXT = """
%rows (store: u8[1000,64], at: s32[8,1]) -> u8[8,64] {
  %store = u8[1000,64]{1,0} parameter(0)
  %at = s32[8,1]{1,0} parameter(1)
  ROOT %taken = u8[8,64]{1,0} gather(%store, %at), offset_dims={1}
}

%body (carried: f32[10]) -> f32[10] {
  %carried = f32[10]{0} parameter(0)
  ROOT %again = f32[10]{0} copy(%carried)
}

ENTRY %main (a: u8[1000,64], b: s32[8,1], x: bf16[2,8,8,4], k: bf16[16,3,3,4], v: f32[10]) -> f32[10] {
  %a = u8[1000,64]{1,0} parameter(0)
  %b = s32[8,1]{1,0} parameter(1)
  %x = bf16[2,8,8,4]{3,2,1,0} parameter(2)
  %k = bf16[16,3,3,4]{3,2,1,0} parameter(3)
  %v = f32[10]{0} parameter(4)
  %crops = u8[8,64]{1,0} fusion(%a, %b), kind=kLoop, calls=%rows
  %y = (bf16[2,6,6,16]{3,2,1,0}, u8[0]{0}) custom-call(%x, %k), dim_labels=b01f_o01i->b01f, \
custom_call_target="__cudnn$convForward"
  %sum = f32[10]{0} all-reduce-start(%v), to_apply=%add
  ROOT %loop = f32[10]{0} while(%v), condition=%more, body=%body, backend_config={"known_trip_count":{"n":"5"}}
}
"""


def test_kernels_are_counted_as_by_hand():
    program = Program(TEXT)
    gather, convolution, in_loop = program.kernels()
    assert gather.traffic_bytes == 8 * 64 + 8 * 4 + 8 * 64  # the rows that it reads, and not the whole store
    assert convolution.traffic_bytes == 2 * (2 * 8 * 8 * 4 + 16 * 3 * 3 * 4 + 2 * 6 * 6 * 16)
    assert (convolution.product_flops, convolution.product_type) == (2 * (2 * 6 * 6 * 16) * (3 * 3 * 4), "bf16")
    assert (in_loop.calls, in_loop.traffic_bytes) == (5, 80)
    assert (program.count("while"), program.count("scatter"), len(program.collectives())) == (1, 0, 1)


def test_a_loop_of_unknown_length_and_a_grouped_convolution_are_found():
    assert (Program(TEXT).host_waits(), Program(TEXT).grouped_convolutions()) == (0, 0)
    changed = TEXT.replace("known_trip_count", "other").replace("dim_labels", "feature_group_count=5, dim_labels")
    assert (Program(changed, turns=7).host_waits(), Program(changed).grouped_convolutions()) == (7, 1)


THUNKS = """
001: kCopy  [source | sink] kCopy
002: kWhile [source | sink]
condition:
    003: kCustomKernel [source | sink] loop_compare_fusion
  body:
    000: kCommandBuffer [source | sink]
        004: kCustomKernel [source | sink] loop_select_fusion
        005: kDynamicSliceFusion [source | sink] params=1, results=1
            006: kCopy [source | sink] kCopy
    007: kConvolution [source | sink] kConvolution
    008: kCustomKernel [source | sink] loop_add_fusion
009: kCustomKernel [source | sink] loop_transpose_fusion
"""


def test_a_graph_is_one_launch_and_what_is_outside_the_loop_is_shared_among_its_steps():
    assert launches_per_step(THUNKS, steps=4) == 3 + 2 / 4


def test_wadiqams_loop_compiles_for_h100s_with_no_scatter_wait_or_grouped_convolution():
    pytest.importorskip("jax_cuda13_plugin")
    options = {"patterns": ["diqam:live/train"], "dtypes": [], "rounds": 1, "images": ""}
    _, row = rows_of("gpu", options)
    for each in (row, row["eight_gpus"]):
        assert (each["scatters"], each["host_waits_per_step"], each["grouped_convolutions"]) == (0, 0, 0)
    assert 0.3e9 < row["traffic_bytes"] < 1e9
    assert (row["collectives"], row["eight_gpus"]["collectives"] > 0) == (0, True)
    assert row["launches_with_cuda_graphs"] <= 5 < 29 <= row["launches"]


@pytest.mark.parametrize("case", ["lpips_alex/loss", "dists/loss"])
def test_perceptual_losses_compile_for_an_h100_without_scatters_or_loops(case):
    pytest.importorskip("jax_cuda13_plugin")
    _, row = rows_of("gpu", {"patterns": [case], "dtypes": [], "rounds": 1, "images": ""})
    assert (row["scatters"], row["host_waits_per_step"]) == (0, 0)
