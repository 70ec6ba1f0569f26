"""The DETECTOR argument of `detect` and `export`: a stored detector, or a baseline by name."""

import argparse

from torch import nn

from afbm_torch.arguments import all_parameters
from afbm_torch.cli.options import DETECTOR_HELP, Parser, flag_value
from afbm_torch.detectors.gabp.scheduled import ScheduledGaBP
from afbm_torch.errors import InputError, require, require_integer
from afbm_torch.evaluation.baselines import BASELINES
from afbm_torch.modulation import Modulation, constellation, stated_modulation
from afbm_torch.settings.components import DETECTORS, build_detector
from afbm_torch.storage.detector_file import read_detector_file

_BASELINES = [name for name in BASELINES if name in DETECTORS]
_ITERATIVE = [name for name in _BASELINES if "iterations" in all_parameters(DETECTORS[name])]


def add_detector_options(parser: Parser, allow_class: bool = True) -> None:
    named = ", ".join(_BASELINES)
    parser.add_argument("detector", metavar="DETECTOR", help=f"{DETECTOR_HELP}; or {named}")
    parser.add_argument(
        "--modulation",
        help="of a baseline or general-joint: a name (default: qpsk), or points as in a config",
    )
    parser.add_argument("--iterations", type=int, help="of an iterative baseline")
    parser.add_argument("--damping", type=float, help="of an iterative baseline")
    add_strong_edges(parser)
    parser.add_argument(
        "--antennas",
        type=int,
        help="those that share the rows of H, one after another (default: as in training)",
    )
    if allow_class:
        parser.add_allow_class()


def add_strong_edges(parser: Parser) -> None:
    parser.add_argument(
        "--strong-edges", type=int, metavar="K", help="run DETECTOR, a GaBP, on K edges per column"
    )


def set_strong_edges(detector: object, name: str, count: int | None) -> None:
    if count is None:
        return
    if not isinstance(detector, ScheduledGaBP):
        raise InputError(f"--strong-edges applies only to GaBP, which {name} is not. Remove it.")
    detector.strong_edges = count


def chosen_detector(
    options: argparse.Namespace, default_modulation: Modulation = "qpsk"
) -> nn.Module:
    given = {k: v for k in ("iterations", "damping") if (v := getattr(options, k)) is not None}
    asked = options.modulation and flag_value("modulation", options.modulation)
    modulation = constellation(asked or default_modulation).modulation
    require_integer("--antennas", 1 if options.antennas is None else options.antennas)
    iterative = options.detector.lower() in _ITERATIVE
    require(
        iterative or not given,
        f"--iterations and --damping apply only to {', '.join(_ITERATIVE)}. Remove them.",
    )
    if options.detector.lower() in _BASELINES:
        detector = build_detector({"type": options.detector} | given, modulation, ())
    else:
        detector = read_detector_file(options.detector).build(options.allow_class)
    own = stated_modulation(detector) or modulation
    require(
        options.modulation is None or own == modulation,
        f"{options.detector} detects {own}, not {modulation}. Remove --modulation.",
    )
    set_strong_edges(detector, options.detector, options.strong_edges)
    return detector
