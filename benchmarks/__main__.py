"""python -m benchmarks [NAME...] [--json FILE]"""

import argparse
import importlib
import platform
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from jiqa.data.threads import core_count
from jiqa.files import write_json

NAMES = ("train_step", "metrics")


def machine() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    models = [line for line in cpuinfo.read_text().splitlines() if "model name" in line] if cpuinfo.exists() else []
    wanted = {"jiqa", "jax", "flax", "torch", "pyiqa", "piq", "scikit-image", "dm_pix", "dm-pix"}
    return {
        "processor": models[0].partition(":")[2].strip() if models else platform.processor(),
        "cores": core_count(),
        "devices": [device.device_kind for device in jax.devices()],
        "versions": {package.name: package.version for package in metadata.distributions() if package.name in wanted},
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Time jiqa beside its peers.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; all if none is named")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the rows, versions and hardware here")
    parser.add_argument("--case", action="append", default=[], help="run only this case; may be repeated")
    parser.add_argument("--rounds", type=int, default=5, help="turns that each contender takes (default 5)")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"there is no benchmark {', '.join(unknown)}; choose from {', '.join(NAMES)}")

    rows, skipped = [], []
    for name in arguments.names or NAMES:
        benchmark = importlib.import_module(f"benchmarks.{name}")
        cases = [case for case in benchmark.CASES if case in arguments.case or not arguments.case]
        for row in benchmark.run(cases, arguments.rounds):
            if "ratio" in row:
                rows.append({"benchmark": name, **row})
                print(
                    f"{name:11} {row['case']:16} {row['dtype']:8} {1e3 * row['seconds']:9.1f} ms  "
                    f"{row['ratio']:5.2f} times the speed of {row['peer']}",
                    flush=True,
                )
            else:
                skipped.append({"benchmark": name, **row})
                print(f"{name}: skipped {row['peer']}, which is not installed", file=sys.stderr)
    if arguments.json:
        write_json(arguments.json, {**machine(), "rows": rows, "skipped": skipped})


if __name__ == "__main__":
    main()
