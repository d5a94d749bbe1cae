"""What the builders share: one schema, the search for their files, and a writer that needs no TensorFlow."""

import contextlib
import hashlib
import io
import json
import logging
import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import tensorflow_datasets as tfds
from filelock import FileLock
from PIL import Image

from tfds_builders.archives import DatabaseError, Member, is_archive, members
from tfds_builders.tree import NotFoundError, Tree

log = logging.getLogger(__name__)
_SHARD_BYTES = 128 * 2**20  # TFDS holds a whole shard in memory while it writes it
_MISSING_SHOWN = 10


class Entry(NamedTuple):
    """One image. `name` and `reference` are paths in the database; the latter names a record of `references`."""

    name: str
    scene: str
    score: float = math.nan
    std: float = math.nan
    reference: str = ""
    distortion: str = ""
    level: float = math.nan
    split: str = ""


class IqaBuilder(tfds.core.dataset_builder.ShardBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """The splits are `images`, and `references` where there are any, which holds each of them once.

    The files come from `source`, a folder or an archive; else from TFDS's manual folder; else from a download.
    """

    VERSION = tfds.core.Version("1.0.0")
    RELEASE_NOTES: ClassVar = {"1.0.0": "First version."}

    HOMEPAGE: ClassVar[str]
    CITATION: ClassVar[str]
    TERMS: ClassVar[str]
    URLS: ClassVar[Mapping[str, str]] = {}  # by file name
    SUBSETS: ClassVar[dict[str, list[str]]] = {}  # the database's own groups of distortions
    COMPANIONS: ClassVar[Sequence[str]] = ()  # separate downloads, which may lie beside `source`
    count: int
    scale: tuple[float, float] | None = None  # the nominal worst and best score

    def __init__(self, *, source: str | os.PathLike[str] | None = None, **kwargs: Any) -> None:
        self._source = None if source is None else Path(source).expanduser()
        self._open_files = ExitStack()
        super().__init__(**{**kwargs, "file_format": kwargs.get("file_format") or "array_record"})

    def entries(self, tree: Tree) -> Iterable[Entry]:
        """Read the score files."""
        raise NotImplementedError

    def locate(self, tree: Tree, name: str) -> Member | None:
        return tree.find(name)

    def urls(self) -> Mapping[str, str]:
        return self.URLS

    def _info(self) -> tfds.core.DatasetInfo:
        text = tfds.features.Text
        # As bytes, since a record would otherwise round it to float32.
        number = partial(tfds.features.Tensor, shape=(), dtype=np.float64, encoding="bytes")
        features = {
            "name": text(doc="The file's path in the database."),
            "image": tfds.features.Image(shape=(None, None, 3)),
            "reference": text(doc="The name of its record in the split `references`, or empty."),
            "scene": text(doc="Images of one scene share content, and belong on one side of a split."),
            "distortion": text(doc="The type, or empty."),
            "level": number(doc="The database's own level or parameter, or NaN."),
            "score": number(doc="As published, or NaN."),
            "higher_is_better": tfds.features.Scalar(np.bool_, doc="The score's direction."),
            "std": number(doc="The published standard deviation, or NaN."),
            "split": text(doc="train, validation or test where there is an official split, or empty."),
        }
        return tfds.core.DatasetInfo(
            builder=self,
            description=type(self).__doc__,
            features=tfds.features.FeaturesDict(features),
            supervised_keys=("image", "score") if self.scale else None,
            homepage=self.HOMEPAGE,
            citation=self.CITATION,
            license=self.TERMS,
            disable_shuffling=True,
            metadata=tfds.core.MetadataDict(),
        )

    def _download_and_prepare(self, *args: Any, **kwargs: Any) -> None:
        with self._open_files:
            super()._download_and_prepare(*args, **kwargs)

    def _shard_iterators_per_split(self, dl_manager: tfds.download.DownloadManager) -> dict[str, list[Any]]:
        splits = self._contents(self._sources(dl_manager))
        # The list lets a reader choose images without opening every record.
        self.info.metadata["entries"] = {
            split: [[None if value != value else value for value in entry] for entry, _ in files]
            for split, files in splits.items()
        }
        self.info.metadata["fingerprint"] = _fingerprint(splits)
        return {split: [partial(self._examples, shard) for shard in _shards(files)] for split, files in splits.items()}

    def matches_source(self) -> bool:
        """Whether the prepared copy has the scores, names and file sizes that `source` has now."""
        with self._open_files:
            return bool(self.info.metadata["fingerprint"] == _fingerprint(self._contents(self._sources(None))))

    def _sources(self, dl_manager: Any) -> list[Path]:
        if self._source is not None:
            if not self._source.exists():
                raise DatabaseError(f"{self._source}: no such folder or archive. Check the path.")
            beside = (self._source.resolve().parent / name for name in self.COMPANIONS)
            return [self._source, *(path for path in beside if path.is_file() and not path.samefile(self._source))]
        try:
            manual = Path(dl_manager.manual_dir)
        except (AssertionError, ValueError):  # TFDS's ways of saying that the folder is absent or empty
            manual = None
        if manual and ((manual / self.name).is_dir() or not self.urls()):
            return [manual / self.name if (manual / self.name).is_dir() else manual]
        if not self.urls():
            raise DatabaseError(f"{self.name} has to be fetched by hand. {self.MANUAL_DOWNLOAD_INSTRUCTIONS}")
        try:
            downloads = _download(dl_manager, self.name, self.urls())
        except Exception as error:  # TFDS passes on its HTTP library's errors
            raise DatabaseError(
                f"Could not download {self.name} ({error}). {self.MANUAL_DOWNLOAD_INSTRUCTIONS}"
            ) from error
        named = Path(self._open_files.enter_context(tempfile.TemporaryDirectory()))
        for name, path in downloads.items():  # TFDS stores them under hashed names
            (named / name).symlink_to(Path(path).resolve())
        return [named]

    def _contents(self, sources: list[Path]) -> dict[str, list[tuple[Entry, Member]]]:
        """Archives in or beside a folder are opened only when its plain files are not enough."""
        main, *beside = sources
        archives = sorted(filter(is_archive, [*beside, *main.glob("*"), *main.glob("*/*")]))
        files = [file for path in sources if path not in archives for file in members(path, self._open_files)]
        unopened = []
        if archives:
            with contextlib.suppress(DatabaseError):
                return self._match_files(Tree(files), main)
        for path in archives:
            try:
                files += [m._replace(path=f"{path.name}/{m.path}") for m in members(path, self._open_files)]
            except DatabaseError as error:
                unopened.append(str(error))
        try:
            return self._match_files(Tree(files), main)
        except DatabaseError as error:
            raise DatabaseError("\n".join([str(error), *unopened])) from error

    def _match_files(self, tree: Tree, source: Path) -> dict[str, list[tuple[Entry, Member]]]:
        try:
            images = list(self.entries(tree))
        except NotFoundError as error:
            raise DatabaseError(
                f"{source} is not all of {self.name}: {error}. {self.MANUAL_DOWNLOAD_INSTRUCTIONS}"
            ) from error
        except DatabaseError:
            raise
        except Exception as error:  # from SciPy, openpyxl, csv or a name that breaks the pattern
            raise DatabaseError(
                f"{source}: the score files are damaged, or not those of {self.name} ({error!r}). Download them again."
            ) from error
        if not images:
            raise DatabaseError(f"{source}: the score files of {self.name} list no image. Download them again.")
        scenes = {entry.reference: entry.scene for entry in images if entry.reference}
        splits = {"images": images, "references": [Entry(name, scene) for name, scene in sorted(scenes.items())]}
        files = {entry.name: self.locate(tree, entry.name) for entries in splits.values() for entry in entries}
        if missing := [name for name, file in files.items() if file is None]:
            more = f" and {len(missing) - _MISSING_SHOWN} more" if len(missing) > _MISSING_SHOWN else ""
            raise DatabaseError(
                f"{source}: {len(missing)} files of {self.name} are missing, where {len(images)} images"
                f"{f' and {len(scenes)} references' if scenes else ''} are expected: "
                f"{', '.join(missing[:_MISSING_SHOWN])}{more}. {self.MANUAL_DOWNLOAD_INSTRUCTIONS}"
            )
        if len(images) != self.count:
            log.warning(
                "%s lists %d images, and %s has %d. Its results are not comparable with published ones.",
                *(source, len(images), self.name, self.count),
            )
        found = {name: file for name, file in files.items() if file}
        return {
            split: [(entry, found[entry.name]) for entry in entries] for split, entries in splits.items() if entries
        }

    def _examples(self, shard: list[tuple[Entry, Member]]) -> Iterator[tuple[int, dict[str, Any]]]:
        higher_is_better = self.scale is None or self.scale[0] < self.scale[1]
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            images = pool.map(_stored_form, (file for _, file in shard))
            for key, ((entry, _), image) in enumerate(zip(shard, images, strict=True)):
                yield key, {**entry._asdict(), "image": image, "higher_is_better": higher_is_better}


def _download(dl_manager: Any, database: str, urls: Mapping[str, str]) -> Mapping[str, Any]:
    """TFDS starts each download in a new folder, and leaves that behind if it is killed. Those are deleted first."""
    folder = Path(dl_manager.download_dir, database)
    with FileLock(folder.with_name(f"{database}.lock")):
        for abandoned in folder.glob("*.tmp.*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        return dict(dl_manager.download(dict(urls)))


def _stored_form(file: Member) -> bytes:
    """An RGB JPEG or PNG as it is, and anything else as an RGB PNG, which every TFDS decoder reads."""
    try:
        data = file.read()
        image = Image.open(io.BytesIO(data), formats=["BMP", "JPEG", "PNG", "TIFF", "GIF", "WEBP"])
        image.load()
    except Exception as error:  # on damaged bytes, decoders raise errors of almost any type
        raise DatabaseError(f"{file.path} is damaged ({error}). Download and unpack the database again.") from error
    if image.format in {"JPEG", "PNG"} and image.mode == "RGB":
        return data
    encoded = io.BytesIO()
    image.convert("RGB").save(encoded, "PNG", compress_level=1)
    return encoded.getvalue()


def _shards(files: list[tuple[Entry, Member]]) -> list[list[tuple[Entry, Member]]]:
    """TFDS's usual writer shuffles through TensorFlow above 1 GB; shards of our own need none."""
    count = min(len(files), 1 + sum(file.size for _, file in files) // _SHARD_BYTES)
    return [files[i * len(files) // count : (i + 1) * len(files) // count] for i in range(count)]


def _fingerprint(splits: dict[str, list[tuple[Entry, Member]]]) -> str:
    listed = [(entry.name, entry.score, entry.split, file.size) for files in splits.values() for entry, file in files]
    return hashlib.sha256(json.dumps(listed).encode()).hexdigest()
