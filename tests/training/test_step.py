import jax
import jax.numpy as jnp
import msgspec
import numpy as np
import optax
import pytest
import torch

from jiqa import models, ops
from jiqa.methods.rankiqa import Ranking, Regression
from jiqa.models.layers import BatchNorm, Conv, Dropout
from jiqa.models.variables import starting_variables, variable_shapes
from jiqa.support.devices import AXIS, device_mesh
from jiqa.training.batch import Batch, Inputs, Layout
from jiqa.training.optimizer import Optimizer, Schedule, build_optimizer, learning_rate
from jiqa.training.stage import Stage
from jiqa.training.step import State, Step, Task, sharded, starting_state
from tests.samples import assert_close, photo

SGD = Optimizer("sgd", rate=0.01)
KEY = jax.random.key(1)


class EveryLayer(models.Network):
    batch_norm: bool = True

    def features(self, x, training):
        x = BatchNorm()(Conv(8, 3, stride=2, use_bias=False)(x), training if self.batch_norm else None)
        return Dropout(0.5)(ops.max_pool(x, 3, stride=2).mean((1, 2)), training)


TASK = Task(Ranking().objective(None), seed=1, steps=10)


def ranking_step(network, blocks, side, devices=1, passes=1):
    images = np.array([[photo(side, side, 6 * block + level) for level in range(6)] for block in range(blocks)])
    kinds, levels = np.indices((blocks, 6), np.int32)
    layout = Layout(blocks, 6, devices, passes)
    batch = Batch(Inputs(images, distortion=kinds % 4, level=levels), {"level": levels})
    return Step(network, SGD, layout, Ranking().distortions), layout.divided(batch)


def gradient_of(network, blocks, side, devices=1, passes=1):
    step, batch = ranking_step(network, blocks, side, devices, passes)
    state = State(0, jax.device_get(starting_variables(network, side, KEY, {}, ())), ())
    return sharded(step.gradient, device_mesh(devices))(state, batch, TASK)


@pytest.mark.cpu_only
@pytest.mark.parametrize(
    ("network", "blocks", "passes"), [(models.Shallow(), 2, 1), (EveryLayer(), 3, 1), (EveryLayer(), 5, 2)]
)
def test_blocks_that_span_four_devices_give_one_devices_loss_and_gradient(network, blocks, passes):
    expected = gradient_of(network, blocks, 48, 1, passes)
    assert optax.tree.norm(expected[1]) > 0
    assert_close(gradient_of(network, blocks, 48, 4, passes), expected)


def test_accumulation_gives_the_whole_batchs_gradient():
    network = EveryLayer(batch_norm=False)
    assert_close(gradient_of(network, 5, 24, passes=3), gradient_of(network, 5, 24))


@pytest.mark.cpu_only
def test_the_whole_step_runs_under_pmap_and_donates_under_jit():
    step, batch = ranking_step(EveryLayer(), 4, 24, devices=4)
    state = jax.device_get(starting_state(SGD, starting_variables(step.network, 24, KEY, {}, ())))
    by_device = batch._replace(inputs=jax.tree.map(lambda x: x.reshape(4, -1, *x.shape[1:]), batch.inputs))
    mapped, _ = jax.pmap(step, AXIS, in_axes=(None, Batch(0, None), None), out_axes=None)(state, by_device, TASK)
    update = sharded(step, device_mesh(4), donate=True)
    first, _ = update(state, batch, TASK)
    assert_close([mapped.variables, mapped.optimizer], [first.variables, first.optimizer])
    second, _ = update(first, batch, TASK)
    assert second.step == 2
    assert all(leaf.is_deleted() for leaf in jax.tree.leaves(first.variables))


def test_the_ranking_loss_is_divided_by_images_and_pairs_cross_sources():
    loss = TASK.objective.loss(jnp.zeros((1, 12, 1)), {"level": np.tile(np.arange(6), (1, 2))}, None)
    assert loss["loss"] == pytest.approx([60 * 10 / 12])  # a block of the paper's batch has 60 pairs


@pytest.mark.cpu_only
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(("network", "convolutions"), [(models.VGG16, 13), (models.ResNet18, 20)])
def test_the_step_lowers_to_native_convolutions(platform, network, convolutions):
    network = network(dtype=jnp.bfloat16)
    step, batch = ranking_step(network, 4, 64, devices=4)
    state = jax.eval_shape(lambda variables: starting_state(SGD, variables), variable_shapes(network, 64))
    traced = sharded(step, device_mesh(4), donate=True).trace(state, batch, TASK)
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
    cosine = learning_rate(Optimizer("sgd", 2.0, Schedule("cosine", factor=0.1)), jnp.int32(8))
    np.testing.assert_allclose(cosine(jnp.arange(10)), optax.cosine_decay_schedule(2.0, 8, 0.1)(jnp.arange(10)), 1e-6)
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
