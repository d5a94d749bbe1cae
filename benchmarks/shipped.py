"""python -m benchmarks.shipped FOLDER [MEASURE...]

What `jiqa score` takes with the models that come with it, from the start of the process to its end. These figures have
no peer, so they run on their own. FOLDER holds photographs; MEASURE is start, rate, many_files or large_photograph.
"""

import argparse
import statistics
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import cycle, islice
from pathlib import Path

from benchmarks.harness.photographs import linked, write_photographs
from benchmarks.harness.processes import Cost, cost_of_python
from jiqa.images.folders import find_images
from jiqa.scoring.catalogue import CLASSICAL, METRICS

_COUNTS = {"photo": 12, "photo-lite": 100}  # of photographs, for a rate


def _score(path: Path, model: str) -> Cost:
    reference = ["--ref", str(path)] if model in METRICS and METRICS[model].needs_reference else []
    return cost_of_python(["-m", "jiqa", "score", str(path), "--model", model, *reference])


def _spread(values: list[float]) -> str:
    return f"{statistics.median(values):.3g} ({min(values):.3g} to {max(values):.3g})"


def start(photographs: list[Path], scratch: Path) -> None:
    for model in _COUNTS:
        _, *warm = (_score(photographs[0], model).seconds for _ in range(8))
        print(f"{model}: one photograph in {_spread(warm)} s")


def rate(photographs: list[Path], scratch: Path) -> None:
    """Less the time for one photograph, which is that of starting."""
    for model, count in _COUNTS.items():
        folder = linked(list(islice(cycle(photographs), count + 1)), scratch / model)
        _score(photographs[0], model)
        seconds = [_score(folder, model).seconds - _score(photographs[0], model).seconds for _ in range(5)]
        print(f"{model}: {_spread([count / each for each in seconds])} photographs a second")


def many_files(photographs: list[Path], scratch: Path) -> None:
    _score(photographs[0], "photo-lite")
    for count in (1000, 10_000):
        cost = _score(linked(list(islice(cycle(photographs), count)), scratch / str(count)), "photo-lite")
        print(f"photo-lite: {count} files in {cost.seconds:.0f} s and {cost.gigabytes:.2f} GB")


def large_photograph(photographs: list[Path], scratch: Path) -> None:
    with ProcessPoolExecutor(1) as apart:  # a child's peak size starts at its parent's
        apart.submit(write_photographs, scratch / "large", [(6144, 8192)] * 2, ".jpg").result()
    for model in (*_COUNTS, *CLASSICAL):
        print(f"{model}: two photographs of 50 megapixels in {_score(scratch / 'large', model).gigabytes:.2f} GB")


def main() -> None:
    measures = {measure.__name__: measure for measure in (start, rate, many_files, large_photograph)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("measures", nargs="*", default=list(measures))
    options = parser.parse_args()
    if not (photographs := list(find_images(options.folder))) or set(options.measures) - set(measures):
        parser.error("name a folder that holds photographs, and only those measures.")
    for name in options.measures:
        with tempfile.TemporaryDirectory() as scratch:
            measures[name](photographs, Path(scratch))


if __name__ == "__main__":
    main()
