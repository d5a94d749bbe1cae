"""From the forms of DATA (a database, a table, a folder) to a dataset."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from jiqa.datasets.dataset import Dataset, Example
from jiqa.datasets.tables.options import TableOptions
from jiqa.datasets.tables.ratings import read_ratings
from jiqa.images.folders import find_images, has_image_suffix
from jiqa.support.errors import InputError

# Listed here as well as in tfds_builders, so that reading a table does not wait for TFDS to load.
DATABASES = (
    *("live", "live_md", "csiq", "tid2008", "tid2013", "clive", "kadid10k", "koniq10k", "isiqa"),
    *("waterloo", "places365"),
)
SHARED_SOURCES = "share source photographs"
_KODAK_USERS = {"live", "tid2008", "tid2013"}


def open_data(spelling: str, table: TableOptions) -> Dataset:
    name, colon, location = spelling.partition(":")
    path = Path(spelling).expanduser()
    is_variant = "/" in name and not (path.suffix or path.exists())
    if name in DATABASES or (name.partition("/")[0] in DATABASES and (colon or is_variant)):
        if colon and not location:
            raise InputError(f"'{spelling}' has no path after the colon. Write {name}:PATH.")
        from jiqa.datasets.databases import open_database

        return open_database(name, location)
    if spelling in {"skimage", "skimage_vsi"}:
        from jiqa.datasets import demonstration

        return (demonstration.photographs if spelling == "skimage" else demonstration.labelled_by_vsi)(spelling)
    if path.is_dir():
        files = list(find_images(path))
        if not files:
            raise InputError(f"{path} holds no image files. Name a folder of photographs.")
        return _unscored(spelling, path, files)
    if not path.exists():
        raise InputError(
            f"{spelling}: no such table or folder. Check the path, or write NAME:PATH for one of "
            f"{', '.join(DATABASES)}."
        )
    if has_image_suffix(path.name) or path.suffix.lower() in {".zip", ".tar", ".gz", ".tgz", ".rar", ".mat", ".ods"}:
        raise InputError(f"{path} is not a CSV, TSV or xlsx table. For a known database, write NAME:{path}.")
    return read_ratings(path, table)


def open_scored(spelling: str, table: TableOptions) -> Dataset:
    dataset = open_data(spelling, table)
    if dataset.higher_is_better is None:
        raise InputError(f"{spelling} has no human scores. Name a table of ratings, or a database as NAME:PATH.")
    return dataset


def open_sources(spelling: str) -> Dataset:
    """Undistorted photographs: of rated data, its references where it has them."""
    dataset = open_data(spelling, TableOptions())
    references = {
        e.reference: Example(Path(str(e.reference)).name, e.reference, e.scene) for e in dataset.examples if e.reference
    }
    if references:
        dataset = replace(dataset, examples=list(references.values()))
    return Dataset(dataset.name, dataset.examples, database=dataset.database, stated_scenes=dataset.stated_scenes)


def known_shared_content(trained_on: Collection[str], tested_on: str) -> list[str]:
    """Notes on databases that cut their references from the same photographs, which no hash can show."""
    others = sorted(_KODAK_USERS & set(trained_on) - {tested_on}) if tested_on in _KODAK_USERS else []
    return [f"{other} and {tested_on} {SHARED_SOURCES}, so this test is not blind to content." for other in others]


def _unscored(name: str, folder: Path, files: list[Path]) -> Dataset:
    names = [file.relative_to(folder).as_posix() for file in files]
    return Dataset(name, [Example(name, file, scene=name) for name, file in zip(names, files, strict=True)])


def short_name(spelling: str) -> str:
    """Without its folders: a database with its variant, or a table's file."""
    name = spelling.partition(":")[0]
    return name if name.partition("/")[0] in DATABASES and not Path(name).suffix else Path(spelling).name
