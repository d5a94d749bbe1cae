import gc
import os
import tempfile
from contextlib import ExitStack
from importlib import metadata
from pathlib import Path

import pytest

# Before JAX and TFDS read them. The test workers inherit one folder, and so share compilations.
if "JIQA_TEST_HOME" not in os.environ:
    _home = tempfile.TemporaryDirectory(prefix="jiqa-tests-")
    os.environ["JIQA_TEST_HOME"] = _home.name
os.environ["XDG_CACHE_HOME"] = os.environ["JIQA_TEST_HOME"]
os.environ.setdefault("HF_HOME", str(Path.home() / ".cache" / "huggingface"))
os.environ["TFDS_DATA_DIR"] = str(Path(os.environ["JIQA_TEST_HOME"], "tfds"))
if ACCELERATOR := os.environ.get("JIQA_TEST_PLATFORM"):  # cuda, rocm or tpu
    os.environ["JAX_PLATFORMS"] = f"{ACCELERATOR},cpu"
    os.environ["JAX_DEFAULT_MATMUL_PRECISION"] = "highest"  # which the tolerances are set for
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # some tests start processes
    os.environ.setdefault("XLA_FLAGS", "--xla_gpu_deterministic_ops=true")
else:
    os.environ["JAX_PLATFORMS"] = "cpu"
    # On small arrays, compiling takes most of the time. XLA aborts on a flag that it does not know.
    if metadata.version("jaxlib").startswith("0.10."):
        _cheaper = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level=1 {_cheaper}")
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # idle threads of BLAS and PyTorch spin on the other worker's core
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "1")  # or each operation is lowered with pytest's whole stack

import hypothesis
import jax
import jaxtyping

gc.set_threshold(50_000)  # tracing makes many objects, and each full collection walks all that JAX has cached
jaxtyping.install_import_hook(["jiqa.ops.convolution", "jiqa.ops.pooling", "jiqa.losses"], "beartype.beartype")
jax.config.update("jax_num_cpu_devices", int(os.environ.get("JAX_NUM_CPU_DEVICES", 4)))
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
hypothesis.settings.load_profile("seeded")

from jiqa.cli import main  # noqa: E402
from jiqa.support.devices import override_profile  # noqa: E402
from tests import samples  # noqa: E402


def pytest_report_header():
    return f"JAX {jax.__version__} on {jax.device_count()} x {jax.devices()[0].device_kind}"


def pytest_collection_modifyitems(items):
    """Run the optimised files together, since each change of level clears JAX's caches."""
    items.sort(key=lambda item: not item.get_closest_marker("optimised"))


def pytest_runtest_setup(item):
    if ACCELERATOR and item.get_closest_marker("cpu_only"):
        pytest.skip("it needs several virtual CPU devices, or a CPU's float32 training")


@pytest.fixture
def set_profile():
    """`override_profile`, until the test ends."""
    with ExitStack() as stack:
        yield lambda *profile, **sizes: stack.enter_context(override_profile(*profile, **sizes))


@pytest.fixture(scope="module", autouse=True)
def optimisation(request):
    """Most files spend longer compiling than computing, so their code is not optimised at all."""
    if "--xla_backend_optimization_level=1" not in os.environ["XLA_FLAGS"]:  # the caller has chosen other flags
        return
    is_off = not request.node.get_closest_marker("optimised")
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(is_off)  # for the processes that they start
    if jax.config.values["jax_disable_most_optimizations"] != is_off:
        jax.config.update("jax_disable_most_optimizations", is_off)
        jax.clear_caches()  # code of the other level may round differently


@pytest.fixture(scope="session")
def real_data():
    if "JIQA_TEST_DATA" not in os.environ:
        pytest.skip("JIQA_TEST_DATA does not name the folder of real data")
    return Path(os.environ["JIQA_TEST_DATA"])


@pytest.fixture
def jiqa_cli(capsys):
    """Runs the command, and returns its status, stdout and stderr."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def tfds_home(tmp_path, monkeypatch):
    from tensorflow_datasets.core import constants

    monkeypatch.setattr(constants, "DATA_DIR", str(tmp_path / "tfds"))
    return tmp_path / "tfds"


@pytest.fixture(scope="session")
def ratings(tmp_path_factory):
    return samples.write_noisy_ratings(tmp_path_factory.mktemp("ratings"))


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    """A saved model with random weights, which takes crops of 48."""
    return samples.write_model(tmp_path_factory.mktemp("model"))
