"""Our networks in PyTorch: torchvision's where it has them, and the papers' own as their readers would write them."""

from collections import OrderedDict
from collections.abc import Sequence
from itertools import chain, pairwise

import torch
from torch import nn

from jiqa import models


def published(name: str, outputs: int) -> nn.Module:
    import torchvision  # the other networks do without it

    return torchvision.models.get_model(name, num_classes=outputs)


def shallow(outputs: int) -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(3, 32, 3), nn.MaxPool2d(4, ceil_mode=True), nn.ReLU(True)),
        *(nn.Conv2d(32, 32, 3), nn.MaxPool2d(4, ceil_mode=True), nn.ReLU(True)),
        *(nn.Conv2d(32, 32, 3), nn.ReLU(True)),
        *(nn.Conv2d(32, 32, 12), nn.Flatten(), nn.Linear(32, outputs)),
    )


def s_cnn(outputs: int) -> nn.Module:
    widths = (3, 32, 64, 128, 256)
    layers = [(nn.Conv2d(a, b, 3), nn.MaxPool2d(2), nn.ReLU(True)) for a, b in pairwise(widths)]
    head = nn.Conv2d(256, 512, 2), nn.ReLU(True), nn.Flatten(), nn.Dropout(), nn.Linear(512, outputs)
    return nn.Sequential(*chain(*layers), *head)


class WaDIQaM(nn.Module):
    def __init__(self, full_reference: bool) -> None:
        super().__init__()
        self.features = nn.Sequential()
        for a, b in pairwise((3, 32, 64, 128, 256, 512)):
            self.features.extend([nn.Conv2d(a, b, 3, 1, 1), nn.ReLU(True), nn.Conv2d(b, b, 3, 1, 1)])
            self.features.extend([nn.MaxPool2d(2), nn.ReLU(True)])
        self.quality, self.importance = (
            nn.Sequential(nn.Linear(1536 if full_reference else 512, 512), nn.ReLU(), nn.Dropout(), nn.Linear(512, 1))
            for _ in range(2)
        )

    def forward(self, *pictures: torch.Tensor) -> torch.Tensor:
        x, *reference = self.features(torch.cat(pictures)).flatten(1).chunk(len(pictures))
        x = torch.cat([x - reference[0], x, reference[0]], 1) if reference else x
        return torch.cat([self.quality(x), self.importance(x).relu() + 1e-6], 1)


class _WithRankHead(nn.Sequential):
    """Of a ResNet's layers."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        *body, score, own = self
        for layer in body:
            x = layer(x)
        x = x.flatten(1)
        return torch.cat([score(x), own.get_submodule("dense_rank")(x)], 1)


def counterpart(ours: models.Network) -> nn.Module:
    """With random weights under which the outputs depend on the input, as the default ones would not at this depth."""
    theirs: nn.Module
    if isinstance(ours, models.WaDIQaM):
        theirs = WaDIQaM(ours.full_reference)
    elif (name := type(ours).__name__.lower()) in {"shallow", "scnn"}:
        theirs = (shallow if name == "shallow" else s_cnn)(ours.outputs)
    else:
        theirs = published(name, ours.outputs)
    if ours.rank_head:
        own = nn.ModuleDict({"dense_rank": nn.Linear(512, 2, bias=False)})
        theirs = _WithRankHead(OrderedDict(theirs.named_children(), own=own))
    for parameter in theirs.parameters():
        if parameter.ndim > 1:
            nn.init.kaiming_normal_(parameter)
    return theirs


def normalised(
    images: torch.Tensor,
    mean: Sequence[float] | torch.Tensor = (0.485, 0.456, 0.406),
    std: Sequence[float] | torch.Tensor = (0.229, 0.224, 0.225),
) -> torch.Tensor:
    """uint8 [n, height, width, 3] to a network's input, channels last in memory."""
    return ((images / 255 - torch.as_tensor(mean)) / torch.as_tensor(std)).permute(0, 3, 1, 2)
