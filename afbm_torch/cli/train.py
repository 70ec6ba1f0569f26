"""afbm train"""

import shutil
import sys
import textwrap
from collections.abc import Callable
from functools import partial
from pathlib import Path

from torch import nn

from afbm_torch import processes
from afbm_torch.cli.launch import launched
from afbm_torch.cli.options import LINK_FLAGS, SWEEP_FLAGS, Parser
from afbm_torch.detectors.calling import approximation
from afbm_torch.errors import require, when_interrupted
from afbm_torch.evaluation.settings import Evaluation
from afbm_torch.experiments.evaluate import output_folder
from afbm_torch.experiments.over import with_earlier
from afbm_torch.io.atomic import write_text
from afbm_torch.io.text import shell_line
from afbm_torch.link.link import Link
from afbm_torch.reports.conclusion import conclusion
from afbm_torch.reports.printing import brief_text
from afbm_torch.reports.results import Results
from afbm_torch.settings.building import build
from afbm_torch.settings.classes import Allowed
from afbm_torch.settings.config import FILE_NAME, OVER_FLAGS, read_config, stacked, without_over
from afbm_torch.settings.layers import Layer
from afbm_torch.settings.sweep_points import Over, alone_or_over, with_change
from afbm_torch.settings.trainer import Trainer
from afbm_torch.training.folder import require_run
from afbm_torch.training.settings import RunSettings, defaults_for
from afbm_torch.training.start import configured_run

_WIDTH, _REPORT = 100, "results.txt"
_MORE_FRAMES, _MORE_DB = 4, 6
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


def run(arguments: list[str]) -> None:
    parser = Parser("train")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the run's folder (default: a new one under runs/)"
    )
    parser.add_argument("--resume", action="store_true", help="go on with the run in --out")
    parser.add_over("detector.layers 3 5 8")
    sections = ("link", "detector", "training", "evaluation", "trainer")
    options, layers = parser.parse_with_settings(
        arguments, _FLAGS | LINK_FLAGS | SWEEP_FLAGS, sections
    )
    require(options.out or not options.resume, "--resume needs the run's folder. Add --out DIR.")
    flags = _flags(layers[:-1], without_over(layers)[0][-1])
    layers, over = without_over(layers)
    if options.resume:
        require_run(options.out)
        if (options.out / FILE_NAME).is_file():
            written = read_config(options.out / FILE_NAME)
            (stored,), earlier = without_over([written])
            flags = _flags([written], flags)
            layers, over = [stored, *layers], over or earlier
            if earlier:
                layers.append(_earlier_tests(layers, options.out))
    allowed = options.allow_class
    single = None if over else configured_run(layers, allowed)
    trainer = build(Trainer, stacked(layers).get("trainer"), "trainer")
    with launched(trainer, ["train", *arguments]):
        folder = output_folder(options.out, "train")
        own = dict.fromkeys(name for name in allowed if "." in name)
        again = [
            *_program(),
            "--out",
            str(folder),
            "--resume",
            *(f"--allow-class={n}" for n in own),
        ]
        with when_interrupted(f"Resume with: {shell_line(again)}"):
            if single:
                results = _train(*single, allowed, folder, options.resume)
            else:
                results = _train_each(stacked(layers), flags, over, allowed, folder, options.resume)
        if single:
            processes.from_first(lambda: write_text(folder / _REPORT, f"{results}\n"))
            processes.say(_closing(results, single[0], folder, again))
        else:
            processes.say(f"\n{results}\n\nThe runs, tables and figures are in {folder}")


def _program() -> list[str]:
    """The command as it can be typed again. `make train` activates no environment."""
    if not sys.argv[0].endswith("train.py"):
        return ["afbm", "train"]
    is_on_path = Path(shutil.which("python") or "").parent == Path(sys.executable).parent
    return ["python" if is_on_path else sys.executable, sys.argv[0]]


def _closing(results: Results, detector: nn.Module, folder: Path, resume: list[str]) -> str:
    sentences = textwrap.fill(conclusion(results, approximation(detector)), _WIDTH)
    step, flags = _next_test(results)
    return (
        f"\n{brief_text(results.rows, results.summary, results.gains)}\n\n{sentences}\n\n"
        f"The detector, tables and figures are in {folder}. Its {_REPORT} has the error rates."
        f"\nNext, {step}:\n  {shell_line([*resume, *flags])}"
    )


def _next_test(results: Results) -> tuple[str, list[str]]:
    """More frames cannot help a curve that stays on one side of the target."""
    first, target = results.summary[0]["detector"], results.target
    own = [row for row in results.rows if row["detector"] == first]
    own = [row for row in own if row.get(target.metric) is not None]
    snrs, rates = sorted({row["snr_db"] for row in own}), [row[target.metric] for row in own]
    if min(rates) >= target.rate:
        return "add a higher SNR", ["--snr", *(f"{x:g}" for x in [*snrs, snrs[-1] + _MORE_DB])]
    if max(rates) < target.rate:
        return "add a lower SNR", ["--snr", *(f"{x:g}" for x in [snrs[0] - _MORE_DB, *snrs])]
    frames = _MORE_FRAMES * max(row["frames"] for row in results.rows)
    return "narrow the intervals by testing on more frames", ["--frames", str(frames)]


def _train(
    detector: nn.Module,
    links: dict[str, Link],
    settings: RunSettings,
    allowed: Allowed,
    folder: Path,
    resume: bool,
) -> Results:
    from afbm_torch.training.api import train  # Lightning takes seconds to load.

    return train(detector, links, out=folder, resume=resume, classes=allowed, **vars(settings))


def _train_each(
    settings: Layer, flags: Layer, over: Over, allowed: Allowed, folder: Path, resume: bool
) -> Results:
    from afbm_torch.training.over import train_each

    def prepare(change: Layer) -> Callable[[Path, bool], Results]:
        alone, laid_over = ([settings, top] for top in (with_change(flags, change), change))
        ways = (partial(configured_run, layers, allowed) for layers in (alone, laid_over))
        return partial(_train, *alone_or_over(*ways), allowed)

    settings = stacked([settings, {"training": {"defaults_for": defaults_for(settings)}}])
    stored: Layer = settings | {OVER_FLAGS: flags}
    return train_each(prepare, stored, over, folder, resume)


def _flags(configs: list[Layer], given: Layer) -> Layer:
    """The flags that a swept value could void: those `given`, and those of a stored sweep."""
    earlier = configs[-1].get(OVER_FLAGS) if configs else None
    own: Layer = {key: given[key] for key in ("link", "detector", "training") if key in given}
    return with_change(earlier if isinstance(earlier, dict) else {}, own)


def _earlier_tests(layers: list[Layer], folder: Path) -> Layer:
    """A layer that keeps the SNRs and baselines of the runs in `folder` beside any new ones."""
    given = stacked(layers).get("evaluation")
    for path in sorted(folder.glob(f"*/{FILE_NAME}"))[:1]:
        earlier = read_config(path)["evaluation"]
        both = with_earlier(build(Evaluation, earlier | (given or {}), "evaluation"), earlier)
        grown = {"snr_db": both.snr_db, "baselines": both.baselines}
        return {"evaluation": {key: grown[key] for key in grown.keys() & (given or {})}}
    return {}
