"""Scores a folder with pyiqa or piq, as their users would. It takes PEER MODEL FOLDER WEIGHTS."""

import json
import os
import sys
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset
from torchvision.io import decode_image


class _Photographs(Dataset[tuple[str, list[torch.Tensor]]]):
    """Each file's name and pixels. As its own reference it is decoded again, as it is by jiqa."""

    def __init__(self, folder: str, with_references: bool) -> None:
        self._files = [str(file) for file in sorted(Path(folder).iterdir())]
        self._copies = 1 + with_references

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: int) -> tuple[str, list[torch.Tensor]]:
        file = self._files[index]
        return file, [decode_image(file, "RGB") for _ in range(self._copies)]


def scorer_of(peer: str, model: str, weights: str, device: str) -> Any:
    if peer == "piq":
        import piq

        return vars(piq)[model]
    import pyiqa
    import safetensors.torch

    if model != "wadiqam":
        return pyiqa.create_metric(model, device=device)
    metric = pyiqa.create_metric("wadiqam_nr", device=device, pretrained=False)
    tensors = safetensors.torch.load_file(weights)
    metric.net.load_state_dict({name: tensors[str(i)] for i, name in enumerate(metric.net.state_dict())})
    return metric.to(memory_format=torch.channels_last)


def main(peer: str, model: str, folder: str, weights: str) -> None:
    device = "cuda" if torch.cuda.is_available() else "cpu"
    torch.backends.cudnn.benchmark = True
    torch.backends.cudnn.allow_tf32 = False  # jiqa scores at full precision
    scorer = scorer_of(peer, model, weights, device)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    photographs = _Photographs(folder, with_references=model != "wadiqam")
    loader = DataLoader(photographs, batch_size=None, num_workers=min(cores, 16), pin_memory=device == "cuda")
    with torch.inference_mode():
        for path, pictures in loader:
            pixels = (picture.to(device, non_blocking=True)[None] / 255 for picture in pictures)
            print(json.dumps({"path": path, "score": scorer(*pixels).item()}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
