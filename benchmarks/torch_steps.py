"""Each method's loss and training step in PyTorch."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.torch_networks import normalised
from jiqa.data.threads import core_count
from jiqa.engine.step import Step
from jiqa.methods import bspiqa, diqam, pqr, rankiqa, rrlriqa

Tensors: TypeAlias = dict[str, Tensor]


def peer_device() -> str:
    torch.set_num_threads(core_count())
    torch.backends.cudnn.benchmark = True
    return "cuda" if jax.default_backend() == "gpu" and torch.cuda.is_available() else "cpu"


def listwise(scores: Tensor, quality: Tensor, noise: Tensor) -> Tensor:
    """`noise` holds Gumbel draws for each pick."""
    gone, total = torch.zeros_like(scores, dtype=torch.bool), scores.new_zeros(len(scores))
    for step_noise in noise:
        log_policy = scores.masked_fill(gone, -torch.inf).log_softmax(-1)
        pick = (log_policy + step_noise).argmax(-1, keepdim=True)
        reward = quality.gather(1, pick) == quality.masked_fill(gone, -torch.inf).amax(-1, keepdim=True)
        total, gone = total - (reward * log_policy.gather(1, pick))[:, 0], gone.scatter(1, pick, True)
    return total


def method_loss(method: Any, outputs: Tensor, batch: Tensors) -> Tensor:
    """One value for each group."""
    scores = outputs[..., 0]
    match method:
        case rankiqa.Ranking():
            milder = batch["level"][:, :, None] < batch["level"][:, None]
            shortfall = torch.relu(method.margin - (scores[:, :, None] - scores[:, None]))
            return (shortfall * milder).sum((1, 2)) / scores.shape[1]
        case rrlriqa.Listwise():
            return listwise(scores, batch["quality"], batch["noise"])
        case diqam.PatchRegression():
            return ((scores * outputs[..., 1]).sum(-1) / outputs[..., 1].sum(-1) - batch["target"]).abs()
        case bspiqa.ScenePairs():
            logits, better = outputs[:, 0, 1:] - outputs[:, 1, 1:], batch["target"].argmax(-1)
            squared_error = (scores - batch["target"]).square().sum(-1)
            return method.score_weight * squared_error + nn.functional.cross_entropy(logits, better, reduction="none")
        case pqr.Probabilistic():
            anchors = (torch.arange(method.anchors, device=outputs.device) + 0.5) / method.anchors
            targets = (-method.beta * (batch["label"][:, None] - anchors).square()).softmax(-1)
            return nn.functional.cross_entropy(outputs, targets, reduction="none")
    raise ValueError(f"There is no PyTorch form of {method}.")


class Trainer:
    """Steps on a batch that is copied from the host each time, as ours is."""

    def __init__(self, network: nn.Module, step: Step, batch: dict[str, np.ndarray], dtype: str) -> None:
        self._device, self._step, self._half = peer_device(), step, dtype == "bfloat16"
        self._batch = {name: torch.tensor(values) for name, values in batch.items()}
        self._network = network.to(self._device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        settings, parameters = step.optimizer, network.parameters()
        options: Any = {"lr": settings.rate, "weight_decay": settings.weight_decay, "fused": True}
        adam = settings.name == "adam"
        self._optimizer = (
            torch.optim.Adam(parameters, **options) if adam else torch.optim.SGD(parameters, momentum=0.9, **options)
        )

    def _loss(self, batch: Tensors) -> Tensor:
        ours: Any = self._step.network
        pictures = [batch[name].flatten(0, -4) for name in ("images", "references") if name in batch]
        with torch.autocast(self._device, torch.bfloat16, self._half and self._network.training):
            outputs = self._network(*(normalised(picture, ours.mean, ours.std) for picture in pictures))
        return method_loss(self._step.method, outputs.float().unflatten(0, batch["images"].shape[:-3]), batch).mean()

    def _on_device(self) -> Tensors:
        return {name: values.to(self._device) for name, values in self._batch.items()}

    def loss_without_dropout(self) -> float:
        self._network.eval()
        with torch.no_grad():
            return self._loss(self._on_device()).item()

    def stepper(self, compiled: bool) -> Callable[[], float]:
        self._network.train()
        torch.compiler.reset()
        loss_of = torch.compile(self._loss) if compiled else self._loss

        def step() -> float:
            self._optimizer.zero_grad()
            (loss := loss_of(self._on_device())).backward()
            self._optimizer.step()
            return loss.item()

        return step
