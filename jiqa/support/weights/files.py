"""Finds and reads a file of weights, here or on the Hugging Face hub."""

import errno
import logging
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import safetensors

from jiqa.support.errors import InputError
from jiqa.support.weights.torch_files import read_tensors

log = logging.getLogger(__name__)

# What these names mean without a revision, in any config, so that the papers' results can be repeated.
_PINNED_REVISIONS = {
    "timm/resnet18.a1_in1k": "491b427b45c94c7fb0e78b5474cc919aff584bbf",
    "timm/resnet50.a1_in1k": "767268603ca0cb0bfe326fa87277f19c419566ef",
    "timm/vgg16.tv_in1k": "b8d8aa2dd860af9233c8c67385a8097fd6c35d3f",
}
_DOWNLOAD_MB = {"google/siglip-base-patch16-224": 813, "facebook/dinov2-small": 88}  # of the shipped models' backbones
_TORCH_SUFFIXES = {".pt", ".pth", ".bin"}
JOINER = " + "


def read_weights(path: Path, is_wanted: Callable[[str], bool] = bool) -> dict[str, np.ndarray]:
    """The tensors of a safetensors file or a PyTorch state dict, by name."""
    try:
        with safetensors.safe_open(path, "numpy") as file:
            return {name: file.get_tensor(name) for name in file.keys() if is_wanted(name)}  # noqa: SIM118
    except (OSError, safetensors.SafetensorError) as error:
        if path.suffix in _TORCH_SUFFIXES:
            return read_tensors(path, is_wanted)
        raise InputError(
            f"{path} is not a whole safetensors file ({error}). Fetch it again; or if it is PyTorch's, name it .pth."
        ) from error


def names_in(weights: str) -> list[str]:
    """A network with several backbones names a file or a hub model for each, as in `A + B`."""
    return [weights] if Path(weights).expanduser().exists() else weights.split(JOINER)


def locate(weights: str) -> Path:
    path = Path(weights).expanduser()
    if path.exists():
        return path / "model.safetensors" if path.is_dir() else path
    if path.suffix in {".safetensors", *_TORCH_SUFFIXES} or not re.fullmatch(r"\w[\w.-]*/[\w.-]+(@\S+)?", weights):
        raise InputError(f"{weights}: no such file. Give a .safetensors or .pth file, or a hub name, OWNER/MODEL.")

    from huggingface_hub import try_to_load_from_cache  # slow to import, and needed only here

    repository, _, revision = weights.partition("@")
    pinned = revision or _PINNED_REVISIONS.get(repository)
    if repository in _DOWNLOAD_MB and not try_to_load_from_cache(repository, "model.safetensors", revision=pinned):
        log.warning("Downloading %s from the Hugging Face hub: %d MB, once.", repository, _DOWNLOAD_MB[repository])
    try:
        file = hub_file(repository, "model.safetensors", pinned)
    except Exception as error:  # the hub's client raises its own errors and those of its HTTP library
        raise InputError(
            f"Could not get {weights} from the Hugging Face hub. {why_no_download(error)} Or give the path of a "
            ".safetensors file instead."
        ) from error
    if not pinned:
        log.info("%s is now at revision %s. Write %s@REVISION to keep to it.", weights, file.parent.name, weights)
    return file


def hub_file(repository: str, name: str, revision: str | None) -> Path:
    """Download a file into the hub's cache, unless it is there.

    The hub's client gives each download a draft of its own, and never looks at one again if it is killed. Those are
    deleted here. One that is under way holds its lock.
    """
    import filelock
    from huggingface_hub import constants, hf_hub_download  # slow to import

    cache = Path(constants.HF_HUB_CACHE)
    folder = f"models--{repository.replace('/', '--')}"
    for draft in (cache / folder / "blobs").glob("*.*.incomplete"):
        lock = filelock.FileLock(cache / ".locks" / folder / f"{draft.name.partition('.')[0]}.lock")
        with suppress(OSError), lock.acquire(blocking=False):  # a Timeout is an OSError
            draft.unlink()
    return Path(hf_hub_download(repository, name, revision=revision))


def why_no_download(error: BaseException | None) -> str:
    """The cause and the fix. The hub's client reports most causes as a file that is not in its cache."""
    first_line = str(error).strip().partition("\n")[0]
    while error:
        status = getattr(getattr(error, "response", None), "status_code", None)
        if status == 429:
            return "The hub is limiting requests (429). Wait a few minutes, or log in with `hf auth login`."
        if status in {401, 403, 404}:
            return f"The hub does not have it, or does not allow it ({status}). Check the name and your login."
        if status:
            return f"The hub answered with error {status}. Try again later."
        if getattr(error, "errno", None) in {errno.ENOSPC, errno.EDQUOT, errno.EACCES, errno.EROFS}:
            return f"Its cache cannot be written ({error}). Free some space, or set HF_HOME to another folder."
        error = error.__cause__ or error.__context__
    return f"It cannot be reached ({first_line[:200]}). Connect to the network."
