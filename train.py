"""``python train.py ...`` is ``wesn train ...``."""

import sys

from wesn.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
