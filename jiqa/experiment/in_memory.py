"""Ratings or pairs in memory. They become a table's rows, so that every rule for tables holds for them."""

import hashlib
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jiqa.datasets.dataset import Dataset
from jiqa.datasets.opening import open_scored
from jiqa.datasets.tables.cells import Grid, Row, cell_text
from jiqa.datasets.tables.locator import Locator
from jiqa.datasets.tables.options import TableOptions
from jiqa.datasets.tables.ratings import ratings_in
from jiqa.images.colour_spaces import SRGB
from jiqa.images.loading import HeldImage, ImageFile
from jiqa.images.raster import Raster
from jiqa.scoring.inputs import is_in_memory, raster_or_cause, snapshot
from jiqa.support.errors import InputError

PREFIX = "records-"
_FORMS = "Give a table's path, a database, a pandas frame, or records such as [{'image': 'a.jpg', 'mos': 71.5}, ...]."


def open_rated(data: Any, options: TableOptions) -> Dataset:
    """From any form that `data` takes in Python."""
    if isinstance(data, str | os.PathLike):
        return open_scored(os.fspath(data), options)
    records = _records(data)
    columns = list(dict.fromkeys(column for record in records for column in record))
    locator = _HeldImages(Path(options.image_folder or ".").expanduser())
    rows = [Row(-1, [str(column) for column in columns])]
    for number, record in enumerate(records):  # from 0, as Python counts
        rows.append(Row(number, [locator.cell(record.get(column), f"{column}-{number}") for column in columns]))
    digest = hashlib.sha256(json.dumps([rows, list(locator.names)]).encode()).hexdigest()
    return ratings_in(f"{PREFIX}{digest[:8]}", Grid(rows, ""), locator, options)


def _records(data: Any) -> list[dict[Any, Any]]:
    if hasattr(data, "columns") and hasattr(data, "to_dict"):
        has_named_index = any(getattr(getattr(data, "index", None), "names", ()))
        frame = data.reset_index() if has_named_index else data
        data = {column: frame[column] for column in frame.columns}
    if isinstance(data, Mapping):
        if not all(isinstance(column, Iterable) and not isinstance(column, str) for column in data.values()):
            raise InputError(f"The data is a mapping, but not of columns. {_FORMS}")
        columns = {name: list(values) for name, values in data.items()}
        if len(lengths := {len(values) for values in columns.values()}) > 1:
            raise InputError(
                f"The data's columns have {min(lengths)} to {max(lengths)} values. Give each the same count."
            )
        data = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
    if not isinstance(data, Iterable) or isinstance(data, bytes):
        raise InputError(f"The data is a {type(data).__name__}. {_FORMS}")
    taken = _copied if isinstance(data, Iterator) else dict
    if not (records := [taken(_record(number, record)) for number, record in enumerate(data)]):
        raise InputError(f"The data has no records. {_FORMS}")
    return records


def _record(number: int, record: Any) -> Mapping[Any, Any]:
    if hasattr(record, "_asdict"):
        record = record._asdict()
    elif isinstance(record, tuple | list) and len(record) == 2:
        record = dict(zip(("image", "score"), record, strict=True))
    if not isinstance(record, Mapping):
        raise InputError(f"Record {number} is a {type(record).__name__}, and not a dict or (image, score). {_FORMS}")
    return record


def _copied(record: Mapping[Any, Any]) -> dict[Any, Any]:
    """A generator may fill the same array anew, or close a file, as soon as it is asked for the next."""
    return {key: snapshot(value) for key, value in record.items()}


class _HeldImages(Locator):
    """Finds the images that records hold, as well as the files that they name."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.names: dict[str, str] = {}  # by content, so that the same image in two records is one
        self._held: dict[str, HeldImage] = {}

    def cell(self, value: Any, name: str) -> str:
        """A value as a table would have it. An image is kept, and stands under the name of its first place."""
        if is_in_memory(value):
            raster = raster_or_cause(value, name)
            if isinstance(raster, InputError):
                raise InputError(f"{name}: {str(raster).removeprefix(f'{name}: ')}") from raster
            name = self.names.setdefault(_content(raster), name)
            self._held.setdefault(name, HeldImage(name, raster))
            return name
        value = value.item() if getattr(value, "ndim", None) == 0 else value
        is_missing = type(value).__name__ in {"NAType", "NaTType"} or (isinstance(value, float) and math.isnan(value))
        return "" if is_missing else cell_text(value).strip()

    def find(self, written: str) -> str:
        return written if written in self._held else super().find(written)

    def file(self, name: str) -> ImageFile:
        return self._held.get(name) or super().file(name)


def _content(raster: Raster) -> str:
    space = "" if raster.space == SRGB else f" {raster.space}"
    digest = hashlib.sha256(f"{raster.samples.shape} {raster.samples.dtype}{space}".encode())
    for part in filter(None, (raster, raster.alpha)):
        digest.update(np.ascontiguousarray(part.samples).data)
    return digest.hexdigest()
