"""The earlier receivers in docs/results/receivers.md: `python benchmarks/receivers.py STUDY...`.

Each has a folder of its own under DIR, and resumes if it is run again. `figure` draws the others.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from general import is_clearly_worse
from receiver_links import ROWS, SPARSE
from studies import NO_TEST, parsed, resuming, sweep
from torch.nn.functional import softplus

import afbm_torch as at
from afbm_torch.cli import main as afbm
from afbm_torch.io.tables import write_csv
from afbm_torch.reports.curves import chart
from afbm_torch.reports.drawing import draw
from afbm_torch.reports.figures import save_figure

TDL = "hermite-qpsk-joint-tdl"
CASES = [f"{row}-qpsk" for row in ROWS] + [f"{row}-16qam" for row in (*SPARSE, "tdl-c")]
"""A link and a modulation."""
LEARNING = ("fractional-qpsk", "tdl-c-qpsk")
DRAWN = {
    "fractional-qpsk": "3 fractional paths, QPSK",
    "offsets-16qam": "With offsets, 16-QAM",
    "tdl-c-qpsk": "TDL-C, QPSK",
}
SUITE_FRAMES = 48


def symbol_errors(estimate: at.Estimate, frames: at.Frames) -> torch.Tensor:
    return ((estimate.llr > 0) != frames.bits).any(2).float().mean(1)


def compared(folder: Path, case: str, receivers: Any = None, **plan: Any) -> None:
    """By default the general receiver against exact EP, around a BER of 1e-3."""
    name, _, modulation = case.rpartition("-")
    row = ROWS[name]
    usual = {"snr_db": row.snrs(modulation), "frames": row.frames, "baselines": ["true_channel"]}
    usual |= {"estimate_noise": row.estimate_noise, "importance_sampling": row.importance_sampling}
    receivers = {"general": f"general-{modulation}-joint"} | (receivers or {})
    sweep(folder, receivers, {case: row.link(modulation)}, **usual | plan)


def loss(folder: Path, case: str) -> None:
    metrics = {"ser": symbol_errors} if case.startswith("afdm-128") else None
    compared(folder / case, case, metrics=metrics)


def floor(folder: Path, case: str) -> None:
    """10 dB beyond a BER of 1e-3, on the paper's waveform with three paths."""
    name, _, modulation = case.rpartition("-")
    if name in SPARSE:
        snr_db = [ROWS[name].snrs(modulation)[0] + 12]
        compared(folder / case, case, snr_db=snr_db, frames=384, baselines=[])


def learning(folder: Path, case: str) -> None:
    """Against one value of each control for the mixture, and those values tuned on for the link.

    Both keep learned detectors. They train by the general receiver's recipe, for fewer steps.
    """
    if case not in LEARNING:
        return
    mixture, own, row = folder / "mixture", folder / f"{case}-run", ROWS[case.rpartition("-")[0]]
    flags = ["--detector.constant", "true", "--steps", 144, "--training.learning_rate", 0.08]
    flags += ["--training.learning_rate_half_life", 40, "--training.validation_frames", 16]
    flags += [*NO_TEST, "--out", mixture, *resuming(mixture)]
    if afbm(["train", "--config", "general-qpsk-joint", *map(str, flags)]):
        raise SystemExit(1)
    plan = {"steps": 48, "frames_per_turn": 8, "unknown_noise": 0, "gradient_clip": 0.02}
    plan |= {"learning_rate": 0.04, "learning_rate_half_life": 20, "validation_frames": 16}
    plan |= {"snr_db": [row.snr_db[0] - 2, row.snr_db[-1] + 2], "show_untrained": False}
    plan |= {"importance_sampling": row.importance_sampling}
    test = {"snr_db": [16], "frames": 16, "baselines": []}
    at.train(mixture, row.link(), out=own, resume=bool(resuming(own)), evaluation=test, **plan)
    others: dict[str, Path | str] = {"mixture": mixture, "link": own}
    if case == "tdl-c-qpsk":
        others["fine_tuned"] = TDL
    snr_db = [*row.snr_db, row.snr_db[-1] + 3]  # The constants reach 1e-3 later.
    compared(folder / case, case, others, snr_db=snr_db, baselines=[])


@torch.no_grad()
def scores(receiver: at.Receiver, case: str, code_rate: float | None, path: Path) -> np.ndarray:
    """[BER and cross-entropy, frames] at the link's higher SNR, which are kept at `path`."""
    if not path.exists():
        name, _, modulation = case.rpartition("-")
        row = ROWS[name]
        link = row.link(
            modulation, **{"code_rate": code_rate, "decoder_iterations": 80} if code_rate else {}
        )
        frames = link.frames(range(SUITE_FRAMES), seed=2)
        r, noise_var = frames.receive(row.snrs(modulation)[-1])
        llr = receiver(r, None if row.estimate_noise else noise_var, link=link).llr
        wrongness = (llr * (1 - 2.0 * frames.bits)).flatten(1)
        path.parent.mkdir(parents=True, exist_ok=True)
        errors = (wrongness > 0) + (wrongness == 0) / 2
        np.save(path, torch.stack([errors.mean(1), softplus(wrongness).mean(1)]))
    return np.load(path)


def suite(folder: Path, names: list[str]) -> None:
    """Shipped receivers against an untrained one, on every link and the same frames."""
    for name in names:
        receiver, worse = at.load_receiver(name), []
        untrained = at.JointReceiver(modulation=receiver.modulation)
        rate = 0.5 if receiver.decoder_iterations else None
        for row in ROWS:
            case = f"{row}-{receiver.modulation}"
            own = scores(receiver, case, rate, folder / name / f"{case}.npy")
            other = scores(untrained, case, rate, folder / f"untrained-{rate}" / f"{case}.npy")
            worse += [row] * any(map(is_clearly_worse, own, other))
            print(f"  {case}: BER and entropy {own.mean(1)}, untrained {other.mean(1)}")
        print(f"{name} is clearly worse on: {', '.join(worse) or 'no link'}", flush=True)


def figure(out: Path) -> None:
    folders = [out / study / case for case in DRAWN for study in ("loss", "floor")]
    rows = [row for one in folders if one.exists() for row in at.load_results(one).rows]
    write_csv(out / "receivers.csv", rows, digits=4)
    shown = [row | {"waveform": DRAWN[row["waveform"]], "detector": row["kind"]} for row in rows]
    save_figure(draw(chart(shown, "snr_db", ["waveform"])), out / "receivers")


STUDIES: dict[str, Callable[[Path, str], None]] = {
    study.__name__: study for study in (loss, floor, learning)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=[*STUDIES, "suite", "figure"])
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    shipped = ["general-qpsk-joint", "general-16qam-joint", "hermite-qpsk-joint", TDL]
    shipped += ["hermite-qpsk-coded-no-feedback", "hermite-qpsk-coded"]
    parser.add_argument("--receivers", nargs="+", default=shipped, help="for the suite")
    parser.add_argument("--out", type=Path, default=Path("runs/receivers"))
    options = parsed(parser)
    warnings.simplefilter("ignore", at.TrainingRangeWarning)
    for chosen in (one for one in options.studies if one in STUDIES):
        for one in options.cases:
            STUDIES[chosen](options.out / chosen, one)
    if "suite" in options.studies:
        suite(options.out / "suite", options.receivers)
    if "figure" in options.studies:
        figure(options.out)
