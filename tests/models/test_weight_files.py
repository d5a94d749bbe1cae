"""PyTorch's files are read without PyTorch, and torchvision's weights are found in a cache or on a mock of its site."""

import hashlib
import io
import os
import pickle
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import filelock
import jax
import numpy as np
import pytest
import torch

from jiqa import InputError, models
from jiqa.models.weights import pretrained
from jiqa.support.weights import torchvision
from jiqa.support.weights.files import locate, read_weights
from tests.samples import write_files


def state():
    values = torch.arange(24.0).reshape(2, 3, 4)
    return {
        "whole": values,
        "view": values.permute(2, 0, 1)[1:, :, ::2],
        "parameter": torch.nn.Parameter(values + 1),
        "half": values.bfloat16(),
        "count": torch.tensor(7),
    }


@pytest.mark.parametrize("is_zip", [True, False])
def test_both_of_pytorchs_forms_are_read(is_zip, tmp_path):
    torch.save(state(), tmp_path / "a.pth", _use_new_zipfile_serialization=is_zip)
    found = read_weights(tmp_path / "a.pth")
    assert {name: x.tolist() for name, x in found.items()} == {name: x.tolist() for name, x in state().items()}

    content = (tmp_path / "a.pth").read_bytes()
    for length in (0, 40, len(content) // 2, len(content) - 3):
        (tmp_path / "cut.pth").write_bytes(content[:length])
        with pytest.raises(InputError, match=r"cut.pth is not a whole PyTorch state dict"):
            read_weights(tmp_path / "cut.pth")


def test_tensors_as_the_first_pytorch_wrote_them_are_read(tmp_path):
    class Early:
        def __reduce__(self):
            return torch.FloatTensor, (), (torch.arange(7.0).storage(), 1, (2, 3), (3, 1))

    with pytest.warns(UserWarning, match="TypedStorage"):
        torch.save({"a": Early()}, tmp_path / "a.pth", _use_new_zipfile_serialization=False)
    assert read_weights(tmp_path / "a.pth")["a"].tolist() == torch.load(tmp_path / "a.pth")["a"].tolist()


@pytest.mark.parametrize("form", ["zip", "legacy", "pickle"])
def test_no_code_in_a_file_is_run(form, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    if form == "pickle":
        (tmp_path / "a.pth").write_bytes(pickle.dumps(MakesAFolder()))
    else:
        torch.save({"a": MakesAFolder()}, tmp_path / "a.pth", _use_new_zipfile_serialization=form == "zip")
    with pytest.raises(InputError, match="mkdir, which is not a tensor"):
        read_weights(tmp_path / "a.pth")
    assert not (tmp_path / "made").exists()


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Serves an AlexNet whose biases are all 3, and returns its file."""
    shapes = {0: (64, 3, 11, 11), 3: (192, 64, 5, 5), 6: (384, 192, 3, 3), 8: (256, 384, 3, 3), 10: (256, 256, 3, 3)}
    tensors = {f"features.{i}.weight": torch.zeros(1).expand(shape) for i, shape in shapes.items()}
    tensors |= {f"features.{i}.bias": torch.full(shape[:1], 3.0) for i, shape in shapes.items()}
    torch.save(tensors, content := io.BytesIO())
    published = torchvision._PUBLISHED["alexnet"]._replace(sha256=hashlib.sha256(content.getvalue()).hexdigest())
    (tmp_path / published.file).write_bytes(content.getvalue())
    monkeypatch.setitem(torchvision._PUBLISHED, "alexnet", published)
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("HF_HUB_OFFLINE", raising=False)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        monkeypatch.setattr(torchvision, "_SITE", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield tmp_path / published.file
        server.shutdown()


def test_the_backbone_is_downloaded_once_into_pytorchs_cache(site, tmp_path):
    write_files(tmp_path, {f"torch/hub/checkpoints/{site.name}.partial": "what a killed download left"})
    first = models.LPIPS().pretrained()
    site.unlink()
    jax.tree.map(np.testing.assert_array_equal, models.LPIPS().pretrained(), first)
    assert first["params"]["conv5"]["bias"].tolist() == [3] * 256
    [cached] = (tmp_path / "torch/hub/checkpoints").iterdir()
    assert pretrained._checkpoint("torchvision:alexnet") == cached  # as PQR's presets name it

    cached.write_bytes(b"other")
    with pytest.raises(InputError, match=r"its SHA-256 differs\. Delete it"):
        models.LPIPS().pretrained()


@pytest.mark.parametrize("fault", ["404", "wrong SHA-256", "HF_HUB_OFFLINE"])
def test_a_failed_download_leaves_nothing_and_says_what_to_fetch(fault, site, tmp_path, monkeypatch):
    if fault == "HF_HUB_OFFLINE":
        monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    elif fault == "404":
        site.unlink()
    else:
        site.write_bytes(b"other")
    with pytest.raises(InputError, match=rf"{fault}.*Fetch http.*alexnet-owt-7be5be79.pth \(244 MB\), and put it in"):
        models.LPIPS().pretrained()
    assert not list(tmp_path.glob("torch/hub/checkpoints/*"))


def test_vgg_comes_from_the_hub_first(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setattr("huggingface_hub.hf_hub_download", lambda *name, revision: asked.append(name) or "file")
    assert str(torchvision.torchvision_weights("vgg16")) == "file"
    assert asked == [("timm/vgg16.tv_in1k", "model.safetensors")]


def test_the_hubs_killed_downloads_are_deleted_and_one_under_way_is_not(tmp_path, monkeypatch):
    drafts = ("dead.0123abcd.incomplete", "live.0123abcd.incomplete", "resumable.incomplete", "whole")
    blobs = write_files(tmp_path / "models--a--b/blobs", dict.fromkeys(drafts, "part"))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr("huggingface_hub.hf_hub_download", lambda *_, revision: "a/file")
    with filelock.FileLock(tmp_path / ".locks/models--a--b/live.lock"):
        locate("a/b@main")
    assert sorted(file.name for file in blobs.iterdir()) == list(drafts[1:])
