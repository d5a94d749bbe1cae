"""`diqam:cpu` as an ordinary PyTorch script: python -m benchmarks.peers.wadiqam_script TABLE SPLITS BUDGET RESULTS

It decodes the images once, trains on each split of a run's splits.json, validates after each epoch, and tests the
best epoch on a grid of patches. It imports nothing of jiqa.
"""

import copy
import csv
import json
import math
import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from scipy import stats
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

_STEPS = 5000
_WARMUP = 50
_IMAGES = 8
_PATCHES = 16
_SIDE = 32
_DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
_MEAN = torch.tensor([0.485, 0.456, 0.406], device=_DEVICE)
_STD = torch.tensor([0.229, 0.224, 0.225], device=_DEVICE)


class Patches(Dataset[tuple[Tensor, float]]):
    def __init__(self, images: list[np.ndarray], targets: list[float], *, fixed: bool = False) -> None:
        self.images = images
        self.targets = targets
        self.fixed = fixed

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> tuple[Tensor, float]:
        image = self.images[index]
        rng = np.random.default_rng(index if self.fixed else None)
        corners = rng.integers(np.array(image.shape[:2]) - _SIDE + 1, size=(_PATCHES, 2))
        patches = np.stack([image[top : top + _SIDE, left : left + _SIDE] for top, left in corners])
        return torch.from_numpy(patches), self.targets[index]


class SmallWaDIQaM(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        layers: list[nn.Module] = [nn.Conv2d(3, 32, 3, padding=1), nn.ReLU(inplace=True)]
        for inputs, outputs in ((32, 32), (32, 64), (64, 128), (128, 256)):
            layers += [nn.Conv2d(inputs, outputs, 3, padding=1), nn.MaxPool2d(2), nn.ReLU(inplace=True)]
        self.features = nn.Sequential(*layers)
        self.quality, self.weight = (
            nn.Sequential(nn.Linear(256, 256), nn.ReLU(), nn.Dropout(0.5), nn.Linear(256, 1)) for _ in range(2)
        )

    def forward(self, patches: Tensor) -> Tensor:
        """uint8 [images, patches, 32, 32, 3] to each image's score."""
        x = (patches.to(_DEVICE).flatten(0, 1) / 255 - _MEAN) / _STD
        features = self.features(x.permute(0, 3, 1, 2)).amax((2, 3)).unflatten(0, patches.shape[:2])
        weights = self.weight(features)[..., 0].relu() + 1e-6
        return (self.quality(features)[..., 0] * weights).sum(-1) / weights.sum(-1)


def train(training: Patches, validation: Patches, budget: float) -> nn.Module:
    steps = round(_STEPS * budget)
    warmup = round(_WARMUP * budget)
    network = SmallWaDIQaM().to(_DEVICE, memory_format=torch.channels_last)  # type: ignore[call-overload]
    optimizer = torch.optim.Adam(network.parameters(), 3e-4, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: (1 + math.cos(math.pi * step / steps)) / 2 * min(1, (step + 1) / (warmup + 1))
    )
    workers = 0 if _DEVICE == "cpu" else 4  # on a CPU they would only take cores from the network
    loader = DataLoader(training, _IMAGES, True, num_workers=workers, persistent_workers=workers > 0, drop_last=True)
    best = (math.inf, network.state_dict())
    while schedule.last_epoch < steps:
        network.train()
        for _, (patches, targets) in zip(range(schedule.last_epoch, steps), loader, strict=False):
            optimizer.zero_grad()
            (network(patches) - targets.to(_DEVICE)).abs().mean().backward()
            optimizer.step()
            schedule.step()
        network.eval()
        with torch.inference_mode():
            errors = [network(patches).cpu() - targets for patches, targets in DataLoader(validation, _IMAGES)]
        if (loss := torch.cat(errors).abs().mean().item()) < best[0]:
            best = (loss, copy.deepcopy(network.state_dict()))
    network.load_state_dict(best[1])
    return network


@torch.inference_mode()
def score(network: nn.Module, image: np.ndarray) -> float:
    grid = torch.from_numpy(image).unfold(0, _SIDE, _SIDE).unfold(1, _SIDE, _SIDE)
    return float(network(grid.permute(0, 1, 3, 4, 2).flatten(0, 1)[None]))


def main(table: Path, splits: Path, budget: float, results: Path) -> None:
    _, *rows = csv.reader(table.read_text().splitlines())
    ratings = {name: float(rating) for name, rating, *_ in rows}
    images = {name: np.array(Image.open(table.parent / name).convert("RGB")) for name in ratings}
    correlations = []
    for repeat, split in enumerate(each["data"] for each in json.loads(splits.read_text())):
        low = min(ratings[name] for name in split["train"])
        high = max(ratings[name] for name in split["train"])
        training, validation = (
            Patches(
                [images[name] for name in split[part]],
                [4 * (ratings[name] - low) / (high - low) - 2 for name in split[part]],
                fixed=part == "validation",
            )
            for part in ("train", "validation")
        )
        network = train(training, validation, budget)
        torch.save(network.state_dict(), results.with_name(f"model-{repeat}.pt"))
        scores = [score(network, images[name]) for name in split["test"]]
        correlations.append(stats.spearmanr(scores, [ratings[name] for name in split["test"]]).statistic)
    results.write_text(json.dumps({"srocc": float(np.median(correlations)), "device": _DEVICE}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3]), Path(sys.argv[4]))
