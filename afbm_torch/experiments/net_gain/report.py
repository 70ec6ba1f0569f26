"""The comparison's table with its assumptions, its figure, and its CSV files."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

from afbm_torch import processes
from afbm_torch.evaluation.rows import Row, distinct, filled, grouped
from afbm_torch.experiments.net_gain import choice, links
from afbm_torch.io.atomic import write_text
from afbm_torch.io.tables import write_csv
from afbm_torch.link.code import ITERATIONS
from afbm_torch.link.linearity import ACLR_LIMIT_DB, EDGE_WINDOW, EVM_LIMITS, OCCUPANCY
from afbm_torch.reports.chart import Axis, Chart, Curve, Label, Panel
from afbm_torch.reports.drawing import draw
from afbm_torch.reports.figures import save_figure
from afbm_torch.reports.looks import look
from afbm_torch.reports.printing import aligned

FORMAT_VERSION = 1
"""Of both CSV files, in their column `format_version`."""


def write(rows: Sequence[Row], points: Sequence[Row], folder: Path, *frames: int) -> None:
    """`frames` are those for the test and for validation."""
    rows, version = filled(rows), {"format_version": FORMAT_VERSION}
    write_csv(folder / "net-gain.csv", [row | version for row in rows], digits=5)
    write_csv(folder / "bler.csv", [point | version for point in points], digits=5)
    wrapper = textwrap.TextWrapper(100, "- ", "  ", break_on_hyphens=False)
    text = "\n".join([*_tables(rows), "Assumptions", *map(wrapper.fill, assumptions(*frames))])
    write_text(folder / "net-gain.txt", text + "\n")
    save_figure(draw(_chart(rows)), folder / "net-gain")
    processes.say(text)


def assumptions(test_frames: int, validation_frames: int) -> list[str]:
    evm = ", ".join(f"{100 * limit:g} % for {name}" for name, limit in EVM_LIMITS.items())
    return [
        "The sum is the amplifier's saturated power over the noise in the band, at no path loss. "
        "A gain is the other waveform's sum less this one's, so more is better.",
        f"Every frame takes {links.BANDWIDTH_HZ / 1e6:g} MHz and at most "
        f"{links.FRAME_SECONDS * 1e3:g} ms, and carries the same information. Its symbols fill "
        "the share `time` of that.",
        "An AFBM burst stands alone, so its tails and a prefix that covers the channel take time. "
        "In a stream there is no prefix, the tails overlap the neighbouring frames, and the "
        "detector is not told of their interference.",
        "AFBM has its default L and N, and as many symbols as fit. Its chirps and AFDM's are the "
        f"defaults, untuned. OFDM and DFT-s-OFDM have {links.OFDM_SYMBOLS} symbols of "
        f"{links.SUBCARRIERS} subcarriers, and AFDM and OTFS one block.",
        f"OFDM's and DFT-s-OFDM's prefixes have {links.PREFIX} samples, and what they do not "
        f"cover interferes. AFDM's and OTFS's has {links.BLOCK_PREFIX}, and covers the channel. "
        f"{EDGE_WINDOW} samples of each are a raised-cosine edge, which only the ACLR sees.",
        f"A frame is one 5G LDPC word, decoded with {ITERATIONS} iterations. There is no CRC, "
        "HARQ, power control or link adaptation, so the BLER is largely that of deep fades.",
        f"The channel is TDL-C with a spread of {links.DELAY_SPREAD_NS:g} ns and fractional "
        f"delays, {links.SINUSOIDS} sinusoids a path, at {links.CARRIER_HZ / 1e9:g} GHz, with one "
        "antenna at each end. Every waveform meets the same draws of it.",
        "The detector is given the channel, timing and carrier, and no pilot is sent. It equalises "
        "Doppler, also for OFDM, and takes the amplifier's distortion as noise.",
        f"The modulation, and then the detector, are chosen on {validation_frames} validation "
        f"frames. Untrained unfolded EP of {choice.LAYERS} layers and {choice.STEPS} steps is kept "
        "unless exact LMMSE (not tried for AFDM and OTFS) or a shipped EP decodes another "
        f"{100 * choice.CLEAR_LEAD:g} % of them at its own thresholds. The shipped ones were "
        "trained at higher SNRs, and none was trained for these links.",
        f"The amplifier is Rapp's with smoothness {links.SMOOTHNESS:g}, without AM/PM, memory or "
        "predistortion. There is no clipping, spectral shaping or pi/2-BPSK.",
        "The back-off is that of the output, and the least for an ACLR of "
        f"{ACLR_LIMIT_DB:g} dB and an EVM of {evm}. The ACLR's band is that of NR at 5 MHz, "
        f"scaled to ours: it fills {100 * OCCUPANCY:g} % of the channels' spacing. The EVM counts "
        "only the amplifier's distortion. No emission mask applies.",
        "Mean powers are over the symbols' own time. The SNR is that power over the noise in the "
        "band; the CSV file has E_s/N_0 too.",
        f"Brackets are 95 % intervals over {test_frames} test frames, paired for the gains, and "
        "include the back-off's own error. The SNR is interpolated between whole decibels.",
    ]


def _tables(rows: Sequence[Row]) -> list[str]:
    titles = [
        "",
        "symbols",
        "time",
        "modulation",
        "code rate",
        "detector",
        "back-off",
        "SNR",
        "sum",
    ]
    titles += [f"gain over {name}" for name in links.REFERENCES.values()]
    text = []
    for (rate, speed_kmh), some in grouped(rows, ["rate", "speed_kmh"]).items():
        lines = [titles]
        for row in some:
            if row["modulation"] is None:
                lines.append([row["waveform"], "too few", *[""] * (len(titles) - 2)])
                continue
            cells = [row["waveform"], str(row["symbols"]), f"{row['time_share']:.0%}"]
            cells += [row["modulation"], f"{row['code_rate']:.2f}", row["detector"]]
            cells += [_figure(row, key) for key in ("back_off", "snr", "sum")]
            for column, name in links.REFERENCES.items():
                cells.append("" if row["waveform"] == name else _figure(row, column, "+.2f"))
            lines.append(cells)
        heading = f"{rate:g} bit/s/Hz at {speed_kmh:g} km/h, in dB, for a BLER of "
        text += [f"{heading}{100 * links.TARGET_BLER:g} %", *aligned(lines), ""]
    return text


def _figure(row: Row, name: str, style: str = ".2f") -> str:
    values = (row[f"{name}_{part}"] for part in ("db", "low", "high"))
    value, low, high = ("?" if x is None else format(x, style) for x in values)
    return f"{value} [{low}, {high}]"


def _chart(rows: Sequence[Row]) -> Chart:
    reference = links.REFERENCES["net_gain"]
    names = [name for name in distinct(rows, "waveform") if name != reference]
    ticks = [Label(name.removeprefix("AFBM, ").replace(", ", "\n")) for name in names]
    speeds, panels = distinct(rows, "speed_kmh"), []
    for (rate,), some in grouped(rows, ["rate"]).items():
        x_axis = Axis(Label("Waveform, or AFBM's filter, P and framing"), ticks=ticks)
        y_axis = Axis(Label(f"Net gain over {reference} (dB)"), marks_zero=True)
        panel = Panel(Label(f"{rate:g} bit/s/Hz"), x_axis, y_axis)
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
