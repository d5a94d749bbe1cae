"""Prepare a database under TFDS_DATA_DIR, so that its name alone is enough afterwards."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="a database, such as clive or live/realigned")
    parser.add_argument(
        "path",
        nargs="?",
        default="",
        metavar="PATH",
        help="its folder or archive; an open database downloads without it",
    )


def run(options: argparse.Namespace) -> int:
    from jiqa.datasets.databases import prepare

    name, _, path = options.name.partition(":")  # as the other commands spell it
    builder = prepare(name, options.path or path)
    counts = " and ".join(f"{split.num_examples:,} {name}" for name, split in sorted(builder.info.splits.items()))
    print(f"{name}: {counts} in {builder.data_dir}\nTerms: {builder.TERMS}")
    return 0
