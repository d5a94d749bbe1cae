"""Each classical metric on one 1080x800 colour photograph, beside every peer that has it.

Every contender gets its input ready in its own layout, and is timed to a value on the host. A peer counts only if its
value is near ours: the ports differ a little from MATLAB's, and so from each other.
"""

import importlib.util
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
import skimage.data
import skimage.metrics
from PIL import Image

from benchmarks.harness.timing import Options, Row, compare, timed
from jiqa import metrics
from jiqa.distortions import RECIPES
from jiqa.metrics.niqe import shipped_model

Run = Callable[[], Any]
CASES: dict[str, Callable[..., jax.Array]] = {
    "psnr": metrics.psnr,
    "ssim_reduced": partial(metrics.ssim, downsample=True),
    "ssim": metrics.ssim,
    "ms_ssim": metrics.ms_ssim,
    "gmsd": metrics.gmsd,
    "fsim": metrics.fsim,
    "vsi": metrics.vsi,
    "niqe": lambda image, _: metrics.niqe(image),
    "brisque_features": lambda image, _: metrics.brisque_features(image),
}
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def run(case: str, options: Options) -> Iterator[Row]:
    reference = np.asarray(Image.fromarray(skimage.data.stereo_motorcycle()[0]).resize((1080, 800)))
    image = RECIPES["waterloo"][1](reference, np.random.default_rng(0), 1)
    peers = {}
    for name, (module, runs) in _PEERS.items():
        if importlib.util.find_spec(module):
            peers[name] = runs(image / np.float32(255), reference / np.float32(255))
        else:
            yield {"peer": name}
    pair = jnp.asarray(image), jnp.asarray(reference)
    ours = partial(_on_host, CASES[case], *pair)
    first_call = timed(ours)
    theirs = {name: runs[case] for name, runs in peers.items() if case in runs}
    differences = {
        name: float(np.median(np.abs(np.ravel(peer()) / np.ravel(ours()) - 1))) for name, peer in theirs.items()
    }
    if far := {name: difference for name, difference in differences.items() if not difference < 0.03}:
        raise AssertionError(f"{case}: these peers compute something else: {far}")
    for row in compare(ours, theirs, 4 * options.rounds) if theirs else ():
        yield {
            "case": case,
            "dtype": "float32",
            "first_call_seconds": first_call,
            "difference": differences[row["peer"]],
            **row,
        }


def _on_host(function: Callable[..., Any], *arguments: Any) -> np.ndarray:
    return np.asarray(function(*arguments))


def _in_torch(functions: dict[str, Callable[..., Any]], *images: np.ndarray) -> dict[str, Run]:
    import torch

    from benchmarks.peers.setup import peer_device

    device = peer_device()
    torch.backends.cudnn.allow_tf32 = False  # ours work at full precision
    tensors = [torch.tensor(image).permute(2, 0, 1)[None].contiguous().to(device) for image in images]

    def call(function: Callable[..., Any]) -> np.ndarray:
        with torch.inference_mode():
            return np.asarray(
                (function.to(device) if isinstance(function, torch.nn.Module) else function)(*tensors).cpu()
            )

    return {case: partial(call, function) for case, function in functions.items()}


def _torch_grey(x: Any) -> Any:
    return 0.299 * x[:, :1] + 0.587 * x[:, 1:2] + 0.114 * x[:, 2:]


def _pyiqa(image: np.ndarray, reference: np.ndarray) -> dict[str, Run]:
    """Its networks themselves, without the checks and copies of `create_metric`."""
    from pyiqa.archs import brisque_arch, fsim_arch, gmsd_arch, niqe_arch, psnr_arch, ssim_arch, vsi_arch
    from pyiqa.matlab_utils import imresize

    with tempfile.TemporaryDirectory() as folder:  # our pristine model, so that it downloads none
        mean, whitening = (np.asarray(part, np.float64) for part in shipped_model())
        model = {"mu_prisparam": mean[None], "cov_prisparam": np.linalg.inv(whitening @ whitening.T)}
        scipy.io.savemat(file := Path(folder, "model.mat"), model)
        niqe = niqe_arch.NIQE(pretrained_model_path=str(file))

    def brisque_features(x: Any, _: Any) -> Any:
        import torch

        grey = (255 * _torch_grey(x)).round()
        return torch.cat([brisque_arch.natural_scene_statistics(g) for g in (grey, imresize(grey, scale=0.5))], -1)

    functions = {
        "psnr": psnr_arch.PSNR(),
        "ssim_reduced": ssim_arch.SSIM(downsample=True),
        "ssim": ssim_arch.SSIM(),
        "ms_ssim": ssim_arch.MS_SSIM(is_prod=True),
        "gmsd": gmsd_arch.GMSD(),
        "fsim": fsim_arch.FSIM(),
        "vsi": vsi_arch.VSI(),
        "niqe": lambda x, _: niqe(x),
        "brisque_features": brisque_features,
    }
    return _in_torch(functions, image, reference)


def _piq(image: np.ndarray, reference: np.ndarray) -> dict[str, Run]:
    import piq
    import torch
    from piq.brisque import _natural_scene_statistics
    from piq.functional import imresize

    def on_grey(function: Callable[..., Any], x: Any, y: Any, **options: Any) -> Any:
        return function(_torch_grey(x), _torch_grey(y), data_range=1.0001, **options)

    def brisque_features(x: Any, _: Any) -> Any:
        grey = (255 * _torch_grey(x)).round()
        return torch.cat([_natural_scene_statistics(g) for g in (grey, imresize(grey, scale=0.5))], -1)

    functions: dict[str, Callable[..., Any]] = {
        "psnr": piq.psnr,
        "ssim_reduced": partial(on_grey, piq.ssim),
        "ssim": partial(on_grey, piq.ssim, downsample=False),
        "ms_ssim": partial(on_grey, piq.multi_scale_ssim),
        "gmsd": piq.gmsd,
        "fsim": piq.fsim,
        "vsi": piq.vsi,
        "brisque_features": brisque_features,
    }
    return _in_torch(functions, image, reference)


def _scikit_image(image: np.ndarray, reference: np.ndarray) -> dict[str, Run]:
    options = {"data_range": 1, "gaussian_weights": True, "use_sample_covariance": False}
    return {"ssim": lambda: skimage.metrics.structural_similarity(image @ _LUMA, reference @ _LUMA, **options)}


def _dm_pix(image: np.ndarray, reference: np.ndarray) -> dict[str, Run]:
    import dm_pix

    ssim = jax.jit(lambda x, y: dm_pix.ssim(x @ _LUMA[:, None], y @ _LUMA[:, None]))
    return {"ssim": partial(_on_host, ssim, jnp.asarray(image), jnp.asarray(reference))}


_PEERS = {
    "pyiqa": ("pyiqa", _pyiqa),
    "piq": ("piq", _piq),
    "scikit-image": ("skimage", _scikit_image),
    "dm_pix": ("dm_pix", _dm_pix),
}
