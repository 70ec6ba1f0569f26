"""A user's delay and power profile, from a table whose header names the units."""

import math
import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from afbm_torch.errors import require
from afbm_torch.io.tables import Table, read_table

_NANOSECONDS = {"s": 1e9, "ms": 1e6, "us": 1e3, "µs": 1e3, "μs": 1e3, "ns": 1.0}
_NORMALISED = ("normalised", "normalized")
_DECIBELS = ("db", "dbm", "dbw", "dbc")
_COUNTERS = {"tap", "path", "cluster", "index", "id", "no", "nr", "n", "number"}
_LINE_OF_SIGHT = re.compile(r"los( path)?|line.of.sight|yes|true|1")
_FADING = re.compile(r"nlos( path)?|rayleigh|jakes|classic(al)?|no|false|0|")
_ABOUT_FADING = re.compile(r"\b(los|line.of.sight|rayleigh|ric(e|ean|ian)|specular)\b")


def read_profile(path: Path) -> dict[str, list[float]]:
    """The table that `ChannelModel` takes, from a file such as `delay (ns), power (dB)`."""
    table = read_table(path)
    delay, unit = _find(table, ("delay", "delays", "tau"), (*_NANOSECONDS, "samples", *_NORMALISED))
    power, power_unit = _find(table, ("power", "powers", "gain"), (*_DECIBELS, "linear"))
    delays, powers = table.column(delay, unit), table.column(power, power_unit)
    for line, one_delay, one_power in zip(table.rows, delays, powers, strict=True):
        if one_delay < 0:
            raise table.refusal(line, "the delay is negative. Count from the first path.")
        if power_unit == "linear" and one_power <= 0:
            raise table.refusal(line, "a linear power must be above 0. Remove empty paths.")
    if power_unit == "linear":
        powers = [10 * math.log10(value) for value in powers]
    if unit in _NANOSECONDS:
        profile = {"delays_ns": [value * _NANOSECONDS[unit] for value in delays]}
    else:
        profile = {"delays_samples" if unit == "samples" else "delays_normalised": delays}
    profile["powers_db"] = powers
    for column in sorted(set(range(len(table.header))) - {delay, power}):
        if any(flags := _line_of_sight(table, column)):
            profile["line_of_sight"] = flags
    _require_one_profile(table, delays, profile.get("line_of_sight", [0] * len(delays)))
    return profile


def _require_one_profile(table: Table, delays: list[float], line_of_sight: list[float]) -> None:
    """3GPP's tables are not sorted, and a line of sight shares its delay with another path."""
    lines, after_gaps = list(table.rows), set(table.after_gaps)
    midway = (np.minimum.accumulate(delays) + np.maximum.accumulate(delays)) / 2
    at_first_delay = np.cumsum(np.equal(delays, delays[0]))
    for index, delay in enumerate(delays[1:], 1):
        is_rician = at_first_delay[index] == 2 and (line_of_sight[0] or line_of_sight[index])
        starts_again = delays[0] == delay < delays[index - 1] and not is_rician
        is_set_off = lines[index] in after_gaps and not (is_rician and index == 1)
        if starts_again or (is_set_off and delay <= midway[index - 1]):
            raise table.refusal(
                lines[index],
                "the delays start again, as in a second profile. Save each profile in its own "
                "file. If it is one, sort its rows by delay and leave no line between them.",
            )


def _words(title: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", title))


def _find(table: Table, names: tuple[str, ...], units: Collection[str]) -> tuple[int, str]:
    """The column with one of `names`, and its unit."""
    matches = [i for i, title in enumerate(table.header) if _words(title) & set(names)]
    require(
        len(matches) == 1,
        f"{table.path} has {len(matches)} columns named {names[0]}. It needs one, in a header "
        f"such as `delay (ns), power (dB)` just above line {min(table.rows)}, its first numbers.",
    )
    title = table.header[matches[0]]
    stated = _words(title) & set(units)
    if stated & set(_NORMALISED) and stated - set(_NORMALISED):
        stated = set()
    # A factor, as in `ns/10` or `100 ns`, makes another unit.
    scaled = re.search(r"[\d*×^]|\b(per|tens|hundreds|thousands)\b", title) or title.count("/") > 1
    # In `?s` or `$\mu$s`, a prefix of the unit has been lost.
    garbled = re.search(r"[^\w\s(\[/,{]s\b|mu\W*s\b", title)
    require(
        not re.search(r"loss|attenuation|[(\[ ]-db", title),
        f"{table.path}: the column {title!r} holds losses. Negate them, and name it `power (dB)`.",
    )
    require(
        len(stated) == 1
        and not (scaled or garbled)
        and not re.search(rf"\b{min(stated)}\s*/", title),
        f"{table.path}: the column {title!r} must name its unit, with no factor: one of "
        f"{', '.join(unit for unit in units if unit.isascii())}.",
    )
    require(
        stated != {"linear"} or "gain" not in _words(title),
        f"{table.path}: a linear gain may be an amplitude or a power. Give `power (linear)`.",
    )
    return matches[0], stated.pop()


def _line_of_sight(table: Table, column: int) -> list[float]:
    """The flags in a column about fading. Any other column may only count or remark."""
    title = table.header[column]
    cells = {line: cell.lower() for line, cell in table.cells(column).items()}
    has_numbers = table.holds_numbers(column)
    require(
        not _words(title) & {"profile", "model", "scenario"} or len({*cells.values()} - {""}) < 2,
        f"{table.path}: the column {title!r} names several profiles. Save each in its own file.",
    )
    if _words(title) & {"los", "sight", "fading", "distribution"} or (
        not has_numbers
        and (
            _words(title) & {"doppler", "spectrum"}
            or any(map(_ABOUT_FADING.search, cells.values()))
        )
    ):
        for line, cell in cells.items():
            if not (_LINE_OF_SIGHT.fullmatch(cell) or _FADING.fullmatch(cell)):
                raise table.refusal(
                    line,
                    f"{cell!r:.40} is neither LOS nor Rayleigh. Give a Rician tap a row of each.",
                )
        return [float(bool(_LINE_OF_SIGHT.fullmatch(cell))) for cell in cells.values()]
    if has_numbers and not _words(title) & {"note", "notes", "remark", "remarks", "comment"}:
        steps = np.diff(table.column(column))
        require(
            _words(title) <= _COUNTERS or (len(steps) and (steps == 1).all()),
            f"{table.path}: the column {title!r} would have no effect, as a profile holds only "
            "delays, powers and a line of sight. Remove it.",
        )
    return []
