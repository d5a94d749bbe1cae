"""Users' own networks, methods, optimisers and scorers."""

import json
import os
import subprocess
import sys
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import optax
import pytest
import safetensors.numpy

import jiqa
from jiqa.models.architecture import Architecture
from jiqa.models.layers import Training
from jiqa.models.network import IMAGENET_MEAN, IMAGENET_STD
from jiqa.training.optimizer import Optimizer, build_optimizer
from tests.samples import assert_close, brief_config, photo, write_files


class Mine(nn.Module):
    outputs: int
    rate: float = 0.3

    @nn.compact
    def __call__(self, images, train):
        x = nn.BatchNorm(use_running_average=not train, momentum=0.8)(nn.Conv(8, (3, 3), 4, use_bias=False)(images))
        x = nn.Dropout(self.rate, broadcast_dims=(1, 2))(nn.relu(x), deterministic=not train).mean(axis=(1, 2))
        return nn.Dense(self.outputs, name="head")(nn.BatchNorm(momentum=0.8)(x, use_running_average=not train))


jiqa.register_network("mine", Mine)
jiqa.register_network("mine_without_dropout", partial(Mine, rate=0.0))
IMAGES = np.stack([photo(16, 16, number) for number in range(6)])
NORMALISED = np.float32((IMAGES / 255 - IMAGENET_MEAN) / IMAGENET_STD)


def built(name, **options):
    network = Architecture(name, "random", 16).build(**options)
    return network, network.init(jax.random.key(0), IMAGES)


def test_in_training_it_gives_what_flax_gives_for_the_real_images_alone():
    network, variables = built("mine_without_dropout", outputs=2)
    training = Training(jax.random.split(jax.random.key(0), 6), mask=jnp.arange(6) < 4)

    def results(apply):
        def loss(params):
            outputs, updated = apply(variables | {"params": params}, mutable=["batch_stats"])
            return jnp.sum(outputs[:4] ** 3), (outputs[:4], updated)

        return jax.jit(jax.grad(loss, has_aux=True))(variables["params"])

    ours = results(partial(network.apply, images=IMAGES, train=training))
    assert_close(ours, results(partial(Mine(2, 0.0).apply, images=NORMALISED[:4], train=True)))
    assert_close([network.apply(variables, IMAGES)], [Mine(2, 0.0).apply(variables, NORMALISED, False)])


def test_dropout_keeps_its_rate_and_shared_axes_and_draws_anew_at_each_call():
    class Twice(nn.Module):
        @nn.compact
        def __call__(self, images, deterministic):
            dropout = nn.Dropout(0.25, broadcast_dims=(1,), deterministic=deterministic)
            return jnp.concatenate([dropout(jnp.ones((len(images), 2, 500))) for _ in "12"], 1).reshape(-1, 2000)

    jiqa.register_network("twice", Twice())
    network, variables = built("twice", outputs=2000)
    assert (network.apply(variables, IMAGES) == 1).all()
    kept = np.reshape(network.apply(variables, IMAGES, train=True, rngs={"dropout": jax.random.key(0)}), (6, 4, 500))
    np.testing.assert_allclose(np.unique(kept), [0, 4 / 3], rtol=1e-6)
    assert (kept == 0).mean() == pytest.approx(0.25, abs=0.02)
    assert (kept[:, 0] == kept[:, 1]).all()
    assert (kept[:, 0] != kept[:, 2]).any()
    assert (kept[0] != kept[1]).any()


OWN = {"network.name": "mine", "train.method.batch": 7, "train.optimizer.name": "nesterov", "repeats": 2}


@pytest.fixture(scope="module")
def run(ratings, tmp_path_factory):
    jiqa.register_optimizer("nesterov", partial(optax.sgd, momentum=0.9, nesterov=True))
    return jiqa.fit(brief_config(), ratings, tmp_path_factory.mktemp("own"), OWN | {"train.optimizer.rate": 0.02})


@pytest.mark.cpu_only
def test_side_by_side_it_learns_as_it_does_with_a_padded_batch_on_all_devices(run, ratings, tmp_path):
    spread = jiqa.fit(brief_config(), ratings, tmp_path, OWN | {"train.optimizer.rate": 0.02, "parallel_repeats": 0})
    ours, theirs = (
        np.loadtxt(each.workdir / "predictions.csv", delimiter=",", skiprows=1, usecols=4) for each in (run, spread)
    )
    np.testing.assert_allclose(ours, theirs, atol=0.05)
    assert run.results["srocc"] > 0.5


def test_its_model_is_exported(run, tmp_path, jiqa_cli):
    assert jiqa_cli("export", "--model", run.workdir, "--out", tmp_path / "mine.onnx")[0] == 0
    [scores] = onnxruntime.InferenceSession(tmp_path / "mine.onnx").run(None, {"images": photo()[None]})
    assert scores[0] == pytest.approx(run.scorer(photo()), abs=0.01)


def test_its_starting_weights_go_by_their_flax_paths(ratings, tmp_path):
    kernel = np.full((3, 3, 3, 8), 0.5, np.float32)
    safetensors.numpy.save_file({"params/Conv_0/kernel": kernel}, tmp_path / "start.safetensors")
    keys = {"network": {"name": "mine", "weights": tmp_path / "start.safetensors"}, "train.steps": 0}
    started = jiqa.fit(brief_config(), ratings, tmp_path / "run", keys)
    np.testing.assert_array_equal(started.scorer.backend.model.variables["params"]["Conv_0"]["kernel"], kernel)
    safetensors.numpy.save_file({"conv.weight": kernel}, tmp_path / "start.safetensors")
    with pytest.raises(jiqa.InputError, match=r"conv\.weight has no place"):
        jiqa.fit(brief_config(), ratings, tmp_path / "other", keys)


PLUGIN = """
import flax.linen as nn, jiqa

class Tiny(nn.Module):
    @nn.compact
    def __call__(self, images):
        return nn.Dense(1)(images.std(axis=(1, 2)))[:, 0]

jiqa.register_network("tiny", Tiny)
jiqa.register_scorer("brightness", lambda image: image.mean())
"""


def test_a_model_says_what_to_import_and_a_variable_or_an_entry_point_does_that(ratings, tmp_path, monkeypatch):
    write_files(tmp_path, {"tiny_nets.py": PLUGIN})
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("JIQA_PLUGINS", "tiny_nets")
    keys = {"network.name": "tiny", "train.steps": 1}
    expected = jiqa.fit(brief_config(), ratings, tmp_path / "run", keys).scorer(image := ratings.parent / "refs/0.png")
    monkeypatch.delenv("JIQA_PLUGINS")

    def score(*models):
        command = [sys.executable, "-m", "jiqa", "score", image, "--format=jsonl", *(f"--model={m}" for m in models)]
        return subprocess.run(command, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, text=True)

    refused = score(tmp_path / "run")
    assert refused.returncode == 2
    assert "needs the network 'tiny', which is not registered. It was registered by tiny_nets." in refused.stderr
    installed = {"METADATA": "Name: tiny\nVersion: 1\n", "entry_points.txt": "[jiqa.plugins]\ntiny = tiny_nets\n"}
    write_files(tmp_path / "tiny-1.dist-info", installed)
    scores = [json.loads(line)["score"] for line in score(tmp_path / "run", "brightness").stdout.splitlines()]
    assert scores == pytest.approx([expected, photo().mean() / 255], abs=1e-3)

    write_files(tmp_path, {"edited.py": PLUGIN.replace("std", "var")})
    monkeypatch.setenv("JIQA_PLUGINS", str(tmp_path / "edited.py"))
    jiqa.support.registry.load_plugins()
    with pytest.raises(jiqa.InputError, match="the code of the network 'tiny' has changed"):
        jiqa.fit(brief_config(), ratings, tmp_path / "run", keys)


def test_a_broken_plug_in_is_named(tmp_path, monkeypatch, jiqa_cli):
    monkeypatch.setenv("JIQA_PLUGINS", str(write_files(tmp_path, {"broken.py": "1 / 0"}) / "broken.py"))
    status, _, err = jiqa_cli("list")
    assert (status, "broken.py failed (ZeroDivisionError" in err) == (2, True)


def test_an_optax_optimiser_gets_the_schedule_and_the_layers_rates():
    jiqa.register_optimizer("lion", optax.lion)
    params = {"a": {"kernel": jnp.array([1.0, -2.0])}, "b": {"kernel": jnp.array([3.0])}}
    ours = build_optimizer(Optimizer("lion", 0.1, layer_rates={"b": 0.5}), steps=10)
    expected, _ = optax.lion(0.1).update(params, optax.lion(0.1).init(params), params)
    expected["b"]["kernel"] *= 0.5
    assert_close([ours.update(params, ours.init(params), params)[0]], [expected])


def test_a_function_is_a_scorer(ratings):
    jiqa.register_scorer("mae", lambda x, y: jnp.abs(x - y).mean(), higher_is_better=False, needs_reference=True)
    scorer = jiqa.load("mae")
    expected = np.abs(IMAGES / 255 - IMAGES[0] / 255).mean(axis=(1, 2, 3))
    np.testing.assert_allclose([scorer(IMAGES, IMAGES[0]), scorer.loss(IMAGES, IMAGES[0])], [expected] * 2, atol=1e-6)
    assert jiqa.evaluate("mae", ratings)["srocc"] > 0.9
    jiqa.register_scorer("rows", lambda image: image.mean(axis=(1, 2)))
    with pytest.raises(jiqa.InputError, match="not one number"):
        jiqa.load("rows")(IMAGES[0])


@pytest.mark.parametrize(
    ("register", "message"),
    [
        (partial(jiqa.register_network, "vgg16", Mine), "its own network 'vgg16'"),
        (partial(jiqa.register_network, "a b", Mine), "cannot be a name"),
        (partial(jiqa.register_network, "other", dict), "Give a flax.linen.Module"),
        (partial(jiqa.register_method, Mine), "not a subclass of jiqa.parts.Method"),
        (partial(jiqa.register_optimizer, "made", optax.sgd(0.1)), "Give its function"),
        (partial(jiqa.register_optimizer, "adam", optax.adam), "its own optimiser"),
        (partial(jiqa.register_scorer, "fast", np.mean), "its own scorer"),
    ],
)
def test_a_mistake_in_registering_is_named(register, message):
    with pytest.raises(jiqa.InputError, match=message):
        register()


def test_a_network_of_the_wrong_width_is_refused_before_training(ratings, tmp_path):
    jiqa.register_network("one_output", lambda: Mine(1))
    with pytest.raises(jiqa.InputError, match=r"gives \(1, 1\) for 1 image\(s\), and this method needs \(1, 5\)"):
        jiqa.fit("pqr", ratings, tmp_path, {"network.name": "one_output"})
