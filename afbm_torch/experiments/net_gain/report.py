"""The comparison's table with its assumptions, its figure, and its CSV files."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

from afbm_torch import processes
from afbm_torch.evaluation.printing import aligned
from afbm_torch.evaluation.rows import Row, distinct, filled, grouped
from afbm_torch.experiments.net_gain import links
from afbm_torch.io.atomic import write_text
from afbm_torch.io.tables import write_csv
from afbm_torch.link.code import ITERATIONS
from afbm_torch.link.linearity import ACLR_LIMIT_DB, EDGE_WINDOW, EVM_LIMITS, OCCUPANCY
from afbm_torch.reports.chart import Axis, Chart, Curve, Label, Panel
from afbm_torch.reports.drawing import draw
from afbm_torch.reports.figures import save_figure
from afbm_torch.reports.looks import look

FORMAT_VERSION = 1
"""Of both CSV files, in their column `format_version`."""


def write(rows: Sequence[Row], points: Sequence[Row], folder: Path, frames: int) -> None:
    rows, version = filled(rows), {"format_version": FORMAT_VERSION}
    write_csv(folder / "net-gain.csv", [row | version for row in rows], digits=5)
    write_csv(folder / "bler.csv", [point | version for point in points], digits=5)
    wrapper = textwrap.TextWrapper(100, "- ", "  ", break_on_hyphens=False)
    text = "\n".join([*_tables(rows), "Assumptions", *map(wrapper.fill, assumptions(frames))])
    write_text(folder / "net-gain.txt", text + "\n")
    save_figure(draw(_chart(rows)), folder / "net-gain")
    processes.say(text)


def assumptions(frames: int) -> list[str]:
    evm = ", ".join(f"{100 * limit:g} % for {name}" for name, limit in EVM_LIMITS.items())
    return [
        "The sum is the amplifier's saturated power over the noise in the band, at no path loss. "
        f"The net gain is {links.REFERENCE}'s sum less the waveform's, so more is better.",
        f"Every frame takes {links.BANDWIDTH_HZ / 1e6:g} MHz and at most "
        f"{links.FRAME_SECONDS * 1e3:g} ms, with its prefixes or tails, and carries the same "
        "information. Frames do not overlap. AFBM has L = 128, N = 256 and as many symbols as fit. "
        "OFDM and DFT-s-OFDM have 7 symbols of 256 subcarriers, AFDM and OTFS one block.",
        f"A frame is one 5G LDPC word, decoded once with {ITERATIONS} iterations, without HARQ.",
        f"The channel is TDL-C with a spread of {links.DELAY_SPREAD_NS:g} ns and fractional "
        f"delays, {links.SINUSOIDS} sinusoids a path, at {links.CARRIER_HZ / 1e9:g} GHz, with one "
        "antenna at each end. Every waveform meets the same draws of it.",
        "The detector is given the channel, and no pilot is sent. It and the modulation are the "
        "best on validation frames, of unfolded EP (untrained, or shipped) and exact LMMSE (not "
        "for AFDM and OTFS). It equalises Doppler, also for OFDM, and takes distortion as noise.",
        f"The amplifier is Rapp's with smoothness {links.SMOOTHNESS:g}, oversampled 4 times, with "
        "no AM/PM, memory, predistortion or PAPR reduction. The back-off is that of its output.",
        f"The back-off is the least for an ACLR of {ACLR_LIMIT_DB:g} dB, with channels the "
        f"bandwidth/{OCCUPANCY:g} apart, and an EVM of {evm}. The EVM counts only the amplifier's "
        "distortion. No emission mask applies.",
        f"Waveforms without a filter have prefixes of 18 samples, of which {EDGE_WINDOW} are a "
        "raised-cosine edge. Sinc taps beyond the prefix are taken as cyclic too.",
        "Mean powers are over the symbols' own time, without tails. The SNR is that power over the "
        "noise in the band; the CSV file has E_s/N_0 too.",
        f"Brackets are 95 % intervals over {frames} test frames, paired for the net gain, and "
        "include the back-off's own error. The SNR is interpolated between whole decibels.",
    ]


def _tables(rows: Sequence[Row]) -> list[str]:
    titles = ["", "modulation", "code rate", "detector", "back-off", "SNR", "sum", "net gain"]
    text = []
    for (rate, speed_kmh), some in grouped(rows, ["rate", "speed_kmh"]).items():
        lines = [titles]
        for row in some:
            if row["modulation"] is None:
                lines.append([row["waveform"], "too few symbols", *[""] * (len(titles) - 2)])
                continue
            gain = "" if row["waveform"] == links.REFERENCE else _figure(row, "net_gain", "+.2f")
            setup = row["waveform"], row["modulation"], f"{row['code_rate']:.2f}", row["detector"]
            lines.append([*setup, *(_figure(row, key) for key in ("back_off", "snr", "sum")), gain])
        heading = f"{rate:g} bit/s/Hz at {speed_kmh:g} km/h, in dB, for a BLER of "
        text += [f"{heading}{100 * links.TARGET_BLER:g} %", *aligned(lines), ""]
    return text


def _figure(row: Row, name: str, style: str = ".2f") -> str:
    values = (row[f"{name}_{part}"] for part in ("db", "low", "high"))
    value, low, high = ("?" if x is None else format(x, style) for x in values)
    return f"{value} [{low}, {high}]"


def _chart(rows: Sequence[Row]) -> Chart:
    names = [name for name in distinct(rows, "waveform") if name != links.REFERENCE]
    ticks = [Label(name.removeprefix("AFBM, ").replace(", P =", "")) for name in names]
    speeds, panels = distinct(rows, "speed_kmh"), []
    for (rate,), some in grouped(rows, ["rate"]).items():
        y_axis = Axis(Label(f"Net gain over {links.REFERENCE} (dB)"))
        panel = Panel(Label(f"{rate:g} bit/s/Hz"), Axis(Label("Waveform"), ticks=ticks), y_axis)
        for index, speed_kmh in enumerate(speeds):
            own = [r for r in some if r["speed_kmh"] == speed_kmh and r["waveform"] in names]
            own = [r for r in own if r["net_gain_db"] is not None]
            x = [names.index(r["waveform"]) + 0.2 * (index - (len(speeds) - 1) / 2) for r in own]
            limits = [(r["net_gain_low"], r["net_gain_high"]) for r in own]
            limits = [] if any(None in pair for pair in limits) else limits
            gains, label = [r["net_gain_db"] for r in own], Label(f"{speed_kmh:g} km/h")
            panel.curves.append(Curve(label, look(index), x, gains, limits, joined=False))
        panels.append(panel)
    return Chart(panels, columns=1, width=7.16)
