"""Runs of one sweep, or of one paper, take over each other's finished stages where nothing in those differs."""

import hashlib
import json
import logging
import math
import os
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import jax
import msgspec
import numpy as np

from jiqa.experiment.config import AnyStage, Settings
from jiqa.models.variables import Variables
from jiqa.training.checkpoints import checkpoint_folder
from jiqa.training.logs import METRICS_FILE, MetricsLog, read_metrics
from jiqa.training.stage import Stage

log = logging.getLogger(__name__)


def recipe_of(settings: Settings, name: str, stage: AnyStage) -> dict[str, Any]:
    """All that a config says of a stage's weights and log, apart from where its data is."""
    values = msgspec.to_builtins(stage) | {"data": ""}
    values["method"] = {key: value for key, value in values["method"].items() if key not in stage.method.after_training}
    recipe = {"network": settings.network, "seed": settings.seed, "precision": settings.precision, name: values}
    if isinstance(stage, Stage) and stage.track_test != "never":
        recipe["policy"] = settings.policy
    return dict(msgspec.to_builtins(recipe))


def digest_of(values: Any) -> str:
    return hashlib.sha256(json.dumps(msgspec.to_builtins(values), sort_keys=True).encode()).hexdigest()[:24]


def weights_digest(variables: Variables) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(variables):
        if not isinstance(leaf, jax.ShapeDtypeStruct):
            digest.update(np.ascontiguousarray(leaf).data)
    return digest.hexdigest()


class SharedStage:
    """One repeat's stage, under a key that stands for all that it depends on. Files are linked, and take no room."""

    def __init__(self, folder: Path, key: str, workdir: Path, stage: str, repeat: int) -> None:
        self._shared = folder / key
        self._workdir = workdir
        self._own = checkpoint_folder(workdir, stage, repeat)
        self._stage = stage
        self._repeat = repeat

    def take(self) -> None:
        """Copy the stage from a run that has finished it, unless this run has begun it."""
        if not self._shared.is_dir() or any(self._own.glob("*")):
            return
        log.info("%s: another run has trained this stage, and it is taken from there.", self._stage)
        with closing(MetricsLog(self._workdir, self._stage, self._repeat, resumed_at=0)) as metrics:
            for row in read_metrics(self._shared):
                step = row.pop("step")
                del row["stage"], row["repeat"]
                metrics.write(step, {name: math.nan if value is None else value for name, value in row.items()})
        _place(self._own, self._shared / "checkpoints", "", ())

    def offer(self) -> None:
        if not self._shared.exists():
            own = {"stage": self._stage, "repeat": self._repeat}
            rows = (row for row in read_metrics(self._workdir) if own.items() <= row.items())
            with suppress(OSError):  # another job was first, or there is no room: it is only trained again
                _place(self._shared, self._own, "checkpoints", rows)


def _place(target: Path, source: Path, inner: str, rows: Iterable[dict[str, Any]]) -> None:
    """Atomically, make `target / inner` a copy of `source`, with any rows of the log beside it."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".partial") as scratch:
        draft = Path(scratch, "draft")
        shutil.copytree(source, draft / inner, copy_function=_link_or_copy)
        if text := "".join(json.dumps(row) + "\n" for row in rows):
            (draft / METRICS_FILE).write_text(text)
        draft.replace(target)


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)
