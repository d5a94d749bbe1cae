"""python -m benchmarks.pairs CLIVE OUT

`photo-lite`'s recipe fitted to ratings, and to 3,000 pairs that are drawn from the same training images. CLIVE is the
folder of LIVE In the Wild. Both are tested on the same held-out ratings, for three seeds: the first is the shipped one.
"""

import json
import sys
from pathlib import Path

import numpy as np

import jiqa
from jiqa.cli.process import tune_process
from jiqa.datasets.opening import open_scored
from jiqa.datasets.tables.options import TableOptions

PAIRS = 3000
SEEDS = (7, 8, 9)


def measure(clive: Path, out: Path, seed: int) -> tuple[float, float]:
    """The SROCC from ratings, and from pairs."""
    from_ratings = jiqa.fit("photo_lite:v3", f"clive:{clive}", out / f"ratings-{seed}", {"seed": seed})
    [splits] = json.loads((from_ratings.workdir / "splits.json").read_bytes())
    examples = {example.name: example for example in open_scored("clive", TableOptions()).examples}
    training, test = ([examples[name] for name in splits["data"][part]] for part in ("train", "test"))

    rng = np.random.default_rng(seed)
    pairs = []
    for _ in range(PAIRS):
        a, b = (training[row] for row in rng.choice(len(training), 2, replace=False))
        assert a.score is not None and b.score is not None  # noqa: PT018
        pairs.append(
            {
                "image_a": a.name,
                "image_b": b.name,
                "winner": "tie" if a.score == b.score else "a" if a.score > b.score else "b",
            }
        )
    keys = {"split.test": 0.0, "table.image_folder": clive}
    from_pairs = jiqa.fit("photo_lite:v3", pairs, out / f"pairs-{seed}", keys)
    predictions = from_pairs.scorer([example.image for example in test])
    return from_ratings.results["srocc"], jiqa.agreement(predictions, [example.score for example in test])["srocc"]


if __name__ == "__main__":
    tune_process()
    for seed in SEEDS:
        from_ratings, from_pairs = measure(Path(sys.argv[1]), Path(sys.argv[2]), seed)
        print(f"Seed {seed}: SROCC {from_ratings:.3f} from ratings, and {from_pairs:.3f} from pairs", flush=True)
