"""Turn the weights that deepIQA's or RankIQA's authors released into a saved model."""

import argparse
import os
import shlex
from pathlib import Path

from jiqa.support.errors import InputError

_WRITTEN = ("model.json", "model.safetensors")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "kind", choices=["deepiqa", "rankiqa"], metavar="deepiqa|rankiqa", help="whose weights they are"
    )
    parser.add_argument("file", type=Path, metavar="FILE", help="such as nr_live_weighted.model or FT_live.caffemodel")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where to write the saved model")
    renamed = parser.add_argument_group("for a file that has been renamed")
    renamed.add_argument(
        "--pooling", default="", choices=["weighted", "patchwise"], help="how a deepIQA model pools its patches"
    )
    renamed.add_argument(
        "--variant",
        default="",
        choices=["ft_live", "ft_tid2013", "rank_live", "rank_tid2013"],
        help="which of RankIQA's four models it is",
    )


def run(options: argparse.Namespace) -> int:
    if not options.file.is_file():
        raise InputError(f"{options.file}: no such file. Check the path.")
    if other := {"deepiqa": options.variant and "--variant", "rankiqa": options.pooling and "--pooling"}[options.kind]:
        raise InputError(f"{other} is not for {options.kind}. Leave it out.")
    if taken := [name for name in _WRITTEN if os.path.lexists(options.out / name)]:
        raise InputError(f"--out would overwrite {options.out / taken[0]}. Choose another --out, or move that away.")

    from jiqa.cli.process import tune_process
    from jiqa.reproduction.importing.deepiqa import read_deepiqa
    from jiqa.reproduction.importing.rankiqa import read_rankiqa
    from jiqa.scoring.hub import write_card
    from jiqa.scoring.saved_model import save_model

    tune_process()
    read = read_deepiqa if options.kind == "deepiqa" else read_rankiqa
    model = read(options.file, options.pooling or options.variant)
    save_model(model, options.out)
    write_card(model, options.out, f"Imported from {options.file.name}, in the layout of {options.kind}'s authors.", {})
    reference = " --ref original.png" * model.network().needs_reference
    print(f"Score an image with:\n  jiqa score photo.jpg{reference} --model {shlex.quote(str(options.out))}")
    return 0
