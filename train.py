"""Train, test and store a detector. `python train.py --help` lists the options."""

import sys

from afbm_torch.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
