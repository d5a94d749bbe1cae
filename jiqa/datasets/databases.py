"""The known databases, prepared and read through their TFDS builders."""

import contextlib
import logging
import shutil
import sys
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tensorflow_datasets as tfds
from filelock import FileLock
from tensorflow_datasets.proto import tf_example_pb2

from jiqa.datasets.dataset import Dataset, Example, LabelScale
from jiqa.support.errors import InputError, choices
from tfds_builders import BUILDERS, DatabaseError
from tfds_builders.builder import Entry, IqaBuilder

log = logging.getLogger(__name__)


class _Records:
    """The encoded images of one split."""

    def __init__(self, builder: IqaBuilder, split: str) -> None:
        # Raw, since TFDS's own way to parse without decoding needs TensorFlow.
        self._source = builder.as_data_source(split, deserialize_method=tfds.decode.DeserializeMethod.RAW_BYTES)
        self._lock = threading.Lock()

    def __getitem__(self, index: int) -> bytes:
        with self._lock:
            record = self._source[index]
        return bytes(tf_example_pb2.Example.FromString(record).features.feature["image"].bytes_list.value[0])


@dataclass(frozen=True, slots=True)
class _StoredImage:
    records: _Records
    index: int
    name: str

    def read_bytes(self) -> bytes:
        return self.records[self.index]

    def __str__(self) -> str:
        return self.name


def _builder(name: str, path: str) -> IqaBuilder:
    database, _, variant = name.partition("/")
    if database not in BUILDERS:
        raise InputError(f"There is no database '{database}'. {choices(database, BUILDERS)}")
    variants = [config.name for config in BUILDERS[database].BUILDER_CONFIGS]
    if variant and variant not in variants:
        raise InputError(f"{database} has no variant '{variant}'. {choices(variant, variants or [database])}")
    return BUILDERS[database](config=variant or None, source=path or None)


def is_prepared(name: str) -> bool:
    return bool(_builder(name, "").is_prepared())


def prepare(name: str, path: str = "") -> IqaBuilder:
    """Prepare `NAME[/VARIANT]` from its files, or by download, unless that has been done."""
    builder = _builder(name, path)
    folder = Path(builder.data_dir)
    folder.parent.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(folder.with_name(f"{folder.name}.lock")):
            if not builder.is_prepared():
                log.info("Preparing %s in %s", name, folder)
                for abandoned in folder.parent.glob(f"incomplete*{folder.name}*"):
                    shutil.rmtree(abandoned)
                with contextlib.redirect_stdout(sys.stderr):
                    builder.download_and_prepare(download_config=tfds.download.DownloadConfig(try_download_gcs=False))
            elif path and not _builder(name, path).matches_source():
                raise InputError(
                    f"{name} is already prepared in {folder}, from files that differ from those in {path}. "
                    "Delete that folder, or set TFDS_DATA_DIR to another."
                )
    except DatabaseError as error:
        raise InputError(str(error)) from error
    return _builder(name, "")


def open_database(name: str, path: str) -> Dataset:
    builder = prepare(name, path) if path else _builder(name, "")
    if not builder.is_prepared():
        download = f", or `jiqa prepare {name}` to download it" if builder.urls() else ""
        raise InputError(
            f"{name} has not been prepared in {builder.data_dir}. Write {name}:PATH, or run `jiqa prepare {name} PATH` "
            f"once{download}. {builder.MANUAL_DOWNLOAD_INSTRUCTIONS}"
        )
    entries = {split: [Entry(*row) for row in rows] for split, rows in builder.info.metadata["entries"].items()}
    files: dict[str, dict[str, Any]] = {"references": {}}
    for split, listed in entries.items():
        records = _Records(builder, split)
        files[split] = {e.name: _StoredImage(records, i, f"{name}/{e.name}") for i, e in enumerate(listed)}
    examples = [
        Example(
            name=entry.name,
            image=files["images"][entry.name],
            scene=entry.scene,
            score=entry.score,
            reference=files["references"].get(entry.reference),
            distortion=entry.distortion,
            split=entry.split,
        )
        for entry in entries["images"]
    ]
    # A scene that is only a file's name may yet hold the same pixels as another.
    stated = frozenset(e.scene for e in examples if Path(e.scene).name != Path(str(e.reference or e.image)).name)
    if builder.scale is None:
        return Dataset(name, examples, database=builder.name, stated_scenes=stated)
    worst, best = map(float, builder.scale)
    return Dataset(name, examples, worst < best, LabelScale(worst, best), builder.name, stated, builder.SUBSETS)
