"""python -m benchmarks [NAME...] [--quick] [--json FILE]"""

import argparse
import math
import platform
import sys
import time
from importlib import metadata
from pathlib import Path
from typing import Any

from benchmarks.harness.catalogue import MODULES, QUICK
from benchmarks.harness.launch import rows_of
from benchmarks.harness.timing import Row
from jiqa.support.files import write_json
from jiqa.support.machine import core_count


def machine() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    facts = {name.strip(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
    wanted = {"jiqa", "jax", "flax", "libtpu", "torch", "pyiqa", "piq", "scikit-image", "dm_pix", "dm-pix"}
    wanted |= {"lpips", "DISTS-pytorch", "jax-cuda12-plugin", "jax-cuda13-plugin"}
    return {
        "processor": facts.get("model name", platform.processor()),
        "instructions": sorted({"avx2", "avx512f", "avx512_bf16", "amx_bf16"} & set(facts.get("flags", "").split())),
        "cores": core_count(),
        "versions": {package.name: package.version for package in metadata.distributions() if package.name in wanted},
    }


def main() -> int:
    started = time.monotonic()
    arguments = _arguments()
    options = {
        "dtypes": arguments.dtype or [],
        "rounds": max(arguments.rounds or (3 if arguments.quick else 5), 1),
        "images": arguments.images,
        "quick": arguments.quick,
    }
    results: dict[str, Any] = {**machine(), "devices": {}}
    results |= {kind: [] for kind in ("rows", "checks", "skipped", "failed", "failures")}
    named = [(name, ["*"], math.inf) for name in arguments.names or MODULES]
    for name, patterns, seconds in QUICK if arguments.quick and not arguments.names else named:
        for row in rows_of(name, options | {"patterns": arguments.case or patterns}, started + seconds):
            _record(name, row, results)
            results["seconds"] = time.monotonic() - started
            if arguments.json:
                write_json(arguments.json, results)
    if arguments.json and results["rows"]:
        from benchmarks.harness.plot import plot

        plot(results, arguments.json.with_suffix(".png"))
    return 1 if results["failed"] else 0


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Time jiqa beside its peers.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(MODULES)}; all if none is named")
    parser.add_argument(
        "--quick", action="store_true", help="the most telling cases, in 8 minutes on a GPU, with no network or data"
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the results here, and a plot beside it")
    parser.add_argument("--case", action="append", default=[], help="run only cases like this pattern; may be repeated")
    parser.add_argument("--dtype", action="append", choices=["float32", "bfloat16"], help="of train_step; default both")
    parser.add_argument("--rounds", type=int, help="turns that each contender takes (default 5, or 3 if quick)")
    parser.add_argument(
        "--images",
        default="",
        metavar="FOLDER",
        help="photographs, for whole_run with a scores.csv; default: generated",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(MODULES):
        parser.error(f"there is no benchmark {', '.join(unknown)}; choose from {', '.join(MODULES)}")
    return arguments


def _record(name: str, row: Row, results: dict[str, Any]) -> None:
    heading = f"{name:15} {row.get('case', ''):30} {row.get('dtype', ''):8}"
    if "devices" in row:
        results["devices"][name] = row["devices"]
    elif "ratio" in row:
        results["rows"].append({"benchmark": name, **row})
        speed = f"{1e3 * row['seconds']:9.1f} ms {row['ratio']:6.2f} times the speed of {row['peer']}"
        print(f"{heading} {speed}  {row.get('note', '')}", flush=True)
    elif "check" in row:
        results["checks"].append({"benchmark": name, **row})
        detail = row.get("note") or row.get("error") or f"{row['difference']:.1e} from the CPU"
        print(f"{heading} {row['check']}: {'ok' if row['passed'] else 'FAILED'}, {detail}", flush=True)
        if not row["passed"]:
            _record(name, {"case": row["case"], "failed": f"{row['check']}: {detail}"}, results)
    elif "failed" in row:
        results["failed"] = list(dict.fromkeys([*results["failed"], name]))
        results["failures"].append({"benchmark": name, "case": row["case"], "cause": row["failed"]})
        print(f"{name}: failed: {row['case']}: {row['failed']}", file=sys.stderr)
    elif (skipped := {"benchmark": name, "peer": row["peer"]}) not in results["skipped"]:
        results["skipped"].append(skipped)
        print(f"{name}: skipped {row['peer']}, which is not installed", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
