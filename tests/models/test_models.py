import math

import jax
import numpy as np
import pytest
import safetensors.torch
import torch
from huggingface_hub import hf_hub_download

from benchmarks.peers.networks import normalised
from jiqa import InputError, models
from jiqa.models.architecture import NETWORKS
from jiqa.models.variables import variable_shapes
from jiqa.models.weights.pretrained import with_rescaled_kernels
from tests import torch_oracles
from tests.samples import photo


@pytest.mark.parametrize(
    ("network", "crop", "count"),
    [
        (models.Shallow(), 227, 166_913),
        (models.DIQaM(), 32, 4_975_393),
        (models.WaDIQaM(), 32, 5_238_562),
        (models.DIQaM(full_reference=True), 32, 5_499_681),
        (models.WaDIQaM(full_reference=True), 32, 6_287_138),
        (models.WaDIQaM(full_reference=True, small=True), 32, 791_906),
        (models.SCNN(5), 64, 915_781),
        (models.SCNN(1), 64, 913_729),
        (models.BSPIQA(), 224, 11_689_512 - 513 * 1000 + 513 + 512 * 2),
        # torchvision's published counts
        (models.AlexNet(1000), 227, 61_100_840),
        (models.VGG16(1000), 224, 138_357_544),
        (models.ResNet18(1000), 224, 11_689_512),
        (models.ResNet50(1000), 224, 25_557_032),
    ],
    ids=lambda value: type(value).__name__,
)
def test_parameter_counts(network, crop, count):
    assert sum(math.prod(p.shape) for p in jax.tree.leaves(variable_shapes(network, crop)["params"])) == count


def assert_same_outputs(name, theirs, weights, side):
    images = np.stack([photo(side, side + 16, number) for number in (3, 20)])
    network = NETWORKS[name](1000)
    variables = models.load_pretrained(network, variable_shapes(network, side), weights)
    with torch.no_grad():
        expected = theirs.eval()(normalised(torch.tensor(images))).numpy()
    assert np.abs(expected[0] - expected[1]).max() > 0.1
    np.testing.assert_allclose(jax.jit(network.apply)(variables, images), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["resnet18", "resnet50"])
def test_hub_weights_give_pytorchs_outputs(name):
    theirs = torch_oracles.NETWORKS[name](1000)
    theirs.load_state_dict(safetensors.torch.load_file(hf_hub_download(f"timm/{name}.a1_in1k", "model.safetensors")))
    assert_same_outputs(name, theirs, f"timm/{name}.a1_in1k", 224)


def test_rescaled_kernels_have_hes_size_and_give_the_same_outputs():
    network, images = models.ResNet18(outputs=1000), np.stack([photo(64, 64, number) for number in range(2)])
    stored = models.load_pretrained(network, variable_shapes(network, 64), "timm/resnet18.a1_in1k")
    rescaled, apply = with_rescaled_kernels(stored), jax.jit(network.apply)
    np.testing.assert_allclose(apply(rescaled, images), apply(stored, images), atol=1e-4)
    kernels = [kernel for kernel in jax.tree.leaves(rescaled) if kernel.ndim == 4]
    assert [np.square(kernel).sum() / kernel.shape[-1] for kernel in kernels] == pytest.approx([2] * 20, rel=1e-4)
    assert {leaf.dtype for leaf in jax.tree.leaves(rescaled)} == {np.dtype("float32")}


@pytest.mark.parametrize(("name", "side"), [("alexnet", 227), ("vgg16", 64)])
def test_generated_weights_give_pytorchs_outputs(name, side, tmp_path):
    torch.manual_seed(0)
    theirs = torch_oracles.NETWORKS[name](1000)
    for parameter in theirs.parameters():
        if parameter.ndim > 1:
            torch.nn.init.kaiming_uniform_(parameter)
    tensors = theirs.state_dict()
    if name == "vgg16":  # its second dense layer under timm's name and shape, as the hub has it
        tensors["pre_logits.fc2.weight"] = tensors.pop("classifier.3.weight")[..., None, None]
    safetensors.torch.save_file(tensors, file := tmp_path / "weights.safetensors")
    assert_same_outputs(name, theirs, file, side)
    file.unlink()


def test_weights_can_come_from_several_files(tmp_path):
    """A file whose own name has a plus in it is still one file."""
    network = models.ResNet18(outputs=10)
    shapes = variable_shapes(network, 64)
    tensors = torch_oracles.NETWORKS["resnet18"](10).state_dict()
    whole, first, second = (tmp_path / f"{name}.safetensors" for name in ("a + b", "a", "b"))
    safetensors.torch.save_file(tensors, whole)
    safetensors.torch.save_file({"conv1.weight": tensors.pop("conv1.weight")}, first)
    safetensors.torch.save_file(tensors, second)
    loaded = [models.load_pretrained(network, shapes, weights) for weights in (whole, f"{first} + {second}")]
    jax.tree.map(np.testing.assert_array_equal, *loaded)


def test_batch_norm_trains_as_pytorchs_does():
    x = np.random.default_rng(0).normal(2, 3, size=(3, 4, 5, 6)).astype(np.float32)
    layer, theirs = models.layers.BatchNorm(), torch.nn.BatchNorm2d(6)
    y, state = layer.apply(layer.init(jax.random.key(0), x, None), x, models.layers.Training(), mutable=["batch_stats"])
    np.testing.assert_allclose(y, theirs(torch.tensor(x).permute(0, 3, 1, 2)).permute(0, 2, 3, 1).detach(), atol=1e-5)
    np.testing.assert_allclose(state["batch_stats"]["mean"], theirs.running_mean, rtol=1e-5)
    np.testing.assert_allclose(state["batch_stats"]["var"], theirs.running_var, rtol=1e-5)


def test_weights_that_do_not_fit_are_refused(tmp_path, monkeypatch):
    network = models.ResNet18()
    shapes = variable_shapes(network, 64)
    tensors = torch_oracles.NETWORKS["resnet18"](10).state_dict()
    tensors["stray.weight"], tensors["conv1.weight"] = tensors.pop("bn1.bias"), torch.zeros(64, 3, 3, 3)
    safetensors.torch.save_file(tensors, file := tmp_path / "wrong.safetensors")
    with pytest.raises(InputError) as error:
        models.load_pretrained(network, shapes, file)
    for problem in ("stray.weight has no place", "nothing for params/bn1/bias", "conv1.weight has shape"):
        assert problem in str(error.value)

    file.write_bytes(file.read_bytes()[:5000])
    with pytest.raises(InputError, match="not a whole safetensors file"):
        models.load_pretrained(network, shapes, file)
    with pytest.raises(InputError, match="no such file"):
        models.load_pretrained(network, shapes, "weights/absent.safetensors")

    def offline(*_, **__):
        raise ConnectionError("no network")

    monkeypatch.setattr("huggingface_hub.hf_hub_download", offline)
    with pytest.raises(InputError, match=r"Could not get owner/model .*no network"):
        models.load_pretrained(network, shapes, "owner/model")


@pytest.mark.parametrize("name", torch_oracles.NETWORKS)
def test_the_smallest_stated_crop_works(name):
    network = NETWORKS[name]()
    assert variable_shapes(network, network.smallest_side)["params"]["dense_out"]["bias"].shape == (1,)
