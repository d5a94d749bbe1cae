"""Where torchvision's ImageNet weights of AlexNet and VGG-16 are found, and what they were trained with."""

import hashlib
import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from flax.traverse_util import unflatten_dict

from jiqa.support import progress
from jiqa.support.errors import InputError, choices, listing
from jiqa.support.weights.convert import Place, Shape, convert
from jiqa.support.weights.files import locate, read_weights

log = logging.getLogger(__name__)

IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)
VGG_BLOCKS = ((64, 2), (128, 2), (256, 3), (512, 3), (512, 3))  # each one's width and depth


class _Published(NamedTuple):
    file: str
    sha256: str
    megabytes: int
    hub_name: str = ""  # of the same weights


_SITE = "https://download.pytorch.org/models"
_PUBLISHED = {
    "alexnet": _Published(
        "alexnet-owt-7be5be79.pth", "7be5be791159472b1fbf3c69796f7cb30dca7ad8466c2df70058c37116cdee02", 244
    ),
    "vgg16": _Published(
        "vgg16-397923af.pth",
        "397923af8e79cdbb6a7127f12361acd7a2f83e06b05044ddf496e83de57a5bf0",
        553,
        "timm/vgg16.tv_in1k",
    ),
}


def convolutions(
    backbone: str, shapes: Mapping[str, tuple[int, ...]], theirs: Mapping[str, str], weights: str | Path | None
) -> dict[str, Any]:
    """The kernel and bias of each layer that `shapes` names, from these weights or else torchvision's.

    `theirs` gives each layer's name in the file.
    """
    path = locate(str(weights)) if weights else torchvision_weights(backbone)
    places = {theirs[name]: (name,) for name in shapes}
    tensors = read_weights(path, lambda name: name.rpartition(".")[0] in places)
    wanted: dict[Place, Shape] = {}
    for name, shape in shapes.items():
        wanted |= {("params", name, "kernel"): shape, ("params", name, "bias"): shape[-1:]}
    values, problems = convert(tensors.items(), places, wanted)
    if problems:
        raise InputError(f"{path} does not hold torchvision's {backbone}. Name that network's.{listing(problems)}")
    return dict(unflatten_dict(values)["params"])


def torchvision_weights(backbone: str) -> Path:
    """From PyTorch's cache, the hub, or torchvision's site, in that order."""
    if backbone not in _PUBLISHED:
        raise InputError(f"jiqa cannot fetch torchvision's '{backbone}'. {choices(backbone, _PUBLISHED)}")
    published = _PUBLISHED[backbone]
    cached = _torch_cache() / published.file
    if cached.is_file():
        if not _matches(cached, published):
            raise InputError(f"{cached} is not the file that torchvision published: its SHA-256 differs. Delete it.")
        return cached
    if published.hub_name:
        with suppress(InputError):
            return locate(published.hub_name)
    try:
        _download(published, cached)
    except Exception as error:  # of the network, HTTP or the disk
        raise InputError(
            f"Could not get torchvision's {backbone} ({error}). Fetch {_SITE}/{published.file} "
            f"({published.megabytes} MB), and put it in {cached.parent} or give its path as the weights."
        ) from error
    return cached


def _torch_cache() -> Path:
    caches = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    return Path(os.path.expanduser(os.environ.get("TORCH_HOME") or caches / "torch"), "hub", "checkpoints")


def _matches(path: Path, published: _Published) -> bool:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() == published.sha256


def _download(published: _Published, target: Path) -> None:
    """The draft has a fixed name, so that the next download replaces one that was killed."""
    import urllib.request  # slow to import, and needed only here

    from filelock import FileLock

    if os.environ.get("HF_HUB_OFFLINE", "").lower() in {"1", "true", "yes", "on"}:
        raise OSError("HF_HUB_OFFLINE forbids downloads")
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f"{target.name}.partial")
    with FileLock(target.parent.parent / f".{target.name}.lock"):
        if target.is_file():  # another process has fetched it meanwhile
            return
        log.info("Downloading %s (%d MB) to %s.", published.file, published.megabytes, target.parent)
        try:
            with urllib.request.urlopen(f"{_SITE}/{published.file}", timeout=30) as response, draft.open("wb") as file:
                megabytes = iter(lambda: response.read(10**6), b"")
                file.writelines(progress.bar(megabytes, published.file, published.megabytes, unit="MB"))
            if not _matches(draft, published):
                raise OSError("the download has the wrong SHA-256")
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
