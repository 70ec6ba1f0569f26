"""Running a synchroniser and a receiver over a recording."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.signal import welch
from torch import Tensor

from afbm_torch.channels.propagation import Paths
from afbm_torch.errors import InputError, require
from afbm_torch.evaluation.plausibility import Findings
from afbm_torch.experiments.detect import Outputs, common_outputs, path_outputs
from afbm_torch.experiments.streams.errors import UNKNOWN, ErrorCount
from afbm_torch.io.recordings import Recording
from afbm_torch.link.code import Code
from afbm_torch.link.grid import LinkOperator
from afbm_torch.receivers.base import Estimate, Receiver
from afbm_torch.receivers.synchroniser.synchroniser import Found, Synchroniser
from afbm_torch.reports.reception import Overview
from afbm_torch.tensors import power

_FIRST_PATH = 0.03  # The least power, over the strongest path's, of one that marks the start.
_SPECTRUM_BINS, _SPECTRUM_PIECES, _PIECE = 512, 64, 2**14
_MOST_SYMBOLS = 4096
_DOPPLER_POINTS = 8  # In a cycle.


@dataclass
class Decoding:
    receiver: Receiver
    synchroniser: Synchroniser
    recording: Recording
    errors: ErrorCount | None
    findings: Findings = field(default_factory=lambda: Findings("3gpp"))
    cut_off: list[float] = field(default_factory=list)
    decoded_rates: list[float] = field(default_factory=list)
    """With a code and `errors`, each frame's error rate in the information bits."""

    def __post_init__(self) -> None:
        self.overview = Overview(self.synchroniser.sample_rate_hz, self.recording.length)

    @torch.no_grad()
    def batches(self, size: int) -> Iterator[Outputs]:
        for found in self.synchroniser.batches(self.recording, progress=True):
            self.cut_off += found.cut_off.tolist()
            for start in range(0, len(found.r), size):
                yield self._decoded(Found(*(one[start : start + size] for one in found)))
        self.overview.spectrum = _spectrum(self.recording)

    def _decoded(self, found: Found) -> Outputs:
        link, scale = self.synchroniser.link, 1 / found.r.flatten(1).abs().amax(1).double()
        r = (found.r.flatten(1) * scale[:, None]).to(found.r).reshape(found.r.shape)
        estimate = self.receiver(r, None, link=link)
        require(
            not estimate.llr.isnan().any(),
            "The receiver gave NaN LLRs. Check any stage that you changed.",
        )
        if not isinstance(H := estimate.channel, LinkOperator):
            raise InputError(
                "For a recording, a receiver must make its channel with known.channel."
            )
        outputs = {"llr": estimate.llr.numpy(), "bits": (estimate.llr > 0).numpy()}
        outputs |= common_outputs(self.receiver, link, estimate, self.findings)
        is_locked = estimate.llr.flatten(1).any(1)
        snr_db = 10 * (H.column_energy.mean(1) / link.antennas.rx / estimate.noise_var).log10()

        start, late = found.start, _first_delays(estimate, found.lead, is_locked) - found.lead
        step = self.synchroniser.sample_rate_hz / link.channel.sample_rate_hz
        shared = _mean_doppler(estimate, is_locked)
        hertz = link.channel.sample_rate_hz / link.waveform.samples
        outputs |= {
            "start": (start + late * step).numpy(),
            "carrier_offset_hz": (found.carrier_offset_hz - hertz * shared).numpy(),
            "clock_offset_ppm": found.clock_offset_ppm.numpy(),
            "snr_db": snr_db.where(is_locked, torch.nan).numpy(),
            "noise_var": (estimate.noise_var / scale / scale).numpy(),
        }
        outputs |= path_outputs(
            estimate, scale.numpy(), (found.lead + late).numpy(), shared.numpy()
        )
        if self.errors:
            pairs = zip(outputs["llr"], outputs["start"], strict=True)
            outputs["sent_frame"] = np.array([self.errors.add(*pair) for pair in pairs], float)
        if self.errors and link.code:
            self._count_decoded(self.errors, link.code, outputs)
        self.overview.add_frames(outputs["start"], outputs["snr_db"], outputs["carrier_offset_hz"])
        if is_locked.any() and len(self.overview.symbols) < _MOST_SYMBOLS:
            self._add_views(r, estimate, H, is_locked, found.lead + late, shared)
        return outputs

    def _count_decoded(self, errors: ErrorCount, code: Code, outputs: Outputs) -> None:
        """The sent information is what the decoder makes of the sent word."""
        numbers, llr = outputs["sent_frame"].astype(int), outputs["llr"]
        words = np.stack([errors.sent(number)[: llr[0].size] for number in numbers])
        sent = code.decode(torch.tensor(20.0 * words - 10).float().reshape(llr.shape)) > 0
        rates = (sent.numpy() != outputs["information"]).reshape(len(llr), -1).mean(1)
        self.decoded_rates += np.where(numbers == UNKNOWN, 0.5, rates).tolist()

    def _add_views(
        self,
        r: Tensor,
        estimate: Estimate,
        H: LinkOperator,
        is_locked: Tensor,
        lead: Tensor,
        shared: Tensor,
    ) -> None:
        """Each symbol's matched filter once the others' decisions are cancelled, and one map."""
        link, overview = self.synchroniser.link, self.overview
        assert link.pilot
        decided = link.constellation.map(estimate.llr > 0)
        residual = r.flatten(1) - H.apply(link.pilot(decided))
        symbols = decided + H.adjoint(residual) / H.column_energy / link.pilot.data_gain
        overview.symbols = np.append(overview.symbols, symbols[is_locked].numpy())[:_MOST_SYMBOLS]
        if overview.delay_doppler is not None:
            return
        frame, samples = int(is_locked.int().argmax()), link.waveform.samples
        gains = H.taps.gains[frame].reshape(-1, *H.taps.gains.shape[-2:])
        reach = link.channel.max_doppler(link.waveform) + 2
        cycles = torch.linspace(-reach, reach, round(2 * reach * _DOPPLER_POINTS) + 1)
        tones = torch.exp(
            -2j * torch.pi * link.propagation.elapsed()[:, None] * (cycles - shared[frame])
        )
        powers = power((gains * torch.hann_window(samples)) @ tones.to(gains)).sum(0)
        rate, lags = link.channel.sample_rate_hz, H.taps.lags.flatten(0, -2)[0]
        axes = 1e6 * (lags - lead[frame]) / rate, 1e-3 * cycles * rate / samples
        overview.delay_doppler = (axes[0].numpy(), axes[1].numpy(), powers.numpy())


def _first_delays(estimate: Estimate, heard: Tensor, is_locked: Tensor) -> Tensor:
    """[B]: that of the earliest clear path. The decoded data show more paths than the pilot did."""
    if estimate.paths is None:
        return heard
    delays, powers = estimate.paths.delays, _powers(estimate.paths)
    is_clear = powers > _FIRST_PATH * powers.amax(1, keepdim=True)
    first = delays.flatten(1).where(is_clear, torch.inf).amin(1).to(heard)
    return first.where(is_locked & first.isfinite(), heard)


def _mean_doppler(estimate: Estimate, is_locked: Tensor) -> Tensor:
    """[B], by the paths' power. Nothing tells it from a carrier offset."""
    if estimate.paths is None:
        return torch.zeros(len(is_locked))
    powers = _powers(estimate.paths)
    mean = (powers * estimate.paths.dopplers.flatten(1)).sum(1) / powers.sum(1)
    return mean.where(is_locked & mean.isfinite(), 0)


def _powers(paths: Paths) -> Tensor:
    """[B, paths of all users], over all antennas."""
    return power(paths.gains).reshape(*paths.delays.shape, -1).sum(-1).flatten(1)


def _spectrum(recording: Recording) -> np.ndarray:
    """From the lowest frequency to the highest, over pieces that are spread through the file."""
    size = min(_PIECE, recording.length)
    count = min(_SPECTRUM_PIECES, recording.length // size)
    starts = np.linspace(0, recording.length - size, count).astype(int)
    options = {"nperseg": min(_SPECTRUM_BINS, size), "return_onesided": False, "detrend": False}
    pieces = [welch(recording.read(one, one + size), **options)[1] for one in starts]
    return np.fft.fftshift(np.mean(pieces, (0, 1)))
