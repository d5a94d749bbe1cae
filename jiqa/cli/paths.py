"""The images that a command's paths name."""

import logging
from pathlib import Path

from jiqa.cli.output import printable

log = logging.getLogger(__name__)


def image_files(paths: list[Path]) -> tuple[list[tuple[Path, Path | None]], int]:
    """Each file with the folder that it was searched for in, if any; and how many folders gave none."""
    from jiqa.data.images import find_images

    files: list[tuple[Path, Path | None]] = []
    empty = 0
    for path in paths:
        found = [(file, path) for file in find_images(path)] if path.is_dir() else [(path, None)]
        if not found:
            log.error("jiqa: %s holds no image files. Check the path.", printable(str(path)))
            empty += 1
        files += found
    return files, empty
