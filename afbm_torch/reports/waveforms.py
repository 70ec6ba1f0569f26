"""A figure and a table of waveforms' spectra, ambiguity, PAPR and SIR."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch

from afbm_torch.evaluation.results import Row
from afbm_torch.io.tables import write_csv
from afbm_torch.link.pilot import Pilot
from afbm_torch.reports.figures import panels, save_figure, style, title
from afbm_torch.resources import require_memory
from afbm_torch.waveforms import metrics
from afbm_torch.waveforms.base import Waveform

_OVERSAMPLING = 4
_EDGE = 112 / 256
_AXES = (
    ("Frequency / occupied bandwidth", "PSD (dB)"),
    ("Delay × occupied bandwidth", "Ambiguity at zero Doppler (dB)"),
    ("Doppler (cycles over the symbols' time)", "Ambiguity at zero delay (dB)"),
    ("PAPR (dB)", "CCDF"),
)


@torch.no_grad()
def report_waveforms(
    waveforms: Mapping[str, Waveform],
    folder: Path,
    frames: int,
    pilots: Mapping[str, Pilot | None] | None = None,
) -> list[Row]:
    """Write waveforms.png, .pdf and .csv. The axes put all at equal occupied bandwidth.

    Only the PAPR includes the `pilots`.
    """
    figure, axes = panels(4, columns=2)
    rows = []
    for index, (name, waveform) in enumerate(waveforms.items()):
        needed = waveform.samples * (
            100 * max(frames, waveform.size) + 3000 * waveform.size / waveform.window().count
        )
        require_memory(needed, f"Measuring {name}", "Use fewer symbols or frames.")
        look = style(index, marked=False)
        look["label"] = title(name)
        frequency, density = (x.numpy() for x in metrics.spectrum_db(waveform, _OVERSAMPLING))
        frequency = frequency / waveform.bandwidth
        axes[0].plot(*_envelope(frequency, density), **look)
        window, zero = waveform.window(), torch.zeros(1, dtype=torch.long)
        delays, dopplers = torch.arange(-48, 49), torch.linspace(-10, 10, 401)
        few = min(frames, 500)
        axes[1].plot(
            delays * waveform.bandwidth,
            metrics.ambiguity_db(waveform, delays, zero, few)[:, 0],
            **look,
        )
        per_frame = dopplers * waveform.samples / (window.count * window.hop)
        axes[2].plot(dopplers, metrics.ambiguity_db(waveform, zero, per_frame, few)[0], **look)
        papr = metrics.papr_db(waveform, frames, pilot=(pilots or {}).get(name)).sort().values
        shown = max(frames - 10, 1)
        axes[3].semilogy(papr[:shown], 1 - np.arange(shown) / frames, **look)
        sir = metrics.sir_db(waveform).item()
        rows.append(
            {
                "waveform": name,
                "samples_per_symbol": waveform.samples / waveform.size,
                "sir_db": sir if sir < 120 else np.inf,
                "papr_db_at_1e-2": papr.quantile(0.99).item(),
                "psd_db_beyond_0.75_bandwidths": float(density[np.abs(frequency) > 0.75].max()),
                "psd_db_beyond_0.4375_cycles": metrics.emission_db(waveform, _EDGE).item(),
            }
        )
    axes[0].set(xlim=(-1.5, 1.5), ylim=(-150, 5))
    for one, (x, y) in zip(axes, _AXES, strict=True):
        one.set_xlabel(x, fontsize=9)
        one.set_ylabel(y, fontsize=9)
    handles, names = axes[0].get_legend_handles_labels()
    figure.legend(handles, names, fontsize=8, handlelength=3, loc="outside upper center", ncols=4)
    save_figure(figure, folder / "waveforms")
    write_csv(folder / "waveforms.csv", rows)
    return rows


def _envelope(frequency: np.ndarray, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The peaks of the sidelobes, whose ripple would fill the panel with ink."""
    width = max(len(density) // 600, 1)
    count = len(density) // width * width
    return frequency[:count].reshape(-1, width).mean(1), density[:count].reshape(-1, width).max(1)
