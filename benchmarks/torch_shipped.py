"""The shipped models' networks in PyTorch. Layers that no published checkpoint has are under `own`."""

import numpy as np
import scipy.fft
import torch
from torch import Tensor, nn
from torch.nn import functional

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


class TwoScale(nn.Module):
    """For images whose sides divide by 7 and by 8."""

    def __init__(self, resnet18: nn.Module, outputs: int, mean: tuple[float, ...], std: tuple[float, ...]) -> None:
        super().__init__()
        for name in ("conv1", "bn1", "layer1", "layer2", "layer3"):
            self.add_module(name, resnet18.get_submodule(name))
        self.own = nn.ModuleDict({"waves": nn.Linear(50, 1024, bias=False), "dense_out": nn.Linear(4864, outputs)})
        u, v = np.indices((8, 8)).reshape(2, -1, 1)
        members = np.hstack([(u == np.arange(1, 8)) & (u > v), (v == np.arange(1, 8)) & (v > u)])
        cosines = scipy.fft.dct(np.eye(8), norm="ortho")
        luma = np.array([0.299, 0.587, 0.114])
        constants = {
            "by_area": np.eye(7).repeat(3, axis=0).reshape(3, 7, 7).mean(axis=1),
            "transform": np.kron(cosines, cosines),
            "rings": members / members.sum(axis=0),
            "luma_weights": luma * std,  # of normalised images
            "luma_offset": luma @ mean,
        }
        for name, value in constants.items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float32), persistent=False)

    def forward(self, images: Tensor) -> Tensor:
        phases = self.own["waves"](self._spectral_shape(images))
        return self.own["dense_out"](torch.cat([*self._statistics(images), phases.cos(), phases.sin()], 1))

    def _statistics(self, images: Tensor) -> list[Tensor]:
        layer, by_area = self.get_submodule, self.get_buffer("by_area")
        cells = images.unflatten(3, (-1, 7)).unflatten(2, (-1, 7))
        x = torch.einsum("ncyixj,ai,bj->nyaxbc", cells, by_area, by_area).flatten(3, 4).flatten(1, 2)
        x = functional.max_pool2d(layer("bn1")(layer("conv1")(x.permute(0, 3, 1, 2))), 3, 2, 1).relu_()
        statistics = []
        for block in ("layer1.0", "layer2.0", "layer3.0", "layer3.1"):
            inner = layer(f"{block}.bn1")(layer(f"{block}.conv1")(x))
            residual = layer(f"{block}.bn2")(layer(f"{block}.conv2")(inner.relu()))
            x = (layer(f"{block}.downsample")(x) + residual).relu_()
            sizes = x.mean((2, 3)), _deviation(x, (2, 3)), _deviation(residual, (2, 3))
            statistics += [inner.mean((2, 3)), *((size + 1e-4).sqrt() for size in sizes)]
        return statistics

    def _spectral_shape(self, images: Tensor) -> Tensor:
        luma = images.permute(0, 2, 3, 1) @ self.get_buffer("luma_weights") + self.get_buffer("luma_offset")
        spectra = luma.unfold(1, 8, 8).unfold(2, 8, 8).flatten(3).flatten(1, 2) @ self.get_buffer("transform")
        energy = spectra.square() @ self.get_buffer("rings")
        bands = torch.cat([(energy + (0.3 / 255) ** 2).log(), spectra[..., :1]], 2)
        power_means = [(power * bands).exp().mean(1).log() / power for power in (0.5, 1.0, -0.5)]
        down, across, brightness = torch.stack([bands.mean(1), _deviation(bands, (1,)), *power_means], 1).split(7, 2)
        rings = (down + across) / 2
        levels = 0.3 * torch.cat([rings[..., :1], rings[..., -1:], brightness], 2)
        return torch.cat([rings.diff(dim=2), (down - across).mean(2, keepdim=True), levels], 2).flatten(1)


def _deviation(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    return ((x - x.mean(axes, keepdim=True)).square().mean(axes) + 1e-8).sqrt()
