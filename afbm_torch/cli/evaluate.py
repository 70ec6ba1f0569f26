"""afbm evaluate"""

from pathlib import Path
from typing import Any

from torch import nn

from afbm_torch import processes
from afbm_torch.cli.detector_choice import add_strong_edges, with_strong_edges
from afbm_torch.cli.launch import launched
from afbm_torch.cli.options import DETECTOR_HELP, LINK_FLAGS, SWEEP_FLAGS, Parser
from afbm_torch.detectors.base import Detector
from afbm_torch.detectors.calling import approximation
from afbm_torch.errors import InputError, require, when_interrupted
from afbm_torch.experiments.evaluate import (
    load_detectors,
    output_folder,
    own_links,
    rivals,
    run_sweep,
)
from afbm_torch.experiments.over import swept_cases
from afbm_torch.io.text import shell_line
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Receiver
from afbm_torch.receivers.calling import is_receiver
from afbm_torch.settings.config import build_config, without_over
from afbm_torch.settings.grid import as_layer, with_change
from afbm_torch.settings.layers import Layer, lookup, over_stored, stacked
from afbm_torch.storage import record


def run(arguments: list[str]) -> None:
    parser = Parser("evaluate")
    parser.add_argument(
        "stored",
        nargs="*",
        metavar="DETECTOR",
        help=f"{DETECTOR_HELP}; without one, the baselines run alone",
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="the results' folder (default: a new one under runs/); a sweep in it is resumed, or "
        "added to",
    )
    parser.add_argument("--resume", action="store_true", help="insist that --out holds a sweep")
    add_strong_edges(parser)
    parser.add_over("link.channel.max_doppler 0 1 2")
    flags = {"--detector": "detector.type"} | SWEEP_FLAGS | LINK_FLAGS
    options, layers = parser.parse_with_settings(
        arguments, flags, ("link", "detector", "evaluation", "trainer")
    )
    require(options.out or not options.resume, "--resume needs the sweep's folder. Add --out DIR.")
    require(
        not options.resume or (options.out / record.FILE_NAME).is_file(),
        f"{options.out} holds no sweep to resume. Check the path, or start one without --resume.",
    )
    layers, over = without_over(layers)
    taken = rivals(lookup(stacked(layers), "evaluation", "baselines"))
    detectors, stored_links = load_detectors(options.stored, options.allow_class, taken)
    first = as_layer({key: values[0] for key, values in over.items() if key.startswith("link.")})
    base = over_stored(own_links(detectors, stored_links), [*layers, first])[0]
    given = list(layers)

    def links_alone(change: Layer) -> dict[str, Link]:
        flags = with_change(given[-1], {"link": change})
        return build_config([base, *given[:-1], flags], options.allow_class).named_links

    for_receiver = any(map(is_receiver, detectors.values()))
    try:
        config = build_config([base, *layers], options.allow_class, for_receiver)
    except InputError:  # The flags may need a swept key, as doppler_unit needs max_doppler.
        layers[-1] = with_change(layers[-1], first)
        config = build_config([base, *layers], options.allow_class, for_receiver)
    # A training config's detector is only a starting point, and must not pass for a trained one.
    untrained = isinstance(config.detector, Detector | Receiver) and any(
        True for _ in config.detector.parameters()
    )
    asked = not untrained and any(lookup(layer, "detector", "type") for layer in layers)
    if "detector" in layers[-1] or (asked and not detectors):
        extra: Any = (
            {f"{config.detector.label}_untrained": config.detector}
            if untrained
            else config.detector
        )
        detectors |= load_detectors(extra, (), taken=[*detectors, *taken])[0]
    require(
        detectors or options.strong_edges is None,
        "--strong-edges leaves the baselines exact. Name a detector, or add --detector gabp.",
    )
    detectors = {n: with_strong_edges(d, n, options.strong_edges) for n, d in detectors.items()}
    links = config.named_links
    cases = swept_cases(
        links, detectors, config.evaluation, over, options.out, options.allow_class, links_alone
    )
    with launched(config.trainer, ["evaluate", *arguments]):
        for part in (one for case in cases for one in (case.link, *case.detectors.values())):
            if isinstance(part, nn.Module):
                part.to(processes.device(config.trainer.accelerator))
        for description in dict.fromkeys(case.link.describe() for case in cases):
            processes.say(description)
        for name, detector in detectors.items():
            if note := approximation(detector):
                processes.say(f"{name} runs{note}")
        folder = output_folder(options.out, "evaluate")
        again = shell_line(
            ["afbm", "evaluate", *arguments, *([] if options.out else ["--out", str(folder)])]
        )
        with when_interrupted(f"Resume with: {again}"):
            results = run_sweep(cases, config.seed, folder, unswept=links)
        processes.say(f"\n{results}\n\nThe tables and figures are in {folder}")
