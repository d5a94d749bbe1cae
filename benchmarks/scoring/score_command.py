"""`jiqa score FOLDER` from the start of the process to its last line, beside only decoding the same files on all cores.

A first run on a few files is not counted: it fills the cache of compiled code. The second, on those few, gives the time
that the command takes to start.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import cycle, islice
from pathlib import Path

from PIL import Image

from benchmarks.harness.photographs import linked, write_photographs
from benchmarks.harness.processes import device_kinds
from benchmarks.harness.timing import Options, Row, compare, timed
from jiqa.support.machine import core_count

# The photographs' height and width, and how many there are for each core. A CPU scores a fifth of them.
CASES = {"photo-lite, 512x512": ((512, 512), 500), "photo-lite, 12 megapixels": ((3000, 4000), 50)}
RUNS_COMMANDS = True
_DISTINCT = 8


def run(case: str, options: Options) -> Iterator[Row]:
    size, for_each_core = CASES[case]
    count = for_each_core * min(core_count(), 8) // (5 if set(device_kinds()) == {"cpu"} else 1)
    with tempfile.TemporaryDirectory() as scratch:
        few = Path(scratch, "few")
        files = list(islice(cycle(write_photographs(few, [size] * _DISTINCT, ".jpg")), count))
        _, start = (timed(partial(_score, few, _DISTINCT)) for _ in range(2))
        ours = partial(_score, linked(files, Path(scratch, "all")), count)
        [row] = compare(ours, {"decoding alone": partial(_decode, files)}, 1 if options.quick else options.rounds)
    note = f"{count} files at {count / row['seconds']:,.0f} a second, with a start of {start:.1f} s"
    yield {"case": case, "dtype": "float32", "images": count, "start_seconds": start, **row, "note": note}


def _score(folder: Path, count: int) -> None:
    command = [sys.executable, "-m", "jiqa", "score", str(folder), "--model", "photo-lite", "--format", "jsonl"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode or len(done.stdout.splitlines()) != count:
        raise RuntimeError(f"Not every file was scored: {done.stderr}")


def _decode(files: list[Path]) -> None:
    def decode(file: Path) -> None:
        with Image.open(file) as image:
            image.load()

    with ThreadPoolExecutor(core_count()) as pool:
        list(pool.map(decode, files))
