"""Each entry's back-off, and its modulation and detector, chosen without the test frames."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from afbm_torch.detectors.ep.unfolded import UnfoldedEP
from afbm_torch.detectors.lmmse import LMMSE
from afbm_torch.errors import InputError
from afbm_torch.evaluation.metrics import wrong_bits
from afbm_torch.experiments.net_gain.links import TARGET_BLER, Entry
from afbm_torch.experiments.net_gain.stream import StreamLink, lengthened
from afbm_torch.link.frames import Frames
from afbm_torch.link.linearity import least_back_off
from afbm_torch.link.link import Link
from afbm_torch.storage.detector_file import load_detector

LAYERS, STEPS = 6, 4
_BACK_OFF_REPEATS = 8
# In a frame this long, the tails are too few to change the back-off.
_STREAM_SYMBOLS = 256
# A frame's threshold is sought above Shannon's for its power, down to a quarter of a decibel.
_SEARCHED_DB, _HALVINGS = 16.0, 6
# Of the frames. A slower detector must decode this many more, which is worth about 0.03 dB.
CLEAR_LEAD = 1 / 8


class BackOff(NamedTuple):
    input_db: float
    output_db: float
    standard_error_db: float
    aclr_db: float
    evm: float


class Choice(NamedTuple):
    modulation: str
    detector: str
    esn0_db: float
    """A rough E_s/N_0 for the target, from which the test starts."""


def back_off(entry: Entry, modulation: str) -> BackOff:
    return _back_off(entry._replace(speed_kmh=0), modulation)


@cache
def _back_off(entry: Entry, modulation: str) -> BackOff:
    link, repeats = entry.link(modulation), []
    if isinstance(link, StreamLink):
        link = lengthened(link, _STREAM_SYMBOLS)
    for seed in range(_BACK_OFF_REPEATS):
        found = least_back_off(link, seed=seed)
        if found is None:
            raise InputError(f"{entry.waveform} meets the ACLR at no back-off. Change its filter.")
        repeats.append([figure.item() for figure in found])
    input_db, output_db, aclr_db, evm = np.transpose(repeats)
    error = output_db.std(ddof=1) / math.sqrt(_BACK_OFF_REPEATS)
    return BackOff(round(input_db.mean(), 2), output_db.mean(), error, aclr_db.mean(), evm.mean())


def driven_link(entry: Entry, modulation: str) -> Link:
    return entry.link(modulation, float(back_off(entry, modulation).input_db))


def candidates(link: Link) -> dict[str, nn.Module]:
    """The detectors, from the fastest on. On one long block, exact LMMSE takes seconds a frame."""
    modulation = link.constellation.name
    found: dict[str, nn.Module] = {"unfolded_ep": UnfoldedEP(LAYERS, STEPS, modulation)}
    if link.waveform.window().count > 1:
        found["lmmse"] = LMMSE(modulation)
    shipped = "hermite-qpsk-ep" if modulation == "qpsk" else f"general-{modulation}-ep"
    return found | {shipped: load_detector(shipped)}


@torch.no_grad()
def best_choice(entry: Entry, validation_frames: int) -> Choice:
    """First the modulation, by its sum on the worse half of the frames under the first detector.

    Then the detector that decodes the most frames, each held at its own threshold.
    """
    trials = []
    for modulation in entry.modulations():
        link = driven_link(entry, modulation)
        frames = link.frames(range(validation_frames), stream="validation")
        thresholds = thresholds_db(link, frames, next(iter(candidates(link).values())))
        worse = thresholds.topk(len(thresholds) // 2).values.mean().item()
        trials.append((worse + back_off(entry, modulation).output_db, link, frames, thresholds))
    _, link, frames, thresholds = min(trials, key=lambda trial: trial[0])

    best, most = "", -math.inf
    for name, detector in candidates(link).items():
        decoded = 1 - _fails(detector, frames, thresholds).double().mean().item()
        if decoded > most + CLEAR_LEAD:
            best, most = name, decoded
    return Choice(link.constellation.name, best, thresholds.quantile(1 - TARGET_BLER).item())


def thresholds_db(link: Link, frames: Frames, detector: nn.Module) -> Tensor:
    """The E_s/N_0 from which each frame decodes, by bisection: [B]."""
    shannon = 2 ** (link.information_bits / link.waveform.size) - 1
    lowest, width = 10 * (shannon / frames.H.received_power).log10(), _SEARCHED_DB
    for _ in range(_HALVINGS):
        width /= 2
        lowest = lowest + width * _fails(detector, frames, lowest + width)
    return lowest + width / 2


def _fails(detector: nn.Module, frames: Frames, snr_db: Tensor) -> Tensor:
    y, noise_var = frames.observe(snr_db)
    return wrong_bits(detector(y, frames.H, noise_var), frames).any(1)
