"""A decoded recording at a glance."""

from dataclasses import dataclass, field

import numpy as np
from matplotlib.figure import Figure

from afbm_torch.reports.drawing import add_grid
from afbm_torch.reports.range_velocity import draw_map


@dataclass
class Overview:
    sample_rate_hz: float
    length: int
    spectrum: np.ndarray = field(default_factory=lambda: np.ones(1))
    symbols: np.ndarray = field(default_factory=lambda: np.empty(0, complex))
    delay_doppler: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    """Delays in µs, Dopplers in kHz, and the power at each."""
    _frames: list[np.ndarray] = field(default_factory=list)

    def add_frames(self, start: np.ndarray, snr_db: np.ndarray, offset_hz: np.ndarray) -> None:
        """A failed frame's SNR is NaN."""
        self._frames.append(np.stack([start, snr_db, offset_hz]))

    @property
    def frames(self) -> np.ndarray:
        """The same three, [3, frames]."""
        return np.concatenate([np.empty((3, 0)), *self._frames], 1)


def overview_figure(overview: Overview) -> Figure:
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    (spectrum, frames), (symbols, paths) = figure.subplots(2, 2)
    rate, bins = overview.sample_rate_hz, len(overview.spectrum)
    levels = 10 * np.log10(np.maximum(overview.spectrum / (overview.spectrum.max() or 1), 1e-10))
    spectrum.plot(np.fft.fftshift(np.fft.fftfreq(bins, 1e6 / rate)), levels, linewidth=0.8)
    spectrum.set(title="Spectrum", xlabel="Frequency (MHz)", ylabel="Power under the peak (dB)")

    start, snr_db, _ = overview.frames
    times, has_failed = 1e3 * start / rate, np.isnan(snr_db)
    frames.plot(times, snr_db, ".", label="locked")
    if has_failed.any():
        low = np.full(has_failed.sum(), 0.03)
        frames.plot(
            times[has_failed], low, "rx", transform=frames.get_xaxis_transform(), label="failed"
        )
        frames.legend(fontsize=8)
    frames.set(title=f"Frames found: {len(times):,}", xlabel="Start (ms)", ylabel="$E_s/N_0$ (dB)")
    known = np.append(snr_db[~has_failed], 0)
    frames.set(xlim=(0, 1e3 * overview.length / rate), ylim=(known.min() - 3, known.max() + 3))

    symbols.plot(overview.symbols.real, overview.symbols.imag, ".", markersize=1.5, alpha=0.5)
    symbols.set(title="Equalised symbols of the first frames", xlabel="I", ylabel="Q")
    symbols.set(xlim=(-1.8, 1.8), ylim=(-1.8, 1.8), aspect=1)
    if overview.delay_doppler:
        draw_map(paths, *overview.delay_doppler)
    paths.set(
        title="Channel of the first locked frame", xlabel="Delay (µs)", ylabel="Doppler (kHz)"
    )
    for axes in (spectrum, frames, symbols):
        add_grid(axes)
    return figure
