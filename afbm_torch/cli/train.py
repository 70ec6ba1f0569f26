"""afbm train"""

import shlex
import sys
from pathlib import Path

from afbm_torch import processes
from afbm_torch.cli.launch import launched
from afbm_torch.cli.options import LINK_FLAGS, SWEEP_FLAGS, Parser, output_folder
from afbm_torch.errors import require, when_interrupted
from afbm_torch.settings.config import build_config, read_config

_FLAGS = {"--detector": "detector.type", "--layers": "detector.layers", "--steps": "training.steps"}


def run(arguments: list[str]) -> None:
    parser = Parser("train")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the run's folder (default: a new one under runs/)"
    )
    parser.add_argument("--resume", action="store_true", help="go on with the run in --out")
    sections = ("link", "detector", "training", "evaluation", "trainer")
    options, layers = parser.parse_with_settings(
        arguments, _FLAGS | LINK_FLAGS | SWEEP_FLAGS, sections
    )
    require(options.out or not options.resume, "--resume needs the run's folder. Add --out DIR.")
    if options.resume and (options.out / "config.yaml").is_file():
        layers.insert(0, read_config(options.out / "config.yaml"))
    config = build_config(layers, options.allow_class)
    with launched(config.trainer, ["train", *arguments]):
        from afbm_torch.training.run import train  # Lightning takes seconds to load.

        folder = output_folder(options.out, "train")
        program = "python train.py" if sys.argv[0].endswith("train.py") else "afbm train"
        allow = "".join(f" --allow-class {name}" for name in options.allow_class if "." in name)
        with when_interrupted(
            f"Resume with: {program} --out {shlex.quote(str(folder))} --resume{allow}"
        ):
            results = train(config, folder, resume=options.resume, allowed=options.allow_class)
        processes.say(f"\n{results}\n\nThe detector, tables and figures are in {folder}")
