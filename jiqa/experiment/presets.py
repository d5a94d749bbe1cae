"""The configs that come with jiqa, and their presets. Listing them needs no JAX."""

import runpy
from pathlib import Path


def shipped_configs() -> dict[str, Path]:
    """A wheel carries them inside the package; a checkout has them beside it."""
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {file.stem: file for file in sorted(folder.glob("*.py"))}


def shipped_presets(name: str) -> list[str]:
    return list(runpy.run_path(str(shipped_configs()[name])).get("PRESETS", ()))
