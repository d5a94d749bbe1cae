"""python -m jiqa.train --config configs/rankiqa.py[:PRESET] [--workdir DIR] [--config.KEY=VALUE ...]"""

import sys

from jiqa.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
