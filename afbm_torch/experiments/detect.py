"""Running a receiver on a user's frames."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from afbm_torch.errors import InputError, require
from afbm_torch.evaluation.conventions import nearest_llrs, relabelled
from afbm_torch.evaluation.plausibility import Findings, require_complex_model
from afbm_torch.io.frames import FrameFile
from afbm_torch.link.link import Link
from afbm_torch.link.mimo import LinkOperator
from afbm_torch.modulation import Constellation, constellation, stated_modulation, with_bits
from afbm_torch.operators.base import DenseOperator
from afbm_torch.receivers.base import Estimate, Observation, Receiver
from afbm_torch.receivers.known_channel import unwrapped
from afbm_torch.settings.budget import largest_batch

_CPU_BATCH, _GPU_BATCH = 8, 128
Outputs = dict[str, np.ndarray]


@dataclass(frozen=True)
class Conventions:
    """What a file's numbers mean."""

    labels: str = "3gpp"
    symbol_energy: float = 1.0
    noise_is_snr: bool = False
    """Whether the file's noise is E_s/N_0 in dB."""
    sent_symbols: bool = False
    """Whether it holds the sent symbols in place of their bits."""


class _Batch(NamedTuple):
    start: int
    stop: int
    given: Observation
    scale: np.ndarray
    """[B] or [1]: the factor by which the file's amplitudes have been multiplied."""


def batch_size(asked: int | None, device: torch.device, require_room: Callable[[int], None]) -> int:
    size = asked or largest_batch(require_room, _CPU_BATCH if device.type == "cpu" else _GPU_BATCH)
    require_room(size)
    return size


@torch.no_grad()
def detect_file(
    receiver: Receiver,
    link: Link | None,
    file: FrameFile,
    conventions: Conventions,
    size: int,
    findings: Findings,
    device: torch.device,
) -> Iterator[Outputs]:
    """What is written of each batch of `size` frames. What they show goes to `findings`.

    A file of samples needs its `link`, and a file with H has none.
    """
    stated = link.constellation if link else stated_modulation(unwrapped(receiver))
    for batch in _batches(link, file, conventions, size, device):
        try:
            (estimate,) = receiver.estimates_from(batch.given)
            _require_usable(estimate, batch.given)
        except InputError as error:
            where = f"{file.y.path}, frames {batch.start + 1} to {batch.stop}"
            raise InputError(f"{where}: {error}") from error
        points = constellation(stated) if stated else with_bits(estimate.llr.shape[2])
        _note_fit(estimate, points, batch, findings)
        outputs = _decisions(estimate.llr.cpu(), points, file, batch, conventions, findings)
        outputs |= common_outputs(receiver, link, estimate, findings)
        yield outputs | _channel_outputs(estimate, batch.scale, conventions)


def common_outputs(
    receiver: Receiver, link: Link | None, estimate: Estimate, findings: Findings
) -> Outputs:
    """Any decoded bits and flags, which go to `findings` too."""
    outputs = {}
    if link and link.code:
        decoded = link.code.decode_and_check(estimate.llr, estimate.spent, estimate.feedback)
        outputs["information"] = (decoded.llr > 0).numpy(force=True)
        outputs["parity_ok"] = decoded.parity_ok.numpy(force=True)
        findings.parity_ok += _by_frame(decoded.parity_ok).all(1).tolist()
    if estimate.failed is not None:
        outputs["failed"] = estimate.failed.numpy(force=True)
        findings.failed += _by_frame(estimate.failed).any(1).tolist()
    return outputs


def path_outputs(
    estimate: Estimate,
    scale: np.ndarray,
    delay: np.ndarray | float = 0,
    doppler: np.ndarray | float = 0,
) -> Outputs:
    """The gains over `scale` [B], with the delays and Dopplers relative to those given, [B]."""
    if estimate.paths is None:
        return {}
    gains, delays, dopplers = (field.numpy(force=True) for field in estimate.paths)
    is_used = (gains != 0).reshape(*delays.shape, -1).any(-1)
    return {
        "path_gains": (gains.T / scale).T.astype(np.complex64),
        "path_delays": np.where(is_used, (delays.T - delay).T, 0),
        "path_dopplers": np.where(is_used, (dopplers.T - doppler).T, 0),
    }


def _batches(
    link: Link | None, file: FrameFile, conventions: Conventions, size: int, device: torch.device
) -> Iterator[_Batch]:
    """A power of two brings doubles of any scale into float32's range, and rounds nothing."""
    noise, matrices = _stated_noise(file, conventions), None
    for start in tqdm(range(0, file.frames, size), unit="batch", delay=2, leave=False):
        stop = min(start + size, file.frames)
        signal = file.observations(start, stop)
        if file.H is None:
            scale = np.ldexp(1.0, -_exponents(signal))
        elif start == 0 or not file.has_one_channel:
            channels = file.channels(start, stop)
            exponents = _exponents(channels)
            scale = np.ldexp(1.0, -exponents * (np.abs(exponents) > 20))
            factor = (scale * np.sqrt(conventions.symbol_energy))[:, None, None]
            matrices = _single(channels * factor if (factor != 1).any() else channels).to(device)
            if start == 0:
                require_complex_model(signal, channels, str(file.y.path))
        H = None if matrices is None else matrices.expand(stop - start, -1, -1)
        noise_var = None
        if noise is not None:
            noise_var = torch.tensor((noise[start:stop].T * scale * scale).T).float().to(device)
        axes = link.antennas.axis(link.antennas.rx) if link else ()
        scaled = _single(signal * scale[:, None]).to(device).unflatten(1, (*axes, -1))
        given = Observation(scaled, noise_var, link, H)
        yield _Batch(start, stop, given, scale)


def _stated_noise(file: FrameFile, conventions: Conventions) -> np.ndarray | None:
    """Each frame's σ², or each of its antennas', unless it is to be estimated."""
    noise = None if file.noise_var is None else file.noise()
    if noise is None or not conventions.noise_is_snr:
        return noise
    require((np.abs(noise) < 1000).all(), "An SNR must be a finite number of dB. Check it.")
    return conventions.symbol_energy * 10 ** (-noise / 10)


def _require_usable(estimate: Estimate, given: Observation) -> None:
    require(
        not estimate.llr.isnan().any(),
        "The detector gave NaN LLRs. Check the scale of the noise, and any stage that you changed.",
    )
    require(
        given.H is not None or isinstance(estimate.channel, LinkOperator),
        "`detect` writes taps, so the receiver must make its channel with known.channel.",
    )


def _note_fit(estimate: Estimate, points: Constellation, batch: _Batch, findings: Findings) -> None:
    """How well the decisions, sent through the channel, explain the signal."""
    given, scale = batch.given, batch.scale
    H = DenseOperator(given.H) if isinstance(given.H, Tensor) else estimate.channel
    sent = points.map(estimate.llr > 0)
    locked = slice(None) if estimate.failed is None else ~_by_frame(estimate.failed).any(1)
    if given.link and given.link.pilot:
        sent = given.link.pilot(sent)
        findings.add_doubt(estimate.llr[locked])
    antennas = given.link.antennas.rx if given.link else findings.antennas
    noise = estimate.noise_var.reshape(len(sent), -1)
    level = noise.mean(1)
    energies = H.column_energy.mean(1) / antennas, level
    findings.add_energies(*(values.numpy(force=True) / scale / scale for values in energies))
    whitening = (level[:, None] / noise).sqrt().nan_to_num(1, posinf=1)
    whitening = whitening.repeat_interleave(H.shape[1] // noise.shape[1], 1)
    y, explained = (whitening * one for one in (given.signal.flatten(1), H.apply(sent)))
    findings.add_fit(*(values[locked].cpu() for values in (y, explained, level)))


def _decisions(
    llr: Tensor,
    points: Constellation,
    file: FrameFile,
    batch: _Batch,
    conventions: Conventions,
    findings: Findings,
) -> Outputs:
    """The LLRs and bits in the file's labels. Any errors go to `findings`."""
    start, stop = batch.start, batch.stop
    require(
        points.is_square or conventions.labels == "3gpp",
        f"--labels applies only to square QAM, which {points} is not. Remove it, and give your "
        "points in the order of their labels as --modulation.",
    )
    if file.bits is not None and conventions.sent_symbols:
        symbols = file.sent_symbols(start, stop) / np.sqrt(conventions.symbol_energy)
        ideal = nearest_llrs(symbols, points, file.bits.name)
        findings.add_errors(llr.numpy(), relabelled(ideal, conventions.labels) > 0, False)
    elif file.bits is not None:
        findings.add_errors(llr.numpy(), file.sent_bits(start, stop, points.bits), points.is_square)
    labelled = relabelled(llr.numpy(), conventions.labels)
    return {"llr": labelled, "bits": labelled > 0}


def _channel_outputs(estimate: Estimate, scale: np.ndarray, conventions: Conventions) -> Outputs:
    """What has been estimated, on the file's scale."""
    if estimate.channel is None:
        return {}
    taps, factor = estimate.channel.taps, scale * conventions.symbol_energy**0.5
    return path_outputs(estimate, factor) | {
        "taps": (taps.gains.numpy(force=True).T / factor).T.astype(np.complex64),
        "lags": taps.lags.flatten(0, -2)[:1].expand(len(taps.lags), -1).double().numpy(force=True),
        "noise_var": (estimate.noise_var.numpy(force=True).T / scale / scale).T,
    }


def _by_frame(flags: Tensor) -> Tensor:
    """[B, users]"""
    return flags.reshape(len(flags), -1)


def _exponents(frames: np.ndarray) -> np.ndarray:
    """Of each frame's largest magnitude, to the base 2."""
    return np.asarray(np.frexp(np.abs(frames).reshape(len(frames), -1).max(1).astype(float))[1])


def _single(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(values, np.complex64, order="C"))
