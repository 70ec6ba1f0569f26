"""The targets in a user's file of sent and received samples."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from afbm_torch.channels.scene import Scene
from afbm_torch.errors import require
from afbm_torch.evaluation.rows import Row
from afbm_torch.io.arrays import open_arrays, required_variable
from afbm_torch.io.frames import FrameFile, sample_file
from afbm_torch.io.stored_array import StoredArray
from afbm_torch.link.link import Link
from afbm_torch.reports.range_velocity import RangeVelocityMap
from afbm_torch.sensing.bound import cramer_rao
from afbm_torch.sensing.look import Look
from afbm_torch.sensing.radar import estimate_noise, find_paths
from afbm_torch.sensing.spans import searched_spans
from afbm_torch.tensors import power

_BATCH = 8


class Capture(NamedTuple):
    frames: int
    targets: list[Row]
    """The rows of targets.csv."""
    map: RangeVelocityMap
    at_edge: int
    """The targets that lie on the edge of the search, and so probably beyond it."""


@torch.no_grad()
def sense_file(
    path: Path, link: Link, r_name: str, sent_name: str, false_alarm: float, slots: int
) -> Capture:
    """The noise is estimated, as that of a recording is seldom known."""
    scene, spans = link.channel, searched_spans(link)
    assert isinstance(scene, Scene)
    rows, total, at_edge = [], torch.zeros(()), 0
    with open_arrays(path) as arrays:
        received, sent = (
            _frames(required_variable(path, arrays, name, f"Name it with {flag}."), link)
            for name, flag in ((r_name, "--r-name"), (sent_name, "--sent-name"))
        )
        require(
            sent.frames in (1, received.frames),
            f"{path} holds {received.frames} received frames and {sent.frames} sent ones. Save "
            "one sent frame for each, or one for all.",
        )
        for start in tqdm(range(0, received.frames, _BATCH), unit="batch", delay=2, leave=False):
            r, s = (_samples(file, start) for file in (received, sent))
            found = find_paths(link, r, s, None, false_alarm, slots=slots)
            noise_var = estimate_noise(link, r, s, found)
            least = cramer_rao(link, s, found, noise_var)
            snr = power(found.gains) * (power(s).sum(1) / noise_var)[:, None]
            for frame, slot in found.gains.nonzero().tolist():
                delay, doppler = (
                    float(found.delays[frame, slot]),
                    float(found.dopplers[frame, slot]),
                )
                gain, spread = complex(found.gains[frame, slot]), least.dopplers[frame, slot]
                at_edge += delay in spans.delays or doppler in spans.dopplers
                rows.append(
                    {
                        "frame": start + frame,
                        "range_m": scene.range_m(delay),
                        "range_deviation_m": scene.range_m(float(least.delays[frame, slot])),
                        "velocity_mps": scene.velocity_mps(doppler, link.waveform),
                        "velocity_deviation_mps": scene.velocity_mps(-float(spread), link.waveform),
                        "doppler_hz": scene.doppler_hz(doppler, link.waveform),
                        "gain_db": 20 * math.log10(abs(gain)),
                        "phase_degrees": float(np.angle(gain, deg=True)),
                        "echo_snr_db": 10 * math.log10(snr[frame, slot]),
                    }
                )
            look = Look(link, r, s)
            matched = look.correlate(look.observed)
            total = total + (matched.explained * power(r).sum(1)[:, None, None]).sum(0)
    ranges = scene.range_m(matched.delays).numpy()
    velocities = scene.velocity_mps(matched.dopplers, link.waveform).numpy()
    return Capture(
        received.frames, rows, RangeVelocityMap(ranges, velocities, total.numpy()), at_edge
    )


def _frames(array: StoredArray, link: Link) -> FrameFile:
    waveform = link.waveform
    require(
        waveform.samples in array.shape and sum(size > 1 for size in array.shape) <= 2,
        f"{array.name} in {array.path} is {list(array.shape)}, and a frame of {waveform.label} has "
        f"{waveform.samples} samples. Save complex [frames, {waveform.samples}] without prefixes, "
        "or describe your waveform with --waveform and --link.waveform.*.",
    )
    is_square = array.shape == (waveform.samples,) * 2
    require(not is_square, f"{array.name} is square, so its frames are unclear. Save one fewer.")
    return sample_file(array, None, None, None, (waveform.samples, waveform.size))


def _samples(file: FrameFile, start: int) -> Tensor:
    values = file.observations(start, min(start + _BATCH, file.frames))
    require(
        np.iscomplexobj(values),
        f"{file.y.name} in {file.y.path} is real. Save the complex baseband samples, I + jQ.",
    )
    return torch.tensor(values.astype(complex))
