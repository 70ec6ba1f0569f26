"""afbm train"""

import sys
from dataclasses import asdict
from pathlib import Path

from afbm_torch import processes
from afbm_torch.cli.launch import launched
from afbm_torch.cli.options import LINK_FLAGS, SWEEP_FLAGS, Parser
from afbm_torch.errors import require, when_interrupted
from afbm_torch.experiments.evaluate import output_folder
from afbm_torch.io.text import shell_line
from afbm_torch.resources import shipped_files
from afbm_torch.settings.config import FILE_NAME, build_config, read_config
from afbm_torch.settings.layers import Layer, lookup, stacked
from afbm_torch.training.folder import require_run
from afbm_torch.training.start import layers_over_start

_FLAGS = {
    "--from": "training.start_from",
    "--detector": "detector.type",
    "--layers": "detector.layers",
    "--rounds": "detector.rounds",
    "--strong-edges": "detector.strong_edges",
    "--steps": "training.steps",
    "--training-seed": "training.seed",
    "--loss": "training.loss",
    "--optimizer": "training.optimizer.type",
}


def _suits_first_run(flags: Layer) -> bool:
    """Its settings are made for unfolded GaBP on the paper's link, at any depth and filter."""
    link, detector = flags.get("link") or {}, flags.get("detector") or {}
    waveform = link.get("waveform") or {}
    return (
        set(link) <= {"waveform"}
        and set(waveform) <= {"prototype"}
        and set(detector) <= {"layers", "strong_edges"}
        and not lookup(flags, "training", "learn_prototype")
    )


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
    if options.resume:
        require_run(options.out)
        if (options.out / FILE_NAME).is_file():
            layers.insert(0, read_config(options.out / FILE_NAME))
    if source := lookup(stacked(layers), "training", "start_from"):
        layers = layers_over_start(str(source), layers, options.allow_class)
    elif len(layers) == 1 and not options.resume and _suits_first_run(layers[0]):
        layers.insert(0, read_config(shipped_files("configs", ".yaml")["first-run"]))
        processes.say("Settings: the config first-run. --config default gives the plain defaults.")
    config = build_config(layers, options.allow_class)
    with launched(config.trainer, ["train", *arguments]):
        from afbm_torch.training.api import train  # Lightning takes seconds to load.

        folder, settings = output_folder(options.out, "train"), asdict(config.training)
        program = ["python", "train.py"] if sys.argv[0].endswith("train.py") else ["afbm", "train"]
        own = dict.fromkeys(name for name in options.allow_class if "." in name)
        again = [*program, "--out", str(folder), "--resume", *(f"--allow-class={n}" for n in own)]
        with when_interrupted(f"Resume with: {shell_line(again)}"):
            results = train(
                config.detector,
                config.named_links,
                out=folder,
                resume=options.resume,
                seed=config.seed,
                training_seed=settings.pop("seed"),
                evaluation=asdict(config.evaluation),
                trainer=asdict(config.trainer),
                classes=options.allow_class,
                **settings,
            )
        processes.say(f"\n{results}\n\nThe detector, tables and figures are in {folder}")
