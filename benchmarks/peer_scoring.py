"""Scores a folder with pyiqa or piq, as their users would. It takes PEER MODEL FOLDER WEIGHTS."""

import json
import sys
from pathlib import Path
from typing import Any

import torch


def scorer_of(peer: str, model: str, weights: str, device: str) -> Any:
    if peer == "piq":
        import piq
        from torchvision.io import decode_image

        def pixels(file: str) -> torch.Tensor:
            return decode_image(file, "RGB").to(device)[None] / 255

        return lambda image, reference: vars(piq)[model](pixels(image), pixels(reference))
    import pyiqa
    import safetensors.torch

    if model != "wadiqam":
        return pyiqa.create_metric(model, device=device)
    metric, tensors = (
        pyiqa.create_metric("wadiqam_nr", device=device, pretrained=False),
        safetensors.torch.load_file(weights),
    )
    metric.net.load_state_dict({name: tensors[str(i)] for i, name in enumerate(metric.net.state_dict())})
    metric.to(memory_format=torch.channels_last)
    return lambda image, _: metric(image)


if __name__ == "__main__":
    peer, model, folder, weights = sys.argv[1:]
    scorer = scorer_of(peer, model, weights, "cuda" if torch.cuda.is_available() else "cpu")
    with torch.inference_mode():
        for path in map(str, sorted(Path(folder).iterdir())):
            print(json.dumps({"path": path, "score": scorer(path, path).item()}), flush=True)
