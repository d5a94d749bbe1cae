"""Our networks in PyTorch, under torchvision's parameter names: the peer of benchmarks and the oracle of tests."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, pairwise

import torch
from torch import nn

from benchmarks.torch_shipped import DINOv2Small, TwoScale
from jiqa import models


def _pooled_to(side: int, features: list[nn.Module], classifier: list[nn.Module]) -> nn.Module:
    return nn.Sequential(
        OrderedDict(
            features=nn.Sequential(*features),
            avgpool=nn.AdaptiveAvgPool2d(side),
            flatten=nn.Flatten(),
            classifier=nn.Sequential(*classifier),
        )
    )


def shallow(outputs: int) -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(3, 32, 3), nn.MaxPool2d(4, ceil_mode=True), nn.ReLU(True)),
        *(nn.Conv2d(32, 32, 3), nn.MaxPool2d(4, ceil_mode=True), nn.ReLU(True)),
        *(nn.Conv2d(32, 32, 3), nn.ReLU(True)),
        *(nn.Conv2d(32, 32, 12), nn.Flatten(), nn.Linear(32, outputs)),
    )


def alexnet(outputs: int) -> nn.Module:
    features = [
        *(nn.Conv2d(3, 64, 11, 4, 2), nn.ReLU(True), nn.MaxPool2d(3, 2)),
        *(nn.Conv2d(64, 192, 5, 1, 2), nn.ReLU(True), nn.MaxPool2d(3, 2)),
        *(nn.Conv2d(192, 384, 3, 1, 1), nn.ReLU(True), nn.Conv2d(384, 256, 3, 1, 1), nn.ReLU(True)),
        *(nn.Conv2d(256, 256, 3, 1, 1), nn.ReLU(True), nn.MaxPool2d(3, 2)),
    ]
    hidden = [nn.Dropout(), nn.Linear(9216, 4096), nn.ReLU(True), nn.Dropout(), nn.Linear(4096, 4096), nn.ReLU(True)]
    return _pooled_to(6, features, [*hidden, nn.Linear(4096, outputs)])


def vgg16(outputs: int) -> nn.Module:
    features: list[nn.Module] = []
    channels = 3
    for block in ([64] * 2, [128] * 2, [256] * 3, [512] * 3, [512] * 3):
        for width in block:
            features += [nn.Conv2d(channels, width, 3, padding=1), nn.ReLU(True)]
            channels = width
        features.append(nn.MaxPool2d(2))
    hidden = [nn.Linear(25088, 4096), nn.ReLU(True), nn.Dropout(), nn.Linear(4096, 4096), nn.ReLU(True), nn.Dropout()]
    return _pooled_to(7, features, [*hidden, nn.Linear(4096, outputs)])


class _Residual(nn.Module):
    def __init__(self, channels: int, layers: list[tuple[int, int, int]], stride: int) -> None:
        super().__init__()
        self.depth, inputs = len(layers), channels
        for i, (width, side, step) in enumerate(layers, start=1):
            self.add_module(f"conv{i}", nn.Conv2d(channels, width, side, step, side // 2, bias=False))
            self.add_module(f"bn{i}", nn.BatchNorm2d(width))
            channels = width
        self.downsample = nn.Sequential()
        if stride > 1 or inputs != channels:
            self.downsample.extend([nn.Conv2d(inputs, channels, 1, stride, bias=False), nn.BatchNorm2d(channels)])

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        y = x
        for i in range(1, self.depth + 1):
            y = self.get_submodule(f"bn{i}")(self.get_submodule(f"conv{i}")(y))
            y = y.relu_() if i < self.depth else y.add_(self.downsample(x)).relu_()
        return y


def resnet(depths: tuple[int, ...], bottleneck: bool, outputs: int) -> nn.Module:
    layers: OrderedDict[str, nn.Module] = OrderedDict(
        conv1=nn.Conv2d(3, 64, 7, 2, 3, bias=False), bn1=nn.BatchNorm2d(64), relu=nn.ReLU(True)
    )
    layers["maxpool"], channels = nn.MaxPool2d(3, 2, 1), 64
    for stage, (depth, width) in enumerate(zip(depths, (64, 128, 256, 512), strict=True), start=1):
        layers[f"layer{stage}"] = blocks = nn.Sequential()
        for stride in [1 if stage == 1 else 2] + [1] * (depth - 1):
            narrow = [(width, 1, 1), (width, 3, stride), (4 * width, 1, 1)]
            convs = narrow if bottleneck else [(width, 3, stride), (width, 3, 1)]
            blocks.append(_Residual(channels, convs, stride))
            channels = convs[-1][0]
    layers.update(avgpool=nn.AdaptiveAvgPool2d(1), flatten=nn.Flatten(), fc=nn.Linear(channels, outputs))
    return nn.Sequential(layers)


NETWORKS: dict[str, Callable[[int], nn.Module]] = {
    "shallow": shallow,
    "alexnet": alexnet,
    "vgg16": vgg16,
    "resnet18": partial(resnet, (2, 2, 2, 2), False),
    "resnet50": partial(resnet, (3, 4, 6, 3), True),
}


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
    def forward(self, x: torch.Tensor) -> torch.Tensor:
        *body, score, own = self
        for layer in body:
            x = layer(x)
        return torch.cat([score(x), own.get_submodule("dense_rank")(x)], 1)


def counterpart(ours: models.Network) -> nn.Module:
    """With random weights under which the outputs depend on the input, as the default ones would not at this depth."""
    theirs: nn.Module
    if isinstance(ours, models.WaDIQaM):
        theirs = WaDIQaM(ours.full_reference)
    elif isinstance(ours, models.TwoScale):
        theirs = TwoScale(NETWORKS["resnet18"](1), ours.outputs, ours.mean, ours.std)
    else:
        theirs = (NETWORKS | {"scnn": s_cnn, "dinov2small": DINOv2Small})[type(ours).__name__.lower()](ours.outputs)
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
