"""The targets in a user's file of sent and received samples."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from afbm_torch.channels.propagation import Paths
from afbm_torch.channels.scene import Scene
from afbm_torch.errors import require
from afbm_torch.evaluation.rows import Row
from afbm_torch.io.frames import FrameFile, sample_file
from afbm_torch.io.stored_array import StoredArray
from afbm_torch.link.link import Link
from afbm_torch.reports.range_velocity import RangeVelocityMap
from afbm_torch.sensing import leftovers
from afbm_torch.sensing.bound import cramer_rao
from afbm_torch.sensing.look import Look
from afbm_torch.sensing.pulse import Pulse
from afbm_torch.sensing.radar import find_paths, unexplained
from afbm_torch.sensing.spans import searched_spans
from afbm_torch.tensors import power

_BATCH = 8
_FEWEST_SAMPLES = 64


class Samples(NamedTuple):
    received: FrameFile
    sent: FrameFile

    @classmethod
    def of(cls, r: StoredArray, sent: StoredArray, length: int, axis: str | None) -> "Samples":
        own = cls(_frames(r, length, axis), _frames(sent, length, axis))
        require(
            own.sent.frames in (1, own.received.frames),
            f"{r.path} holds {own.received.frames} received frames and {own.sent.frames} sent "
            "ones. Save one sent frame for each, or one for all.",
        )
        return own

    def pulse(self) -> Pulse:
        first = _read(self.sent, 0)[0]
        require(first.any(), f"The first frame of {self.sent.y.name} is all zeros. Remove it.")
        return Pulse(first / first.abs().max())


class Capture(NamedTuple):
    targets: list[Row]
    """The rows of targets.csv."""
    map: RangeVelocityMap
    unexplained_db: float
    """The share of r's energy that no target explains."""
    concerns: list[str]


def frame_length(r: StoredArray, axis: str | None, usual: int) -> int:
    """The longer axis, where the other is too short to be a frame, or it has the `usual` length."""
    sizes = [size for size in r.shape if size > 1] or [1]
    if axis:
        return sizes[-1 if axis == "first" else 0]
    require(
        len(sizes) != 2 or min(sizes) < _FEWEST_SAMPLES or usual in sizes,
        f"{r.name} is {list(r.shape)}, so either axis may count the frames. Say which with "
        "--frames-axis first or --frames-axis last.",
    )
    length = usual if usual in sizes else max(sizes)
    require(length >= _FEWEST_SAMPLES, f"A frame needs {_FEWEST_SAMPLES} samples or more.")
    return length


@torch.no_grad()
def sense_samples(samples: Samples, link: Link, false_alarm: float, slots: int) -> Capture:
    """The noise is estimated, as that of a recording is seldom known."""
    scene = link.channel
    assert isinstance(scene, Scene)
    rows, total, energies = [], torch.zeros(()), np.zeros(2)
    concerns: dict[str, str] = {}
    for start in tqdm(
        range(0, samples.received.frames, _BATCH), unit="batch", delay=2, leave=False
    ):
        r, sent = (_read(file, start) for file in samples)
        found = find_paths(link, r, sent, None, false_alarm, slots=slots)
        residual, noise_var = unexplained(link, r, sent, found)
        energies += float(power(residual).sum()), float(power(r).sum())
        rows += _rows(link, scene, found, sent, noise_var, start)
        concerns |= _of_targets(link, found)
        if start == 0:
            concerns |= _of_residual(link, scene, residual[0], sent[0])
        look = Look(link, r, sent)
        matched = look.correlate(look.observed)
        total = total + (matched.explained * power(r).sum(1)[:, None, None]).sum(0)
    ranges = scene.range_m(matched.delays).numpy()
    velocities = scene.velocity_mps(matched.dopplers, link.waveform).numpy()
    share = 10 * math.log10(max(energies[0] / energies[1], 1e-30)) if energies[1] else 0.0
    return Capture(
        rows, RangeVelocityMap(ranges, velocities, total.numpy()), share, [*concerns.values()]
    )


def _rows(
    link: Link, scene: Scene, found: Paths, sent: Tensor, noise_var: Tensor, start: int
) -> list[Row]:
    least, waveform = cramer_rao(link, sent, found, noise_var), link.waveform
    columns = {
        "range_m": scene.range_m(found.delays),
        "range_deviation_m": scene.range_m(least.delays),
        "velocity_mps": scene.velocity_mps(found.dopplers, waveform),
        "velocity_deviation_mps": scene.velocity_mps(least.dopplers, waveform).abs(),
        "doppler_hz": scene.doppler_hz(found.dopplers, waveform),
        "gain_db": 10 * power(found.gains).log10(),
        "phase_degrees": found.gains.angle().rad2deg(),
        "echo_snr_db": 10
        * (power(found.gains) * (power(sent).sum(1) / noise_var)[:, None]).log10(),
    }
    return [
        {"frame": start + frame} | {name: float(one[frame, slot]) for name, one in columns.items()}
        for frame, slot in found.gains.nonzero().tolist()
    ]


def _of_targets(link: Link, found: Paths) -> Mapping[str, str]:
    concerns, spans = {}, searched_spans(link)
    places = zip(
        found.delays[found.gains != 0].tolist(),
        found.dopplers[found.gains != 0].tolist(),
        strict=True,
    )
    if any(delay in spans.delays or doppler in spans.dopplers for delay, doppler in places):
        concerns["beyond"] = (
            "A target lies on the edge of the search, so a strong echo may lie beyond it. That "
            "hides weak targets and causes false ones. Raise --max-range or --max-speed."
        )
    if found.gains[:, -1].any():
        concerns["slots"] = (
            f"A frame fills all {found.gains.shape[1]} slots, and may hold more. Raise --slots."
        )
    return concerns


def _of_residual(link: Link, scene: Scene, residual: Tensor, sent: Tensor) -> Mapping[str, str]:
    if leftovers.has_dc_offset(residual):
        return {
            "dc": "The received samples have a DC offset, which hides weak targets. Subtract it."
        }
    if (echo := leftovers.strongest_echo(residual, sent)) is None:
        return {}
    place = (
        scene.range_m(float(echo.delays)),
        scene.velocity_mps(float(echo.dopplers), link.waveform),
    )
    return {
        "beyond": f"An echo near {place[0]:,.0f} m and {place[1]:+,.0f} m/s is unexplained. It "
        "hides weak targets and can cause false ones. Raise --max-range or --max-speed to hold it."
    }


def _frames(array: StoredArray, length: int, axis: str | None) -> FrameFile:
    array = array.as_complex()
    require(
        length in array.shape and sum(size > 1 for size in array.shape) <= 2,
        f"{array.name} in {array.path} is {list(array.shape)}, and a frame has {length} samples. "
        f"Save r and sent as [frames, {length}], without prefixes.",
    )
    return sample_file(array, None, None, axis, (length, 1))


def _read(file: FrameFile, start: int) -> Tensor:
    values = file.observations(start, min(start + _BATCH, file.frames))
    is_finite = np.isfinite(values).all(1)
    require(
        is_finite.all(),
        f"{file.y.name} holds NaN or infinity in frame {start + is_finite.argmin()}, counted from "
        "0. Remove that frame.",
    )
    return torch.tensor(values.astype(complex))
