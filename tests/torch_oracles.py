"""Published networks in PyTorch, under torchvision's and transformers' parameter names.

The tests cannot take them from torchvision, which does not load beside PyTorch's small build for a CPU.
"""

from collections import OrderedDict
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.peers.networks import shallow

_WIDTH = 384


class _TransformerLayer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.norm1 = nn.LayerNorm(_WIDTH, 1e-6)
        self.norm2 = nn.LayerNorm(_WIDTH, 1e-6)
        projections = nn.ModuleDict({name: nn.Linear(_WIDTH, _WIDTH) for name in ("query", "key", "value")})
        output = nn.ModuleDict({"dense": nn.Linear(_WIDTH, _WIDTH)})
        self.attention = nn.ModuleDict({"attention": projections, "output": output})
        self.mlp = nn.ModuleDict({"fc1": nn.Linear(_WIDTH, 4 * _WIDTH), "fc2": nn.Linear(4 * _WIDTH, _WIDTH)})
        self.layer_scale1 = nn.ParameterDict({"lambda1": torch.full((_WIDTH,), 0.1)})
        self.layer_scale2 = nn.ParameterDict({"lambda1": torch.full((_WIDTH,), 0.1)})

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        y = self.norm1(x)
        heads = (part(y).unflatten(2, (6, 64)).transpose(1, 2) for part in self.attention["attention"].children())
        y = functional.scaled_dot_product_attention(*heads).transpose(1, 2).flatten(2)
        x = x + self.layer_scale1["lambda1"] * self.attention.get_submodule("output.dense")(y)
        hidden = functional.gelu(self.mlp["fc1"](self.norm2(x)))
        return x + self.layer_scale2["lambda1"] * self.mlp["fc2"](hidden), hidden


class _Embeddings(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.patch_embeddings = nn.ModuleDict({"projection": nn.Conv2d(3, _WIDTH, 14, 14)})
        self.cls_token = nn.Parameter(torch.zeros(1, 1, _WIDTH))
        self.position_embeddings = nn.Parameter(torch.zeros(1, 1 + 37**2, _WIDTH))

    def forward(self, images: Tensor) -> Tensor:
        x = self.patch_embeddings["projection"](images)
        first, grid = self.position_embeddings.split([1, 37**2], dim=1)
        x = x + functional.interpolate(grid.mT.reshape(1, _WIDTH, 37, 37), x.shape[2:], mode="bicubic")
        return torch.cat([(self.cls_token + first).expand(len(x), 1, _WIDTH), x.flatten(2).mT], 1)


class DINOv2Small(nn.Module):
    """Under the names of Hugging Face's transformers."""

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.embeddings = _Embeddings()
        self.encoder = nn.ModuleDict({"layer": nn.ModuleList(_TransformerLayer() for _ in range(12))})
        self.layernorm = nn.LayerNorm(_WIDTH, 1e-6)
        self.own = nn.ModuleDict({"dense_out": nn.Linear(23_040, outputs)})

    def features(self, images: Tensor) -> Tensor:
        x, rows = self.embeddings(images), []
        for number, layer in enumerate(self.encoder["layer"].children()):
            x, hidden = layer(x)
            seen = self.layernorm(x) if number == 11 else x
            rows += [seen[:, 0], seen[:, 1:].mean(1)]
            for tokens in [seen, hidden] if number >= 6 else [seen]:
                rows.append((tokens[:, 1:].var(1, correction=0) + 1e-6).log() / 2)
        return torch.cat(rows, 1)

    def forward(self, images: Tensor) -> Tensor:
        return self.own["dense_out"](self.features(images))


def _pooled_to(side: int, features: list[nn.Module], classifier: list[nn.Module]) -> nn.Module:
    return nn.Sequential(
        OrderedDict(
            features=nn.Sequential(*features),
            avgpool=nn.AdaptiveAvgPool2d(side),
            flatten=nn.Flatten(),
            classifier=nn.Sequential(*classifier),
        )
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


NETWORKS = {
    "shallow": shallow,
    "alexnet": alexnet,
    "vgg16": vgg16,
    "resnet18": partial(resnet, (2, 2, 2, 2), False),
    "resnet50": partial(resnet, (3, 4, 6, 3), True),
}
