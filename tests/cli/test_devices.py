"""Devices that are not here, as mocks, and what the commands say and set for them."""

import json
import os
import subprocess
import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.harness.presets import accelerator_stages
from jiqa.cli import process
from jiqa.experiment import self_check
from jiqa.experiment.config_files import load_config
from jiqa.ops import pooling
from jiqa.support import devices
from jiqa.support.weights import files
from tests.samples import encoded, photo


@dataclass(frozen=True)
class Gpu:
    id: int
    process_index: int = 0
    slice_index: int = 0
    compute_capability: str = "9.0"
    device_kind: str = "NVIDIA H100"
    platform: str = "gpu"


def test_two_gpu_nodes_make_one_mesh():
    gpus = [Gpu(number, process_index=number // 8, slice_index=number // 8) for number in range(16)]
    assert devices.mesh_of(gpus).devices.tolist() == gpus
    assert devices.describe_devices(gpus) == "16 x NVIDIA H100, in 2 processes"


@pytest.mark.parametrize(
    ("capability", "dtype"), [("7.5", "float32"), ("8.0", "bfloat16"), ("12.0", "bfloat16"), ("gfx90a", "bfloat16")]
)
def test_bfloat16_is_chosen_only_where_a_gpu_has_it(capability, dtype, monkeypatch):
    monkeypatch.setattr(jax, "devices", lambda: [Gpu(0), Gpu(1, compute_capability=capability)])
    assert jnp.dtype(devices.compute_dtype("auto")) == dtype
    assert devices.compute_dtype("bfloat16") == jnp.bfloat16


def test_scoring_names_its_devices_and_takes_their_memory_as_needed(tmp_path, monkeypatch, jiqa_cli):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    (file := tmp_path / "a.png").write_bytes(encoded(photo()))
    status, _, err = jiqa_cli("score", file, "--model", "psnr", "--ref", file)
    assert (status, os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]) == (0, "false")
    assert f"Devices: {jax.local_device_count()} x " in err
    assert "Precision: float32" in err


def test_deterministic_training_and_cuda_graphs_add_flags_that_xla_knows(tmp_path):
    brief = ["--config.rank.steps=1", "--config.network.crop=48", "--config.rank.method.held_out_blocks=1"]
    script = "import os, sys; from jiqa.cli import main; print(main(sys.argv[1:]), os.environ['XLA_FLAGS'])"
    command = [sys.executable, "-c", script, "train", "--config=rankiqa", *brief, "--deterministic", "--cuda-graphs"]
    done = subprocess.run([*command, "--workdir", tmp_path], capture_output=True, text=True)
    flags = "--xla_gpu_deterministic_ops=true --xla_gpu_enable_command_buffer=+CONVOLUTION"
    assert done.stdout.endswith(f"0 {os.environ['XLA_FLAGS']} {flags}\n"), done.stderr
    assert "Devices: " in done.stderr
    assert f"Precision: {jnp.dtype(devices.compute_dtype('auto')).name}" in done.stderr


def test_running_out_of_device_memory_gets_a_message(tmp_path, monkeypatch, jiqa_cli):
    def a_petabyte(*_, **__):
        jax.jit(lambda x: jnp.broadcast_to(x, (2**24, 2**24)))(1.0).block_until_ready()

    monkeypatch.setattr("jiqa.experiment.run.run_experiment", a_petabyte)
    status, _, err = jiqa_cli("train", "--config", "rankiqa", "--workdir", tmp_path)
    assert (status, "memory has run out" in err, "accumulate" in err) == (2, True, True), err


@pytest.mark.parametrize(
    ("platforms", "plugin", "tuned"), [("", None, True), ("", "libtpu", False), ("cpu", "libtpu", True)]
)
def test_loader_threads_share_one_arena_only_without_an_accelerator(platforms, plugin, tuned, monkeypatch):
    calls = []
    monkeypatch.setattr(process.platform, "libc_ver", lambda: ("glibc", "2.36"))
    monkeypatch.setattr(process.ctypes, "CDLL", lambda _: type("Libc", (), {"mallopt": lambda *a: calls.append(a)}))
    monkeypatch.setattr(process.importlib.util, "find_spec", lambda name: name == plugin)
    monkeypatch.setattr(type(jax.config), "values", {"jax_platforms": platforms})
    monkeypatch.setattr(process, "_ask_for_huge_pages", lambda: None)
    process.reuse_memory()
    assert ((-8, 1) in calls) == tuned


@pytest.mark.skipif(not Path("/sys/kernel/mm/transparent_hugepage").exists(), reason="this system has no huge pages")
@pytest.mark.parametrize(("limit", "is_asked"), [(-1, True), (2**40, False)])
def test_arrays_lie_in_huge_pages_unless_addresses_are_rationed(limit, is_asked):
    program = f"""
        import resource, numpy, psutil
        from jiqa.cli.process import reuse_memory
        resource.setrlimit(resource.RLIMIT_AS, ({limit}, {limit}))
        before = psutil.Process().memory_info().rss
        reuse_memory()
        assert psutil.Process().memory_info().rss - before < 2**24
        arrays = [numpy.ones(2**20, "u1") for _ in range(32)]  # too small for NumPy to ask by itself
        for line in open("/proc/self/smaps"):
            first, *rest = line.split()
            if not first.endswith(":"):
                start, end = (int(address, 16) for address in first.split("-"))
            elif first == "VmFlags:" and start <= arrays[-1].ctypes.data < end:
                print("hg" in rest)
    """
    environment = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
    command = [sys.executable, "-c", textwrap.dedent(program)]
    assert subprocess.check_output(command, env=environment | {"JAX_PLATFORMS": "cpu"}, text=True) == f"{is_asked}\n"


def test_several_processes_keep_no_compiled_code_unless_told_where(monkeypatch):
    updates = []
    monkeypatch.setattr(type(jax.config), "values", {"jax_compilation_cache_dir": None})
    monkeypatch.setattr(jax.config, "update", lambda name, _: updates.append(name))
    monkeypatch.setattr(process, "_drop_faulty_entries", lambda _: None)
    for several in (True, False):
        monkeypatch.setattr(jax.distributed, "is_initialized", lambda several=several: several)
        process.keep_compilations()
        assert ("jax_compilation_cache_dir" in updates) != several


def test_the_presets_weights_are_pinned_unless_a_revision_is_named(monkeypatch):
    asked = []
    monkeypatch.setattr("huggingface_hub.hf_hub_download", lambda *_, revision: asked.append(revision) or "a/b")
    names = {load_config(stage.partition("/")[0], {}).settings.network.weights for stage in accelerator_stages()}
    for name in [*(name for name in names if "/" in name), "timm/resnet18.a1_in1k@main"]:
        files.locate(name)
    assert [len(revision) for revision in asked] == [40, 40, 40, len("main")]


def test_the_doctor_reports_and_passes(jiqa_cli):
    status, out, _ = jiqa_cli("doctor", "--json")
    report = json.loads(out)
    assert (status, report["ok"], report["versions"]["jax"]) == (0, True, jax.__version__)
    assert len(report["devices"]) == jax.device_count()
    assert report["caches"]["decoded images"]["writable"]
    assert [check["name"] for check in report["checks"]] == ["training step", "score"]
    assert all(0 <= check["difference"] < check["limit"] for check in report["checks"])


def test_the_doctor_finds_a_wrong_gradient_and_a_library_that_fails(monkeypatch, jiqa_cli):
    def no_cudnn():
        raise RuntimeError("DNN library initialization failed")

    monkeypatch.setattr(self_check, "check_score", no_cudnn)
    monkeypatch.setattr(pooling, "_members", lambda *form, right=pooling._members: right(*form)[::-1])
    jax.clear_caches()
    status, out, _ = jiqa_cli("doctor")
    jax.clear_caches()
    assert (status, out.count("FAILED"), "DNN library" in out, "Do not trust" in out) == (1, 2, True, True), out


def test_the_doctor_explains_a_backend_that_does_not_start():
    command = [sys.executable, "-m", "jiqa", "doctor"]
    done = subprocess.run(command, env=os.environ | {"JAX_PLATFORMS": "absent"}, capture_output=True, text=True)
    assert (done.returncode, "JAX could not start" in done.stdout, "Traceback" in done.stderr) == (2, True, False)


def test_a_result_that_is_not_finite_fails_its_check():
    agreement = self_check.check_function(lambda x: x / 0 - x / 0, jnp.ones(2))
    assert json.dumps(agreement.as_row(), allow_nan=False)
    assert np.isnan(agreement.difference)
    assert not agreement.passed


def test_a_metric_with_ffts_can_be_called_from_several_threads():
    script = """
import concurrent.futures, time, numpy as np, jiqa
image = np.random.default_rng(0).integers(256, size=(256, 256, 3), dtype=np.uint8)
def score(number):
    time.sleep(number % 5 / 1000)
    return float(jiqa.metrics.vsi(image, image[::-1]))
print(len(set(concurrent.futures.ThreadPoolExecutor(2).map(score, range(200)))))
"""
    assert subprocess.check_output([sys.executable, "-c", script], timeout=120) == b"1\n"
