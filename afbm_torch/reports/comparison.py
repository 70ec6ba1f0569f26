"""A comparison's results: its files, its printed table and its conclusion."""

import math
import os
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from afbm_torch.errors import choose, require
from afbm_torch.evaluation.rows import KNOWLEDGE, Row, given_channel, grouped
from afbm_torch.evaluation.statistics import FEWEST_TO_RESAMPLE, has_few_errors
from afbm_torch.io.atomic import write_text
from afbm_torch.io.tables import write_csv
from afbm_torch.io.versions import require_version
from afbm_torch.reports.comparison_charts import SCENARIO, chart, scenario_text
from afbm_torch.reports.drawing import draw
from afbm_torch.reports.figures import save_figure
from afbm_torch.reports.printing import aligned
from afbm_torch.reports.stored import read_rows

FORMAT_VERSION = 2
"""Of the CSV files, in their column `format_version`. Version 1 had only the net gain's columns."""
STEM = "comparison"
_STEMS = {"gain": STEM, "bler": "bler", "goodput": "goodput"}


@dataclass(repr=False)
class Compared:
    """Each table is a list of dicts, one for each row of its CSV file."""

    rows: list[Row]
    bler: list[Row]
    goodput: list[Row]
    text: str
    folder: Path

    def __repr__(self) -> str:
        return self.text

    def write(self) -> None:
        write_text(self.folder / f"{STEM}.txt", self.text + "\n")
        for figure, rows in zip(_STEMS, (self.rows, self.bler, self.goodput), strict=True):
            stem = self.folder / _STEMS[figure]
            for suffix in (".csv", ".png", ".pdf"):  # This run may have no such table or figure.
                stem.with_suffix(suffix).unlink(missing_ok=True)
            if rows:
                versioned = [row | {"format_version": FORMAT_VERSION} for row in rows]
                write_csv(stem.with_suffix(".csv"), versioned, digits=5)
            if any(row.get("gain_db", 0) is not None for row in rows):
                save_figure(draw(chart(figure, rows, rows)), stem)


def is_comparison(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source, f"{STEM}.csv").is_file()


def stored_rows(folder: Path, figure: str) -> list[Row]:
    """The table behind a `figure`."""
    figure = choose("figure of a comparison", figure, _STEMS)
    path = folder / f"{_STEMS[figure]}.csv"
    require(path.is_file(), f"There is no {path}. Run the comparison again, with goodput_frames.")
    needed = () if figure == "gain" else (figure, f"{figure}_low", f"{figure}_high")
    rows = read_rows(path, ("waveform", "rate", "users", "format_version", *needed))
    require_version(rows[0]["format_version"], FORMAT_VERSION, path)
    return rows


def comparison_text(
    rows: Sequence[Row], references: Mapping[str, list[str]], target: float, notes: Sequence[str]
) -> str:
    """`references` holds the contenders that each column of gains is over."""
    titles = {" or ".join(names): column for column, names in references.items()}
    titles = {"the best reference" if len(references[c]) > 1 else t: c for t, c in titles.items()}
    text, conclusions = [], []
    for some in grouped(rows, SCENARIO).values():
        where = scenario_text(some[0])
        text += [f"{where}, in dB, for a BLER of {100 * target:g} %", *_table(some, rows, titles)]
        for row in some:
            remarks = (row.get(key) for key in ("problem", "chosen"))
            text += [f"  {row['waveform']}: {remark}" for remark in remarks if remark]
        text.append("")
        conclusions.append(f"{where}: {_conclusion(some, references['gain'])}")
    if any(has_few_errors(row["frames"], target) for row in rows if row["frames"]):
        conclusions.append(
            f"A limit shown as ? is unknown. Intervals take {FEWEST_TO_RESAMPLE} block errors at "
            f"the target, or {math.ceil(FEWEST_TO_RESAMPLE / target):,} frames. Raise --frames "
            "before you quote a figure."
        )
    wrapper = textwrap.TextWrapper(100, "- ", "  ", break_on_hyphens=False)
    text += ["Conclusion", *map(wrapper.fill, conclusions), "", "Assumptions"]
    return "\n".join([*text, *map(wrapper.fill, notes)])


def _table(rows: Sequence[Row], everything: Sequence[Row], gains: Mapping[str, str]) -> list[str]:
    figures = {"back-off": "back_off", "SNR": "snr", "sum": "sum"}
    figures = {title: key for title, key in figures.items() if f"{key}_db" in rows[0]}
    titles = ["", "data symbols", "time", "pilot", "modulation", "code rate", "receiver", *figures]
    lines = [titles + [f"gain over {name}" for name in gains]]
    for row in rows:
        if row.get("modulation") is None:
            lines.append([row["waveform"], "does not fit", *[""] * (len(lines[0]) - 2)])
            continue
        told = given_channel([row], everything)
        cells = [row["waveform"], str(row["symbols"]), f"{row['time_share']:.0%}"]
        cells += [f"{row['pilot_share']:.0%}", row["modulation"], f"{row['code_rate']:.2f}"]
        cells += [f"{row['detector']}, {told}" if told else row["detector"]]
        cells += [_figure(row, key, ".2f") for key in figures.values()]
        cells += [_figure(row, c, "+.2f") * (n != row["waveform"]) for n, c in gains.items()]
        lines.append(cells)
    return aligned(lines)


def _figure(row: Row, name: str, style: str) -> str:
    values = [row[f"{name}_{part}"] for part in ("db", "low", "high")]
    value, low, high = ("?" if x is None else format(x, style) for x in values)
    return "none" if values[0] is None else f"{value} [{low}, {high}]"


def _conclusion(rows: Sequence[Row], references: list[str]) -> str:
    """It names no winner, as the best of several noisy figures would flatter."""
    reference = next((row for row in rows if row["waveform"] == row["reference"]), None)
    if reference is None:
        return f"There is no gain, as there is no figure for {' or '.join(references)}."
    found: dict[str, list[str]] = {"Ahead": [], "Too close to tell": [], "Behind": []}
    for row in sorted(rows, key=lambda row: -(row["gain_db"] or 0)):
        gain, low, high = (row[f"gain_{part}"] for part in ("db", "low", "high"))
        if gain is None:
            found.setdefault("Without a figure", []).append(row["waveform"])
        elif row is not reference:
            verdict = "Behind" if (high or 0) < 0 else "Too close to tell"
            verdict = "Ahead" if (low or 0) > 0 else verdict
            verdict = "Too few frames to tell" if low is None and high is None else verdict
            if row[KNOWLEDGE] != reference[KNOWLEDGE]:
                is_given = row[KNOWLEDGE] != "estimated"
                verdict = "Limits, given the channel" if is_given else f"{verdict}, without it"
            found.setdefault(verdict, []).append(f"{row['waveform']} ({gain:+.1f} dB)")
    told = ", which is given the channel" * (reference[KNOWLEDGE] != "estimated")
    verdicts = (f" {verdict}: {'; '.join(names)}." for verdict, names in found.items() if names)
    return f"The reference is {reference['waveform']}{told}.{''.join(verdicts)}"
