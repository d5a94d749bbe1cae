"""LPIPS and DISTS as other packages have them, each given a file's backbone so that none downloads its own."""

import contextlib
import importlib
import io
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import safetensors.torch
import torch

from benchmarks.peers import networks

Peer = Callable[[Any, Any], Any]  # of images and references, [n, 3, height, width] in 0-1


def write_random_backbones(folder: Path) -> Path:
    """For where the real ones are not at hand. Speed does not depend on the values."""
    torch.manual_seed(0)
    for name in ("alexnet", "vgg16"):
        features = _features(name)
        for layer in features:
            if isinstance(layer, torch.nn.Conv2d):
                torch.nn.init.kaiming_normal_(layer.weight)
        safetensors.torch.save_file(features.state_dict(prefix="features."), folder / f"{name}.safetensors")
    return folder


def _features(name: str) -> Any:
    with torch.device("meta"):  # the dense layers are large, and not needed
        layers: Any = networks.published(name, 1).features
    layers.to_empty(device="cpu")
    for layer in layers:
        if isinstance(layer, torch.nn.Conv2d):
            layer.reset_parameters()
    return layers


@contextlib.contextmanager
def _given_backbones(folder: Path, module: str) -> Iterator[Any]:
    """The module, with the two networks that it would ask torchvision for. Torchvision need not be installed."""

    def network(name: str, *_: Any, **__: Any) -> Any:
        tensors = safetensors.torch.load_file(folder / f"{name}.safetensors")
        features = _features(name)
        features.load_state_dict({key: tensors[f"features.{key}"] for key in features.state_dict()})
        return SimpleNamespace(features=features)

    models = SimpleNamespace(alexnet=partial(network, "alexnet"), vgg16=partial(network, "vgg16"))
    try:
        importlib.import_module("torchvision")
    except (ImportError, RuntimeError):
        sys.modules["torchvision"] = mock.Mock(models=models)
        imported = importlib.import_module(module)
        del sys.modules["torchvision"]
    else:
        imported = importlib.import_module(module)
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        for name, stand_in in {"models": models, "tv": models, "vgg16": models.vgg16}.items():
            if hasattr(imported, name) and not isinstance(getattr(imported, name), type):
                stack.enter_context(mock.patch.object(imported, name, stand_in))
        yield imported


def _coefficients(metric: str) -> Path:
    """The authors' own files."""
    package, file = (
        ("DISTS_pytorch", "weights.pt") if metric == "dists" else ("lpips", f"weights/v0.1/{metric[6:]}.pth")
    )
    return next(path for folder in sys.path if (path := Path(folder, package, file)).exists())


def _frozen(module: Any, device: Any, **options: Any) -> Peer:
    module = module.eval().requires_grad_(False).to(device)
    return lambda images, references: module(images, references, **options).reshape(-1)


def authors(metric: str, backbones: Path, device: Any = "cpu") -> Peer:
    """`metric` is lpips_alex, lpips_vgg or dists."""
    if metric != "dists":
        with _given_backbones(backbones, "lpips.pretrained_networks"):
            return _frozen(sys.modules["lpips"].LPIPS(net=metric[6:]), device, normalize=True)
    with _given_backbones(backbones, "DISTS_pytorch.DISTS_pt") as package:
        module = package.DISTS(load_weights=False)
    module.load_state_dict(torch.load(_coefficients(metric), "cpu"), strict=False)
    return _frozen(module, device, require_grad=True)


def pyiqa(metric: str, backbones: Path, device: Any = "cpu") -> Peer:
    file = str(_coefficients(metric))
    if metric == "dists":
        with _given_backbones(backbones, "pyiqa.archs.dists_arch") as package:
            return _frozen(package.DISTS(pretrained_model_path=file), device)
    with _given_backbones(backbones, "pyiqa.archs.lpips_arch") as package:
        return _frozen(package.LPIPS(net=metric[6:], pretrained_model_path=file), device)


def piq(metric: str, backbones: Path, device: Any = "cpu") -> Peer | None:
    if metric == "lpips_alex":
        return None
    state = torch.load(_coefficients(metric), "cpu")
    hub = mock.patch(
        "torch.hub.load_state_dict_from_url", return_value=state if metric == "dists" else [*state.values()]
    )
    with _given_backbones(backbones, "piq.perceptual") as package, hub:
        return _frozen((package.DISTS if metric == "dists" else package.LPIPS)(reduction="none"), device)
