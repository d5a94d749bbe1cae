"""python -m benchmarks [NAME...] [--json FILE]

Each benchmark runs in a process of its own, so that none inherits another's memory or devices.
"""

import argparse
import importlib.util
import json
import os
import platform
import subprocess
import sys
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

from benchmarks.timing import Row
from jiqa.data.threads import core_count
from jiqa.files import write_json

NAMES = ("train_step", "ranking_loss", "sampling", "episode", "sharding", "pipeline", "scoring", "metrics", "tpu")
# libtpu asks a cloud metadata server for its topology unless told not to, so it also gets no network.
_NO_TPU_ATTACHED = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "TPU_ACCELERATOR_TYPE": "v5litepod-8",
}


def machine() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    facts = {name.strip(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
    wanted = {"jiqa", "jax", "flax", "libtpu", "torch", "pyiqa", "piq", "scikit-image", "dm_pix", "dm-pix"}
    return {
        "processor": facts.get("model name", platform.processor()),
        "instructions": sorted({"avx2", "avx512f", "avx512_bf16", "amx_bf16"} & set(facts.get("flags", "").split())),
        "cores": core_count(),
        "versions": {package.name: package.version for package in metadata.distributions() if package.name in wanted},
    }


def rows_of(name: str, options: dict[str, Any]) -> Iterator[Row]:
    command, environment = [sys.executable, "-m", "benchmarks.worker", name, json.dumps(options)], dict(os.environ)
    if name == "sharding":
        environment["JAX_NUM_CPU_DEVICES"] = "8"
    if name == "tpu":
        if not importlib.util.find_spec("libtpu"):
            yield {"peer": "libtpu"}
            return
        command, environment = ["unshare", "-n", *command], environment | _NO_TPU_ATTACHED
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as worker:
        yield from (json.loads(line) for line in worker.stdout or () if line.startswith("{"))
    if worker.returncode:
        yield {"failed": worker.returncode}


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Time jiqa beside its peers.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; all if none is named")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the results here, and a plot beside it")
    parser.add_argument("--case", action="append", default=[], help="run only cases like this pattern; may be repeated")
    parser.add_argument("--dtype", action="append", choices=["float32", "bfloat16"], help="of train_step; default both")
    parser.add_argument("--rounds", type=int, default=5, help="turns that each contender takes (default 5)")
    parser.add_argument("--images", default="", metavar="FOLDER", help="photographs for scoring; default: generated")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"there is no benchmark {', '.join(unknown)}; choose from {', '.join(NAMES)}")
    options = {"patterns": arguments.case or ["*"], "rounds": max(arguments.rounds, 1), "images": arguments.images}
    options["dtypes"] = arguments.dtype or ["float32", "bfloat16"]

    results: dict[str, Any] = {**machine(), "devices": {}, "rows": [], "skipped": [], "failed": []}
    for name in arguments.names or NAMES:
        for row in rows_of(name, options):
            if "devices" in row:
                results["devices"][name] = row["devices"]
            elif "ratio" in row:
                results["rows"].append({"benchmark": name, **row})
                line = f"{name:12} {row['case']:30} {row['dtype']:8} {1e3 * row['seconds']:9.1f} ms"
                print(f"{line} {row['ratio']:6.2f} times the speed of {row['peer']}  {row.get('note', '')}", flush=True)
            elif "failed" in row:
                results["failed"].append(name)
                print(f"{name}: failed; the cause is above", file=sys.stderr)
            else:
                results["skipped"].append({"benchmark": name, **row})
                print(f"{name}: skipped {row['peer']}, which is not installed", file=sys.stderr)
            if arguments.json:
                write_json(arguments.json, results)
    if arguments.json and results["rows"]:
        from benchmarks.plot import plot

        plot(results, arguments.json.with_suffix(".png"))
    return 1 if results["failed"] else 0


if __name__ == "__main__":
    sys.exit(main())
