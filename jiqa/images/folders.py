"""The image files in a folder."""

import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from jiqa.support.errors import InputError, printable

log = logging.getLogger(__name__)

_READ = (
    ".jpg .jpeg .jpe .jfif .png .apng .bmp .tif .tiff .webp .avif .jp2 .j2k .j2c .jpx .jpf .jxl .gif "
    ".ppm .pgm .pbm .pnm .heic .heif .hif .mpo"
)
_NOT_READ = (
    ".dng .cr2 .cr3 .crw .nef .nrw .arw .raf .orf .rw2 .pef .srw .raw .exr .hdr .pfm .pam .psd .xcf .tga .pcx .qoi "
    ".dds .ico .svg .dcm .fits .jxr .wdp .jls .bpg .btf .yuv"
)
IMAGE_SUFFIXES = frozenset(_READ.split())
_OTHER_IMAGE_SUFFIXES = frozenset(_NOT_READ.split())
_SIGNATURES = (b"\xff\xd8\xff", b"\x89PNG", b"GIF8", b"II*\0", b"MM\0*")
_SYSTEM_FOLDERS = {"__MACOSX", "@eaDir", "$RECYCLE.BIN", "lost+found"}


@dataclass
class Search:
    """What a folder holds.

    Attributes:
        passed_over: Files that look like images, but are hidden, or lack an extension that jiqa reads.
        faults: Why some subfolders could not be searched.
    """

    folder: Path
    images: list[Path] = field(default_factory=list)
    passed_over: list[Path] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    def warn_of_passed_over(self) -> None:
        if self.passed_over:
            examples = ", ".join(str(file.relative_to(self.folder)) for file in self.passed_over[:3])
            log.warning(
                "%s: %d image file(s) are left out, being hidden or without an extension that jiqa reads: %s.",
                printable(str(self.folder)),
                len(self.passed_over),
                printable(examples) + ", ..." * (len(self.passed_over) > 3),
            )


def search(folder: Path, *, depth: int | None = None) -> Search:
    """Find a folder's images in name order. Hidden folders are skipped, and links are followed once."""
    found = Search(folder)

    def note_fault(error: OSError) -> None:
        found.faults.append(
            f"{error.filename}: this folder cannot be listed ({error.strerror}). Check its permissions."
        )

    root = folder.resolve()
    visited = set()
    for parent, folders, names in os.walk(folder, followlinks=True, onerror=note_fault):
        here = Path(parent)
        real = here.resolve()
        if real in visited or _is_alias(here.relative_to(folder), real, root, depth):
            folders.clear()
            continue
        visited.add(real)
        is_deepest = depth is not None and len(here.relative_to(folder).parts) >= depth
        folders[:] = [] if is_deepest else sorted(name for name in folders if not _is_hidden(name))
        for name in sorted(names):
            if has_image_suffix(name) and not _is_hidden(name):
                found.images.append(here / name)
            elif _looks_like_an_image(here / name):
                found.passed_over.append(here / name)
    return found


def find_images(folder: Path) -> Iterator[Path]:
    """All of a folder's images. Raises an error if part of the folder cannot be searched."""
    found = search(folder)
    if found.faults:
        raise InputError(found.faults[0])
    found.warn_of_passed_over()
    return iter(found.images)


def has_image_suffix(name: str) -> bool:
    return name[name.rfind(".") :].lower() in IMAGE_SUFFIXES


def _is_alias(relative: Path, real: Path, root: Path, depth: int | None) -> bool:
    """Whether the search also reaches this folder under its real name."""
    if not real.is_relative_to(root) or real == root / relative:
        return False
    parts = real.relative_to(root).parts
    return not any(map(_is_hidden, parts)) and (depth is None or len(parts) <= depth)


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name in _SYSTEM_FOLDERS


def _looks_like_an_image(file: Path) -> bool:
    if file.name.startswith("._"):  # macOS keeps a file's attributes there
        return False
    if file.suffix:
        return has_image_suffix(file.name) or file.suffix.lower() in _OTHER_IMAGE_SUFFIXES
    try:
        if not file.is_file():
            return False
        with file.open("rb") as content:
            return content.read(4).startswith(_SIGNATURES)
    except OSError:
        return False
