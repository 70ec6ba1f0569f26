"""SIR, PAPR, spectrum and ambiguity of any waveform. All are differentiable."""

from collections.abc import Callable

import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from afbm_torch.errors import require, require_integer
from afbm_torch.modulation import constellation
from afbm_torch.tensors import power
from afbm_torch.waveforms.base import Waveform

_SPECTRAL_ZERO_PADDING = 16
_FLOOR = 1e-30


def sir_db(waveform: Waveform) -> Tensor:
    """The power on the diagonal of SᴴS over the power off it; infinite if there is none."""
    powers = power(waveform.adjoint(waveform.matrix(torch.complex128).T))
    wanted = powers.diagonal().sum()
    return 10 * torch.log10(wanted / (powers.sum() - wanted).clamp(min=0))


def papr_db(
    waveform: Waveform,
    frames: int = 1000,
    seed: int = 0,
    modulation: str = "qpsk",
    pilot: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Each random frame's peak power over its mean, [frames], without oversampling.

    The mean spreads the energy over the symbols' own time, so a filter's tails do not dilute it.
    `pilot` is a link's, which the frames then carry.
    """
    powers = power(_random_frames(waveform, frames, seed, modulation, pilot))
    window = waveform.window()
    return 10 * torch.log10(powers.amax(-1) / powers.sum(-1) * window.count * window.hop)


def spectrum_db(waveform: Waveform, oversampling: int = 1) -> tuple[Tensor, Tensor]:
    """Frequencies in cycles a sample, and the power spectral density in dB below its peak.

    The density is the sum over the columns of S of |zero-padded FFT|². With `oversampling`, each
    block is interpolated by zero-padding its DFT and the window by a spline (which passes no
    gradient), and the emission beyond half the sample rate shows.
    """
    require_integer("oversampling", oversampling)
    window, basis = waveform.window(), waveform.basis(torch.complex128).T
    taps = window.taps.double()
    position = torch.arange(len(taps) * oversampling, device=taps.device)
    if oversampling > 1:
        bins, half = torch.fft.fft(basis), (window.period + 1) // 2
        gap = bins.new_zeros(len(bins), window.period * (oversampling - 1))
        basis = torch.fft.ifft(torch.cat([bins[:, :half], gap, bins[:, half:]], -1))
        spline = CubicSpline(range(len(taps)), taps.detach().cpu().numpy())
        taps = taps.new_tensor(spline(position.cpu().numpy() / oversampling))
    pulses = basis[:, (position - window.shift * oversampling) % basis.shape[1]] * taps
    length = _SPECTRAL_ZERO_PADDING * len(taps)
    density = torch.fft.fftshift(power(torch.fft.fft(pulses, length)).sum(0))
    frequency = torch.fft.fftfreq(length, 1 / oversampling, dtype=taps.dtype, device=taps.device)
    return torch.fft.fftshift(frequency), 10 * torch.log10(density / density.max() + _FLOOR)


def emission_db(waveform: Waveform, beyond: float) -> Tensor:
    """The highest spectral density beyond ±`beyond` cycles a sample, in dB below the peak."""
    require(0 <= beyond < 0.5, f"beyond is in cycles a sample, from 0 to below 0.5, not {beyond}.")
    frequency, density = spectrum_db(waveform)
    return density[frequency.abs() > beyond].max()


def ambiguity_db(
    waveform: Waveform, delays: Tensor, dopplers: Tensor, frames: int = 200, seed: int = 0
) -> Tensor:
    """|Σ s[i]·s*[i − ℓ]·exp(−j2πfi/M)|² over its peak, averaged over random QPSK frames.

    `delays` are whole samples, with s zero outside the frame, and `dopplers` cycles a frame.
    The result is [delays, dopplers].
    """
    signal = _random_frames(waveform, frames, seed, "qpsk")
    signal = signal / signal.norm(dim=-1, keepdim=True)
    index = torch.arange(waveform.samples, device=signal.device)
    tones = torch.exp(-2j * torch.pi * index[:, None] * dopplers.to(signal) / waveform.samples)
    cuts = []
    for delay in delays.tolist():
        inside = (index >= delay) & (index - delay < waveform.samples)
        cuts.append(power((signal * signal.roll(delay, -1).conj() * inside) @ tones).mean(0))
    return 10 * torch.log10(torch.stack(cuts) + _FLOOR)


def _random_frames(
    waveform: Waveform,
    frames: int,
    seed: int,
    modulation: str,
    pilot: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    require_integer("frames", frames)
    points = constellation(modulation)
    generator = torch.Generator().manual_seed(seed)
    bits = torch.randint(2, (frames, waveform.size, points.bits), generator=generator)
    symbols = points.map(bits.to(waveform.device), torch.complex128)
    return waveform(pilot(symbols) if pilot else symbols)
