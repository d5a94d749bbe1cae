"""Reads the tensors of a file from `torch.save`, without PyTorch.

Such a file is a pickle, which could name any function. Here it may name only tensors and dictionaries, and those names
are given our own stand-ins, so nothing in it is ever run.
"""

import pickle
import struct
import zipfile
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jiqa.support.errors import InputError

_MAGIC = 0x1950A86A20F9469CFC6C  # starts the form of before PyTorch 1.6
_TYPES = {"Float": "<f4", "Double": "<f8", "Half": "<f2", "BFloat16": jnp.bfloat16, "Long": "<i8"}


class _Storage(NamedTuple):
    key: str
    dtype: np.dtype[Any]
    start: int


class _Tensor:
    """A view of a storage. The oldest files first make an empty one, and then set its state."""

    def __init__(self, *state: Any) -> None:
        if state:
            self.__setstate__(state)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.view: tuple[Any, ...] = state[0].view if isinstance(state[0], _Tensor) else state[:4]

    def read(self, content_of: Callable[[str], Any]) -> np.ndarray:
        storage, offset, shape, strides = self.view
        step = storage.dtype.itemsize
        start = (storage.start + offset) * step
        # NumPy refuses a view that reaches outside its buffer.
        return np.ndarray(shape, storage.dtype, content_of(storage.key), start, [step * each for each in strides])


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file, encoding="latin1")  # some were written by Python 2
        self.types: dict[str, np.dtype[Any]] = {}  # of each storage

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        if module == "torch._utils" and name in {"_rebuild_tensor", "_rebuild_tensor_v2", "_rebuild_parameter"}:
            return _Tensor
        if module in {"torch", "torch.cuda"} and name.endswith("Storage") and name.removesuffix("Storage") in _TYPES:
            return np.dtype(_TYPES[name.removesuffix("Storage")])
        if (module, name) in {("torch", "FloatTensor"), ("torch.nn.parameter", "Parameter")}:
            return _Tensor
        raise pickle.UnpicklingError(f"it names {module}.{name}, which is not a tensor")

    def persistent_load(self, saved: Any) -> _Storage:
        _, dtype, key, _, _, *view = saved
        self.types[key] = dtype
        return _Storage(key, dtype, view[0][1] if view and view[0] else 0)


def read_tensors(path: Path, is_wanted: Callable[[str], bool] = bool) -> dict[str, np.ndarray]:
    """Read the tensors of a state dict, by name."""
    try:
        read = _read_zip if zipfile.is_zipfile(path) else _read_legacy
        return read(path, partial(_wanted, is_wanted))
    except Exception as error:  # a broken pickle raises errors of almost any type
        raise InputError(
            f"{path} is not a whole PyTorch state dict ({error}). Fetch it again, or save one with "
            "torch.save(model.state_dict(), FILE)."
        ) from error


def _wanted(is_wanted: Callable[[str], bool], state: Any, content_of: Callable[[str], Any]) -> dict[str, np.ndarray]:
    if not (isinstance(state, dict) and all(isinstance(tensor, _Tensor) for tensor in state.values())):
        raise ValueError("it holds more than named tensors")
    return {name: tensor.read(content_of) for name, tensor in state.items() if is_wanted(name)}


def _read_zip(path: Path, tensors_of: Callable[..., dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(path) as archive:
        folder = archive.namelist()[0].partition("/")[0]
        with archive.open(f"{folder}/data.pkl") as file:
            state = _Unpickler(file).load()
        return tensors_of(state, lambda key: archive.read(f"{folder}/data/{key}"))


def _read_legacy(path: Path, tensors_of: Callable[..., dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Five pickles, and then each storage after its length."""
    with path.open("rb") as file:
        if _Unpickler(file).load() != _MAGIC:
            raise ValueError("it does not start as one")
        for _ in ("version", "system"):
            _Unpickler(file).load()
        unpickler = _Unpickler(file)
        state = unpickler.load()
        places = {}
        for key in _Unpickler(file).load():
            [count] = struct.unpack("<q", file.read(8))
            places[key] = (file.tell(), count * unpickler.types[key].itemsize)
            file.seek(places[key][1], 1)

        def content_of(key: str) -> bytes:
            start, length = places[key]
            file.seek(start)
            return file.read(length)

        return tensors_of(state, content_of)
