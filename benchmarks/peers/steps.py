"""Each method's loss and training step in PyTorch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.harness.timing import Calls
from benchmarks.peers.setup import Peer, Tensors
from jiqa.methods import bspiqa, diqam, pqr, rankiqa, rrlriqa
from jiqa.parts.objective import Objective
from jiqa.training.optimizer import Optimizer


def listwise(scores: Tensor, quality: Tensor, noise: Tensor) -> Tensor:
    """`noise` holds Gumbel draws for each pick."""
    gone, total = torch.zeros_like(scores, dtype=torch.bool), scores.new_zeros(len(scores))
    for step_noise in noise:
        log_policy = scores.masked_fill(gone, -torch.inf).log_softmax(-1)
        pick = (log_policy + step_noise).argmax(-1, keepdim=True)
        reward = quality.gather(1, pick) == quality.masked_fill(gone, -torch.inf).amax(-1, keepdim=True)
        total, gone = total - (reward * log_policy.gather(1, pick))[:, 0], gone.scatter(1, pick, True)
    return total


def objective_loss(objective: Objective, outputs: Tensor, batch: Tensors) -> Tensor:
    """One value for each group."""
    scores = outputs[..., 0]
    if isinstance(objective, rankiqa.Hinge):
        milder = batch["level"][:, :, None] < batch["level"][:, None]
        shortfall = torch.relu(objective.method.margin - (scores[:, :, None] - scores[:, None]))
        return (shortfall * milder).sum((1, 2)) / scores.shape[1]
    worst, best = objective.label_range
    targets = worst + batch["quality"] * (best - worst)
    match objective:
        case rrlriqa.Episodes():
            return listwise(scores, batch["quality"], batch["noise"])
        case diqam.PatchError():
            return ((scores * outputs[..., 1]).sum(-1) / outputs[..., 1].sum(-1) - targets).abs()
        case bspiqa.ScoreAndRank():
            logits = outputs[:, 0, 1:] - outputs[:, 1, 1:]
            cross_entropy = nn.functional.cross_entropy(logits, targets.argmax(-1), reduction="none")
            return objective.method.score_weight * (scores - targets).square().sum(-1) + cross_entropy
        case pqr.CrossEntropy():
            count = outputs.shape[-1]
            anchors = (torch.arange(count, device=outputs.device) + 0.5) / count
            distributions = (-objective.beta * (targets[:, None] - anchors).square()).softmax(-1)
            return nn.functional.cross_entropy(outputs[:, 0], distributions, reduction="none")
    raise ValueError(f"There is no PyTorch form of {objective}.")


class Trainer:
    """Steps on one batch, which stays on the device."""

    def __init__(
        self, peer: Peer, objective: Objective, settings: Optimizer, batch: dict[str, np.ndarray], dtype: str
    ) -> None:
        self._peer = peer
        self._objective = objective
        self._half = dtype == "bfloat16"
        self._batch = peer.on_device(peer.on_host(batch))
        options: Any = {"lr": settings.rate, "weight_decay": settings.weight_decay, "fused": True}
        self._optimizer: torch.optim.Optimizer
        if settings.name == "adam":
            self._optimizer = torch.optim.Adam(peer.parameters(), **options)
        else:
            self._optimizer = torch.optim.SGD(peer.parameters(), momentum=0.9, **options)

    def _loss(self, batch: Tensors) -> Tensor:
        with torch.autocast(self._peer.device, torch.bfloat16, self._half and self._peer.training):
            outputs = self._peer(*(batch[name] for name in ("images", "references") if name in batch))
        return objective_loss(self._objective, outputs, batch).mean()

    def loss_without_dropout(self) -> float:
        self._peer.eval()
        with torch.no_grad():
            return self._loss(self._batch).item()

    def contenders(self) -> dict[str, Calls]:
        self._peer.train()
        return self._peer.contenders(self._loss, self._update, also_compiled=True)

    def _update(self, loss_of: Callable[..., Tensor]) -> Tensor:
        self._optimizer.zero_grad()
        loss = loss_of(self._batch)
        loss.backward()
        self._optimizer.step()
        return loss
