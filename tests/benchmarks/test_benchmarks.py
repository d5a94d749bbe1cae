import json
import re
import sys
import time
from contextlib import closing

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from PIL import Image

from benchmarks import tables
from benchmarks.__main__ import main
from benchmarks.devices.programs import traced_stage
from benchmarks.harness import launch, timing
from benchmarks.harness.photographs import write_cuts
from benchmarks.harness.presets import PAPERS, accelerator_stages, preset_stage
from benchmarks.harness.processes import PausedPython
from benchmarks.peers.setup import peer_device
from benchmarks.scoring import batched_scoring
from benchmarks.training import train_step
from jiqa import models
from jiqa.models.variables import variable_shapes
from jiqa.support.devices import GPU_PROFILE, device_mesh, override_profile
from tests.samples import encoded, write_files

STAGES = {"rankiqa": "rank", "bspiqa": "finetune"}
FEWER = {"rankiqa": "blocks", "rrlriqa": "episodes", "diqam": "images", "bspiqa": "pairs", "pqr": "batch"}


def primitives(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from primitives(inner)


def assert_suits_a_gpu(stage):
    with override_profile(GPU_PROFILE):
        traced = traced_stage(stage, device_mesh(), memory=60e9)
    programs = [traced.program, *traced.validation]
    text, *_ = texts = [program.lower(lowering_platforms=("cuda",)).as_text() for program in programs]
    assert "stablehlo.convolution" in text
    assert "inlineable" not in text  # which marks the CPU's forms
    assert text.count("stablehlo.while") == 1  # over the steps
    for program, text in zip(programs, texts, strict=True):
        assert "while" not in set(primitives(program.jaxpr.jaxpr))  # a scan's length is known
        assert not any(slow in text for slow in ("callback", "scatter"))
        assert set(re.findall(r"_group_count = (\d+)", text)) <= {"1"}


@pytest.mark.cpu_only
@pytest.mark.parametrize("paper", PAPERS)
def test_each_methods_loop_lowers_for_cuda_with_native_convolutions(paper):
    stage = STAGES.get(paper, "train")
    fewer = {f"{stage}.method.{FEWER[paper]}": "4", "repeats": 2}
    fewer |= {"rank.method.held_out_blocks": 1} if paper == "rankiqa" else {}
    assert_suits_a_gpu(preset_stage(f"{paper}:throughput/{stage}", "bfloat16", fewer))


@pytest.mark.slow
@pytest.mark.parametrize("case", accelerator_stages())
def test_every_presets_loop_lowers_for_cuda_with_native_convolutions(case):
    assert_suits_a_gpu(preset_stage(case, "bfloat16"))


def test_a_peer_that_would_fall_back_to_the_cpu_is_refused(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    with pytest.raises(RuntimeError, match="cannot use the GPU"):
        peer_device()


def test_the_command_writes_rows_and_a_plot_and_names_a_missing_peer(tmp_path, monkeypatch):
    arguments = "ranking_loss", "tpu", "--case", "2 levels", "--rounds", "1", "--json", str(tmp_path / "results.json")
    monkeypatch.setattr("sys.argv", ["benchmarks", *arguments])
    monkeypatch.setitem(sys.modules, "libtpu", None)  # as if it were not installed
    assert main() == 0
    results = json.loads((tmp_path / "results.json").read_text())
    assert [row["peer"] for row in results["rows"]] == ["a Siamese pass"]
    assert all({"benchmark", "case", "dtype", "ratio", "compile_seconds"} < set(row) for row in results["rows"])
    assert results["skipped"] == [{"benchmark": "tpu", "peer": "libtpu"}]
    assert (tmp_path / "results.png").read_bytes().startswith(b"\x89PNG")


# Stands in for a benchmark, on what claims to be a GPU.
UNRULY = """
import os, sys, time, types, jax
CASES = ("good", "raises", "aborts", "wrong", "hangs", "late")
jax.devices = lambda: [types.SimpleNamespace(device_kind="a GPU")]

def run(case, options):
    if case == "raises":
        raise ValueError("no such layer")
    if case == "aborts":
        os._exit(9)
    if case == "hangs":
        time.sleep(600)
    yield {"case": case, "dtype": "float32", "check": "value", "passed": case != "wrong", "difference": 0.5}
"""


@pytest.fixture
def unruly(tmp_path, monkeypatch):
    """The workers find it as `benchmarks.devices.agreement`."""
    (tmp_path / "unruly.py").write_text(UNRULY)
    (tmp_path / "sitecustomize.py").write_text(
        "import sys, unruly; sys.modules['benchmarks.devices.agreement'] = unruly"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")


@pytest.mark.usefixtures("unruly")
def test_a_case_that_fails_in_any_way_stops_no_other(tmp_path, monkeypatch):
    file = tmp_path / "results.json"
    monkeypatch.setattr("sys.argv", ["benchmarks", "agreement", "--quick", "--case", "[!h]*", "--json", str(file)])
    assert main() == 1
    results = json.loads(file.read_text())
    assert [(row["case"], row["passed"]) for row in results["checks"]] == [("good", 1), ("wrong", 0), ("late", 1)]
    assert [(row["case"], row["cause"]) for row in results["failures"]] == [
        ("raises", "ValueError: no such layer"),
        ("aborts", "its process ended with status 9"),
        ("wrong", "value: 5.0e-01 from the CPU"),
    ]


@pytest.mark.usefixtures("unruly")
def test_on_an_accelerator_a_deadline_ends_a_case_that_hangs():
    options = {"patterns": ["hangs", "late"], "dtypes": [], "rounds": 1, "images": ""}
    _, *rows = launch.rows_of("agreement", options, deadline=time.monotonic())
    assert rows == [{"case": case, "failed": "its time ran out"} for case in ("hangs", "late")]


def test_an_accelerator_is_timed_on_fifty_queued_calls(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(timing, "timed", lambda run: run())
    [row] = timing.compare_queued(lambda count: 1 + 2 * count, {"peer": lambda count: 6 * count}, rounds=1)
    assert (row["seconds"], row["peer_seconds"]) == (101 / 50, 6)


def test_flops_are_the_published_count():
    network = models.VGG16(1000)
    flops = train_step.forward_flops(network, variable_shapes(network, 224), np.zeros((1, 224, 224, 3), np.uint8))
    assert flops / 2 == pytest.approx(15.47e9, rel=1e-3)  # torchvision's figure, in multiply-adds


@pytest.mark.parametrize("case", ["s_cnn"])
def test_batched_scoring_is_timed_beside_a_peer_with_the_same_outputs(case):
    [row] = batched_scoring.run(case, timing.Options(["*"], [], 1, "", quick=True))
    assert row["peer"].startswith("PyTorch")
    assert row["ratio"] > 0


def test_the_docs_tables_take_each_cases_fastest_peer_and_leave_the_others():
    page = "<!-- benchmark: metrics -->\n\n| old |\n\nText.\n\n<!-- benchmark: gpu -->\n\n| kept |\n"
    ratios = [("psnr", "piq", 2), ("psnr", "pyiqa", 0.5), ("vsi", "piq", 4), ("fsim", "piq", 4), ("fsim", "itself", 1)]
    common = {"benchmark": "metrics", "dtype": "float32", "seconds": 1.2345}
    rows = [{"case": case, "peer": peer, "ratio": ratio, **common} for case, peer, ratio in ratios]
    assert tables.with_tables(page, rows).splitlines()[4:] == [
        "| `psnr` | 1,230 | **0.5** | pyiqa |",
        "| `vsi` | 1,230 | 4 | piq |",
        "| `fsim` | 1,230 | 4 | piq |",
        "| Geometric mean |  | 2 |  |",
        *page.splitlines()[3:],
    ]


def test_a_paused_process_waits_for_its_turn_and_reports_its_failure(tmp_path):
    gate = tmp_path / "gate"
    script = f"import os, time\nwhile not os.path.exists({str(gate)!r}): time.sleep(0.01)\nexit('past the gate')"
    with closing(PausedPython(["-c", script])) as process:
        process.take_turn(0.2)
        gate.touch()
        time.sleep(0.3)
        assert process._process.poll() is None
        with pytest.raises(RuntimeError, match="past the gate"):
            process.take_turn(None)


def test_each_cut_comes_from_another_photograph_that_is_large_enough(tmp_path):
    sides = {0: 64, 80: 24, 160: 64}  # by the photograph's grey
    files = {f"{grey:03}.png": encoded(np.full((side, side, 3), grey, np.uint8)) for grey, side in sides.items()}
    source = write_files(tmp_path / "source", files)
    write_cuts(tmp_path / "cuts", [(16, 32), (48, 40)], source)
    cuts = [np.asarray(Image.open(file)) for file in sorted((tmp_path / "cuts").iterdir())]
    assert [(cut.shape, round(cut.mean())) for cut in cuts] == [((16, 32, 3), 0), ((48, 40, 3), 160)]
    with pytest.raises(ValueError, match="needs 3 photographs, some of at least 32x48"):
        write_cuts(tmp_path / "more", [(48, 32)] * 3, source)
