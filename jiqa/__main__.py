"""python -m jiqa, for when the `jiqa` command is not on the path."""

import sys

from jiqa.cli import main

if __name__ == "__main__":
    sys.exit(main())
