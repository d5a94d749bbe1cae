"""Data at size: a 3 GB database's memory, how a table and the search for copies grow, and the largest fit.

These have no peer, so they run on their own: python -m benchmarks.large_data [database] [table] [copies] [fit]
"""

import io
import os
import resource
import statistics
import sys
import tempfile
import time
import zipfile
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import scipy.fft
from PIL import Image

from benchmarks.harness.presets import stage_data
from benchmarks.harness.processes import cost_of_python, peak_bytes
from benchmarks.harness.timing import timed
from jiqa.datasets.copies import find_copies
from jiqa.datasets.dataset import Example, LabelScale
from jiqa.datasets.tables.options import TableOptions
from jiqa.datasets.tables.ratings import read_ratings
from jiqa.methods.fitted.photo import PhotoRidge
from jiqa.models.photo import FINDINGS
from jiqa.scoring.batching import CropList
from jiqa.scoring.queue import Pending, finished

_READ_BACK = """
import sys
from jiqa.datasets.databases import open_database
from jiqa.datasets.survey import survey
assert len(survey(open_database("kadid10k", "")).hashes) == 10125 + 81
assert "tensorflow" not in sys.modules
"""


def database(folder: Path) -> None:
    """KADID-10k's layout and count, in images of noise, which do not compress."""
    encoded = io.BytesIO()
    Image.fromarray(np.random.default_rng(0).integers(256, size=(288, 352, 3), dtype=np.uint8)).save(encoded, "PNG")
    cases = product(range(1, 82), range(1, 26), range(1, 6))
    pairs = [(f"I{scene:02}_{kind:02}_{level:02}.png", f"I{scene:02}.png") for scene, kind, level in cases]
    with zipfile.ZipFile(folder / "kadid10k.zip", "w") as archive:
        archive.writestr("dmos.csv", "dist_img,ref_img,dmos,var\n" + "".join(f"{a},{b},3,1\n" for a, b in pairs))
        for name in {name for pair in pairs for name in pair}:
            archive.writestr(f"images/{name}", encoded.getvalue())

    commands = {
        "prepare": ["-m", "jiqa", "prepare", "kadid10k", str(archive.filename)],
        "read back": ["-c", _READ_BACK],
    }
    for name, arguments in commands.items():
        cost = cost_of_python(arguments, {**os.environ, "TFDS_DATA_DIR": str(folder / "tfds")})
        stored = sum(file.stat().st_size for file in (folder / "tfds").rglob("*"))
        print(f"{name}: {stored / 1e9:.2f} GB in {cost.seconds:.0f} s, peak memory {cost.gigabytes:.2f} GB")


def table(folder: Path) -> None:
    counts = (10_000, 100_000)
    for number in range(max(counts)):
        (folder / f"{number}.jpg").touch()
    for count in counts:
        (folder / f"{count}.csv").write_text("image,mos\n" + "".join(f"{i}.jpg,{i / 7}\n" for i in range(count)))
    rounds = [[timed(partial(read_ratings, folder / f"{n}.csv", TableOptions())) for n in counts] for _ in range(5)]
    small, large = map(statistics.median, zip(*rounds, strict=True))
    growth = statistics.median(second / first for first, second in rounds)
    print(f"table: {small:.2f} s for 10,000 rows and {large:.2f} s for 100,000, {growth:.1f} times as long")


def copies(_: Path) -> None:
    """Thumbnails with a photograph's spectrum. Half are alone, and the rest are five noisy copies of each picture."""
    rng = np.random.default_rng(0)
    spectrum = 1 / np.hypot(*np.mgrid[:32, :32]).clip(1)
    find_copies(dict.fromkeys("ab", np.zeros((32, 32), np.uint8)))  # loads SciPy
    for count in (10_000, 100_000):
        thumbnails = {}
        for picture in range(count * 6 // 10):
            grey = 128 + 500 * scipy.fft.idctn(spectrum * rng.standard_normal((32, 32)), norm="ortho")
            for copy in range(1 if picture % 6 else 5):
                thumbnails[f"{picture} {copy}"] = rng.normal(grey, 1 + copy).clip(0, 255).astype(np.uint8)
        start = time.perf_counter()
        found = find_copies(thumbnails)
        seconds = time.perf_counter() - start
        wrong = sum(first != f"{key.split()[0]} 0" for key, first in found.items())
        gigabytes = peak_bytes(resource.getrusage(resource.RUSAGE_SELF)) / 1e9
        print(f"copies: {count:,} images in {seconds:.1f} s, {wrong} in a wrong scene, peak memory {gigabytes:.1f} GB")


def fit(folder: Path) -> None:
    """`photo_lite`'s fit at its limit, on generated features. Component k has variance 1/k, much like a network's."""
    rng, count, width, side = np.random.default_rng(0), 20_000, 15_296, 32
    Image.fromarray(rng.integers(256, size=(side, side, 3), dtype=np.uint8)).save(folder / "noise.png")
    examples = [Example(str(number), folder / "noise.png", str(number), rng.random()) for number in range(count)]
    deviations = np.arange(1, width + 1, dtype=np.float32) ** -0.5

    def features(sheets: CropList) -> Pending:
        seen = scipy.fft.idct(deviations * rng.standard_normal((len(sheets), width), np.float32))
        return finished(np.hstack([seen, rng.standard_normal((len(sheets), FINDINGS), np.float32) - 3]))

    data = stage_data(examples, side, LabelScale(0, 1))
    seconds = timed(partial(PhotoRidge(penalty=0.12, least_spread=1).fit, data, features))
    gigabytes = peak_bytes(resource.getrusage(resource.RUSAGE_SELF)) / 1e9
    print(f"fit: {count:,} images in {seconds:.0f} s, peak memory {gigabytes:.1f} GB")


if __name__ == "__main__":
    for measure in (database, table, copies, fit):
        if measure.__name__ in sys.argv or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as scratch:
                measure(Path(scratch))
