import jax
import jax.numpy as jnp
import msgspec
import numpy as np
import optax
import pytest
import torch

from jiqa import models, ops
from jiqa.engine.devices import AXIS, device_mesh
from jiqa.engine.optimizer import Optimizer, Schedule, build_optimizer, learning_rate
from jiqa.engine.stage import Stage
from jiqa.engine.step import Step, pad_groups, sharded
from jiqa.engine.weights import starting_variables, variable_shapes
from jiqa.methods.rankiqa import Ranking, Regression
from jiqa.models.layers import BatchNorm, Conv, Dropout
from tests.samples import assert_close, photo

SGD = Optimizer("sgd", rate=0.01)
KEY = jax.random.key(1)


class EveryLayer(models.Network):
    batch_norm: bool = True

    def features(self, x, training):
        x = BatchNorm()(Conv(8, 3, stride=2, use_bias=False)(x), training if self.batch_norm else None)
        return Dropout(0.5)(ops.max_pool(x, 3, stride=2).mean((1, 2)), training)


def ranking_batch(blocks, side):
    images = [[photo(side, side, 6 * block + level) for level in range(6)] for block in range(blocks)]
    levels = np.tile(np.arange(6, dtype=np.int32), (blocks, 1))
    return {"images": np.array(images), "level": levels, "distortion": np.arange(blocks, dtype=np.int32) % 4}


@pytest.mark.cpu_only
@pytest.mark.parametrize(
    ("network", "blocks", "passes"), [(models.Shallow(), 4, 1), (EveryLayer(), 3, 1), (EveryLayer(), 5, 2)]
)
def test_four_devices_give_one_devices_loss_and_gradient(network, blocks, passes):
    step, batch = Step(Ranking(), network, SGD, 10, passes), ranking_batch(blocks, 48)
    variables = jax.device_get(starting_variables(network, 48, KEY, {}, ()))
    expected = sharded(step.gradient, device_mesh(1))(variables, pad_groups(batch, 1, passes), KEY)
    assert optax.tree.norm(expected[1]) > 0

    groups = pad_groups(batch, 4, passes)
    assert_close(sharded(step.gradient, device_mesh(4))(variables, groups, KEY), expected)
    by_device = jax.tree.map(lambda x: x.reshape(4, -1, *x.shape[1:]), groups)
    mapped = jax.pmap(step.gradient, AXIS, in_axes=(None, 0, None), out_axes=None)
    assert_close(mapped(variables, by_device, KEY), expected)


def test_accumulation_gives_the_whole_batchs_gradient():
    network, batch = EveryLayer(batch_norm=False), ranking_batch(5, 24)
    variables = starting_variables(network, 24, KEY, {}, ())
    whole, in_parts = (
        sharded(Step(Ranking(), network, SGD, 10, passes).gradient, device_mesh(1))(
            variables, pad_groups(batch, 1, passes), KEY
        )
        for passes in (1, 3)
    )
    assert_close(in_parts, whole)


@pytest.mark.cpu_only
def test_the_whole_step_runs_under_pmap_and_donates_under_jit():
    network = EveryLayer()
    step, groups = Step(Ranking(), network, SGD, 10), pad_groups(ranking_batch(4, 24), 4)
    state = jax.device_get(step.start(starting_variables(network, 24, KEY, {}, ())))
    by_device = jax.tree.map(lambda x: x.reshape(4, -1, *x.shape[1:]), groups)
    mapped, _ = jax.pmap(step, AXIS, in_axes=(None, 0, None), out_axes=None)(state, by_device, KEY)
    update = sharded(step, device_mesh(4), donate=True)
    first, _ = update(state, groups, KEY)
    assert_close([mapped.variables, mapped.optimizer], [first.variables, first.optimizer])
    second, _ = update(first, groups, KEY)
    assert second.step == 2
    assert all(leaf.is_deleted() for leaf in jax.tree.leaves(first.variables))


def test_the_ranking_loss_is_divided_by_images_and_pairs_cross_sources():
    batch = {
        "images": np.zeros((1, 12, 4, 4, 3), np.uint8),
        "level": np.tile(np.arange(6), (1, 2)),
        "distortion": np.zeros(1, int),
    }
    loss = Ranking().loss(lambda images: jnp.zeros((1, 12, 1)), batch, jax.random.split(KEY, 1))
    assert loss["loss"] == pytest.approx([60 * 10 / 12])  # a block of the paper's batch has 60 pairs


@pytest.mark.cpu_only
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(("network", "convolutions"), [(models.VGG16, 13), (models.ResNet18, 20)])
def test_the_step_lowers_to_native_convolutions(platform, network, convolutions):
    network = network(dtype=jnp.bfloat16)
    step = Step(Ranking(), network, SGD, 10)
    state = jax.eval_shape(step.start, variable_shapes(network, 64))
    traced = sharded(step, device_mesh(4), donate=True).trace(state, pad_groups(ranking_batch(4, 64), 4), KEY)
    module = traced.lower(lowering_platforms=(platform,)).as_text()
    native = [line for line in module.splitlines() if "stablehlo.convolution" in line]
    assert len(native) >= convolutions
    assert all("bf16" in line and "f32" not in line for line in native)
    assert ("scatter" in module) == (platform == "tpu")
    assert "inlineable" not in module  # the mark of the CPU's forms


def test_sgd_follows_caffes_rule_with_rates_per_layer():
    schedule = Schedule("step", factor=0.1, every=2)
    settings = Optimizer("sgd", 0.1, schedule, weight_decay=0.01, bias_rate=2, layer_rates={"dense*": 10})
    params = {name: {"kernel": jnp.float32(1), "bias": jnp.float32(1)} for name in ("conv1", "dense_out")}
    optimizer = build_optimizer(settings, 5)
    state = optimizer.init(params)
    for _ in range(5):
        updates, state = optimizer.update(jax.tree.map(lambda p: 0.3 * p, params), state, params)
        params = optax.apply_updates(params, updates)
    for layer, leaf, factor, decay in [
        ("conv1", "kernel", 1, 0.01),
        ("conv1", "bias", 2, 0),
        ("dense_out", "kernel", 10, 0.01),
        ("dense_out", "bias", 20, 0),
    ]:
        weight, velocity = 1.0, 0.0
        for rate in (0.1, 0.1, 0.01, 0.01, 0.001):
            velocity = 0.9 * velocity + rate * factor * (0.3 + decay) * weight
            weight -= velocity
        assert params[layer][leaf] == pytest.approx(weight, rel=1e-5)


def test_adam_matches_pytorchs():
    optimizer = build_optimizer(Optimizer("adam", 0.1, weight_decay=0.1), 5)
    params = {"layer": {"kernel": jnp.array([1.0, -2.0])}}
    state, theirs = optimizer.init(params), torch.tensor([1.0, -2.0], requires_grad=True)
    their_optimizer = torch.optim.Adam([theirs], 0.1, weight_decay=0.1)
    for _ in range(5):
        updates, state = optimizer.update(jax.tree.map(jnp.cos, params), state, params)
        params = optax.apply_updates(params, updates)
        theirs.grad = theirs.detach().cos()
        their_optimizer.step()
    np.testing.assert_allclose(params["layer"]["kernel"], theirs.detach(), rtol=1e-4)


def test_schedules_and_the_budget():
    spaced = learning_rate(Optimizer("sgd", 1e-2, Schedule("exponential", factor=0.1)), 5)
    np.testing.assert_allclose([spaced(i) for i in range(5)], np.logspace(-2, -3, 5), rtol=1e-5)
    stage = Stage(Regression(), msgspec.structs.replace(SGD, schedule=Schedule("step", warmup=300)), 50_000)
    short = stage.on_budget(0.01)
    assert (short.steps, short.optimizer.schedule.every, short.optimizer.schedule.warmup) == (500, 100, 3)


def test_reset_layers_alone_start_afresh():
    given = starting_variables(models.Shallow(), 48, KEY, {}, ())
    fresh = starting_variables(models.Shallow(), 48, jax.random.key(2), given, ["dense*"])
    changed = [
        name for name, layer in fresh["params"].items() if (layer["kernel"] != given["params"][name]["kernel"]).any()
    ]
    assert changed == ["dense_out"]
