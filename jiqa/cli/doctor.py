"""Show versions, devices, precision and caches, and check a tiny training step and a score against the CPU."""

import argparse
import json
import os
import platform
import shutil
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

from jiqa.cli.output import printable_lines
from jiqa.support.cache import cache_folder
from jiqa.support.version import __version__

_LIBRARIES = ("jax", "jaxlib", "flax", "optax", "numpy", "pillow")
_PLUGINS = ("jax-cuda12-plugin", "jax-cuda13-plugin", "jax-rocm7-plugin", "libtpu")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(options: argparse.Namespace) -> int:
    from jiqa.cli.process import tune_process

    tune_process()
    report: dict[str, Any] = {"versions": _versions(), "devices": [], "precision": {}, "caches": _caches()}
    report["checks"] = []
    try:
        report |= _devices_and_checks()
        report["advice"] = _advice(report)
    except (RuntimeError, AssertionError) as error:  # JAX raises either where it has no backend
        report["advice"] = [f"JAX could not start ({error}). Check its installation, the driver and JAX_PLATFORMS."]
    passed = [check["passed"] for check in report["checks"]]
    report["ok"] = bool(passed) and all(passed)
    print(json.dumps(report) if options.json else printable_lines(_as_text(report)))
    return 0 if report["ok"] else 1 if passed else 2


def _versions() -> dict[str, str]:
    versions = {"jiqa": __version__, "python": platform.python_version()}
    for name in (*_LIBRARIES, *_PLUGINS):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return versions


def _caches() -> dict[str, dict[str, Any]]:
    import jax
    from huggingface_hub import constants

    folders = {
        "compiled code": jax.config.values["jax_compilation_cache_dir"] or cache_folder() / "compiled",
        "decoded images": cache_folder(),
        "hub weights": constants.HF_HUB_CACHE,
        "databases": os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets",
    }
    return {name: _room_in(str(folder)) for name, folder in folders.items()}


def _room_in(folder: str) -> dict[str, Any]:
    """Free space at this path, or at its nearest parent that exists."""
    if "://" in folder:
        return {"path": folder, "writable": None, "free_bytes": None}
    path = Path(os.path.expanduser(folder)).absolute()
    existing = next(place for place in (path, *path.parents) if os.path.exists(place))
    writable = existing.is_dir() and os.access(existing, os.W_OK)
    return {"path": str(path), "writable": writable, "free_bytes": shutil.disk_usage(existing).free if writable else 0}


def _devices_and_checks() -> dict[str, Any]:
    import jax
    import jax.numpy as jnp

    from jiqa.experiment import self_check
    from jiqa.support.devices import compute_dtype

    devices = [
        {"platform": device.platform, "kind": device.device_kind, "memory_bytes": _memory_bytes(device)}
        for device in jax.devices()
    ]
    training = jnp.dtype(compute_dtype("auto"))
    checks = [
        _outcome("training step", training.name, lambda: self_check.check_tiny_step(training)),
        _outcome("score", "float32", self_check.check_score),
    ]
    return {"devices": devices, "precision": {"training": training.name, "scoring": "float32"}, "checks": checks}


def _memory_bytes(device: Any) -> int | None:
    return (device.memory_stats() or {}).get("bytes_limit")


def _outcome(name: str, precision: str, check: Callable[[], Any]) -> dict[str, Any]:
    try:
        return {"name": name, "precision": precision, **check().as_row()}
    except (RuntimeError, ValueError) as error:  # such as a cuDNN that does not load
        return {"name": name, "precision": precision, "passed": False, "error": str(error)}


def _advice(report: dict[str, Any]) -> list[str]:
    advice = []
    if report["devices"][0]["platform"] == "cpu" and shutil.which("nvidia-smi"):
        advice.append(
            "An NVIDIA driver is installed, but JAX has only the CPU. Install jiqa's extra for that driver, "
            "cuda13 or cuda (CUDA 12), and check JAX_PLATFORMS and CUDA_VISIBLE_DEVICES."
        )
    if unwritable := [name for name, cache in report["caches"].items() if cache["writable"] is False]:
        advice.append(
            f"Nothing can be kept of: {', '.join(unwritable)}. Set XDG_CACHE_HOME, HF_HOME or TFDS_DATA_DIR to a "
            "folder that you may write to."
        )
    if not all(check["passed"] for check in report["checks"]):
        advice.append("Do not trust results from this device. Upgrade JAX and the driver, or set JAX_PLATFORMS=cpu.")
    return advice


def _as_text(report: dict[str, Any]) -> str:
    lines = ["Versions: " + ", ".join(f"{name} {version}" for name, version in report["versions"].items())]
    for number, device in enumerate(report["devices"]):
        memory = f", {device['memory_bytes'] / 1e9:.0f} GB for JAX" if device["memory_bytes"] else ""
        lines.append(f"Device {number}: {device['kind']}{memory}")
    lines += [f"Precision of {use}: {name}" for use, name in report["precision"].items()]
    for name, cache in report["caches"].items():
        room = {True: f" ({(cache['free_bytes'] or 0) / 1e9:.0f} GB free)", False: " (not writable)", None: ""}
        lines.append(f"Cache of {name}: {cache['path']}{room[cache['writable']]}")
    for check in report["checks"]:
        verdict = "ok" if check["passed"] else "FAILED"
        detail = check.get("error") or f"{check['difference']:.1e} from the CPU; the limit is {check['limit']:.0e}"
        lines.append(f"Check of a {check['name']}: {verdict} ({detail})")
    return "\n".join([*lines, *report["advice"]])
