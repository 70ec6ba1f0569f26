"""SIR, PAPR, spectrum and ambiguity of any waveform. All are differentiable."""

from collections.abc import Callable

import torch
from torch import Tensor

from afbm_torch.errors import require, require_integer
from afbm_torch.modulation import constellation
from afbm_torch.tensors import power
from afbm_torch.waveforms.base import Waveform
from afbm_torch.waveforms.oversampling import oversampled, oversampled_signal

_SPECTRAL_ZERO_PADDING = 16
_FLOOR = 1e-30
_FRAMES_AT_ONCE = 256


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
    oversampling: int = 1,
) -> Tensor:
    """Each random frame's peak power over its mean, [frames].

    The mean spreads the energy over the symbols' own time, so a filter's tails do not dilute it.
    `pilot` is a link's, which the frames then carry. Without `oversampling`, which is that of
    `spectrum_db`, the peaks between the samples are missed.
    """
    symbols = random_symbols(waveform, frames, seed, modulation, pilot)
    window, ratios = waveform.window(), []
    for x in symbols.split(_FRAMES_AT_ONCE):
        finer = waveform(x) if oversampling == 1 else oversampled_signal(waveform, x, oversampling)
        powers = power(finer)
        ratios.append(powers.amax(-1) / powers.sum(-1) * window.count * window.hop * oversampling)
    return 10 * torch.log10(torch.cat(ratios))


def spectrum_db(waveform: Waveform, oversampling: int = 1) -> tuple[Tensor, Tensor]:
    """Frequencies in cycles a sample, and the power spectral density in dB below its peak.

    The density is the sum over the columns of S of |zero-padded FFT|². With `oversampling`, each
    block is interpolated by zero-padding its DFT and the window by a spline, and the emission
    beyond half the sample rate shows.
    """
    window, basis = oversampled(waveform, oversampling)
    taps, pulses = window.taps, basis.T[:, window.rows()] * window.taps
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

    `delays` are in samples, and `dopplers` in cycles a frame. s is zero outside the frame, and
    band-limited between its samples. The result is [delays, dopplers].
    """
    delays, dopplers = (torch.as_tensor(values).flatten() for values in (delays, dopplers))
    require(
        len(delays) and delays.isfinite().all() and dopplers.isfinite().all(),
        "delays and dopplers must hold finite numbers.",
    )
    signal = waveform(random_symbols(waveform, frames, seed, "qpsk"))
    signal = signal / signal.norm(dim=-1, keepdim=True)
    index = torch.arange(waveform.samples, device=signal.device)
    tones = torch.exp(-2j * torch.pi * index[:, None] * dopplers.to(signal) / waveform.samples)
    cuts = []
    for delay in delays.tolist():
        cuts.append(power((signal * _delayed(signal, delay).conj()) @ tones).mean(0))
    return 10 * torch.log10(torch.stack(cuts) + _FLOOR)


def _delayed(signal: Tensor, delay: float) -> Tensor:
    """Σ_n s[n]·sinc(i − delay − n), for the i of the frame."""
    samples = signal.shape[-1]
    offsets = torch.arange(1 - samples, samples, dtype=torch.float64, device=signal.device) - delay
    if float(delay).is_integer():
        source = offsets[samples - 1 :]
        return signal.roll(int(delay), -1) * ((source >= 0) & (source < samples))
    spectrum, pulse = (torch.fft.fft(x, 2 * samples) for x in (signal, torch.sinc(offsets)))
    return torch.fft.ifft(spectrum * pulse)[..., samples - 1 : -1]


def random_symbols(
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
    return pilot(symbols) if pilot else symbols
