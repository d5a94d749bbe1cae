import jax
import numpy as np

import jiqa
from jiqa.training.logs import read_metrics


def test_the_saved_weights_are_those_after_the_epoch_with_the_lowest_validation_loss(ratings, tmp_path):
    """The rate is constant, so a run that ends at that step has the same weights."""

    def train(name, **length):
        stage = {"method": {"name": "rankiqa.regression", "batch": 4}, "optimizer": {"name": "adam", "rate": 0.02}}
        network = {"name": "shallow", "weights": "random", "crop": 43}
        config = {"network": network, "split": {"validation": 0.2}, "stages": ["train"], "train": stage | length}
        run = jiqa.fit(config, data=ratings, workdir=tmp_path / name, progress=False)
        return run.scorer.backend.model.variables["params"]

    kept = train("best", epochs=12, keep="best_epoch")
    rows = [row for row in read_metrics(tmp_path / "best") if "validation_loss" in row]
    best_step = min(rows, key=lambda row: row["validation_loss"])["step"]
    assert rows[0]["step"] < best_step < rows[-1]["step"]
    jax.tree.map(np.testing.assert_array_equal, kept, train("ended", steps=best_step))
