"""Write a learned model as ONNX: uint8 [batch, height, width, 3] in, scores out."""

import argparse
import importlib.util
import re
from pathlib import Path

from jiqa.support import outputs
from jiqa.support.errors import InputError, printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", required=True, metavar="M", help="a shipped model, or a model or work directory")
    parser.add_argument("--out", required=True, type=Path, metavar="FILE", help="the ONNX file to write")
    parser.add_argument("--size", type=_size, metavar="HxW", help="fix the height and width; by default they are free")


def _size(text: str) -> tuple[int, int]:
    if not (sides := re.fullmatch(r"(\d{1,6})[xX](\d{1,6})", text)):
        raise argparse.ArgumentTypeError("write it as HEIGHTxWIDTH, such as 384x512")
    return int(sides[1]), int(sides[2])


def run(options: argparse.Namespace) -> int:
    if not importlib.util.find_spec("jax2onnx"):
        raise InputError('Export needs an extra. Run pip install ".[onnx]" in the checkout, or pip install jax2onnx.')
    if options.out.is_dir() or options.out.name in {"model.json", "model.safetensors"}:
        raise InputError(f"{options.out} is a folder, or a part of a model. Name a file, such as model.onnx.")
    outputs.require_free(options.out, outputs.ONNX_MODEL, "--out")

    from jiqa.cli.process import take_device_memory_as_needed
    from jiqa.scoring.export import to_onnx
    from jiqa.scoring.loading import load
    from jiqa.support.files import write_whole

    take_device_memory_as_needed()
    model = to_onnx(load(options.model), options.size)
    write_whole(options.out, model.SerializeToString())
    inputs = " and ".join(value.name for value in model.graph.input)
    height, width = options.size or ("height", "width")
    print(f"{printable(str(options.out))}: {inputs}, uint8 [batch, {height}, {width}, 3], to scores, float32 [batch]")
    return 0
