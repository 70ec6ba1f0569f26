"""The studies behind docs/results/antennas.md: `python benchmarks/antennas.py STUDY... --out DIR`.

Each has a folder of its own under DIR, and resumes if it is run again.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from studies import parsed, sweep

import afbm_torch as at
from afbm_torch.evaluation.damping import DampingSearch
from afbm_torch.evaluation.settings import Evaluation
from afbm_torch.receivers.known_channel import as_receiver

EP_ITERATIONS = 20
PAIR = (0.3, 0.3874)
"""The correlation that mimo-16qam-ep was trained on."""


class Row(NamedTuple):
    link: Callable[[], at.Link]
    snr_db: list[float]
    """Around a BER of 1e-3."""
    frames: int


def small(waveform: at.Waveform, correlation: str | tuple[float, float]) -> at.Link:
    channel = at.ChannelModel(max_delay=4, correlation=correlation)
    return at.Link(waveform, channel, "16qam", "time", users=4, rx_antennas=4)


EP_ROWS = {
    "afbm-low": Row(lambda: small(at.AFBM(32, 64, 64, 2), "low"), [11, 12, 13], 768),
    "afbm-correlated": Row(lambda: small(at.AFBM(32, 64, 64, 2), PAIR), [14.5, 15.5, 17], 768),
    "afdm-low": Row(lambda: small(at.AFDM(64), "low"), [12, 13, 14], 256),
    "afdm-correlated": Row(lambda: small(at.AFDM(64), PAIR), [24, 26, 28], 256),
}


def gabp(folder: Path, _: list[str]) -> None:
    """Against LMMSE, and classic GaBP of the same depth with its best damping at each SNR."""
    plan = {"snr_db": [11.5, 13, 16.5], "frames": 128, "tuning_frames": 48, "batch_size": 8}
    baselines = ["gabp_tuned", "lmmse", "mf_bound"]
    sweep(folder, "mimo-16qam", None, baselines=baselines, importance_sampling=False, **plan)


def floor(folder: Path, _: list[str]) -> None:
    plan = {"snr_db": [18, 24, 40], "frames": 512, "baselines": [], "importance_sampling": False}
    sweep(folder, "mimo-16qam", None, **plan)


def ep(folder: Path, names: list[str]) -> None:
    """Exact EP gets more iterations than ours has layers, and its best damping for the link."""
    for name, row in ((name, row) for name, row in EP_ROWS.items() if name in names):
        link, tuning = row.link(), Evaluation(tuning_frames=128, batch_size=64)

        def exact(damping: float) -> at.Receiver:
            return as_receiver(at.EP(EP_ITERATIONS, damping, "16qam"))

        damping = DampingSearch(exact, link, tuning, seed=0).walk(row.snr_db[1], start=0.3)
        print(f"Exact EP has {EP_ITERATIONS} iterations and the damping {damping:g}.")
        plain = at.load_detector("general-16qam-ep")
        plain.antenna_steps = 0
        plain.exact_up_to, plain.group_size = 0, 32
        plan = {"snr_db": row.snr_db, "frames": row.frames, "batch_size": 64, "baselines": ["ep"]}
        plan |= {"ep_iterations": EP_ITERATIONS, "ep_damping": damping}
        detectors = {"mimo": "mimo-16qam-ep", "general": plain}
        sweep(folder / name, detectors, {name: link}, importance_sampling=False, **plan)


STUDIES = {study.__name__: study for study in (gabp, floor, ep)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--cases", nargs="+", choices=EP_ROWS, default=EP_ROWS)
    parser.add_argument("--out", type=Path, default=Path("runs/antennas"))
    options = parsed(parser)
    for kind in (at.TrainingRangeWarning, at.LinkWarning):
        warnings.simplefilter("ignore", kind)
    for chosen in options.studies:
        STUDIES[chosen](options.out / chosen, options.cases)
