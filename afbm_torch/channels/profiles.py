"""Delay and power profiles: the standard ones and a user's table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from afbm_torch.channels.standards import LTE, TDL, WITH_LINE_OF_SIGHT
from afbm_torch.errors import InputError, require, require_number, suggest
from afbm_torch.io.tables import Table, read_table

NAMES = ("random", "awgn", *TDL, *LTE)
ProfileTable = Mapping[str, Sequence[float]]
"""`powers_db`, and `delays_ns` or `delays_samples`."""

_NANOSECONDS = {"s": 1e9, "ms": 1e6, "us": 1e3, "µs": 1e3, "μs": 1e3, "ns": 1.0}


@dataclass(frozen=True)
class Profile:
    delays: np.ndarray
    """In samples, not yet rounded."""
    powers: np.ndarray
    """Linear, with a sum of 1."""
    line_of_sight: bool = False


def profile_name(profile: object) -> str:
    """The name of a built-in profile, or "table"."""
    name = profile.strip().lower().replace("_", "-") if isinstance(profile, str) else ""
    return name if name in NAMES else "table"


def fixed_profile(profile: str | ProfileTable, sample_rate_hz: float, spread_ns: float) -> Profile:
    name = profile_name(profile)
    per_ns = sample_rate_hz * 1e-9
    if name == "awgn":
        return Profile(np.zeros(1), np.ones(1))
    if isinstance(profile, Mapping):
        delays, powers_db = _checked(profile, per_ns)
    else:
        delays, powers_db = (np.array(row.split(), float) for row in (TDL | LTE)[name])
        delays *= per_ns * (spread_ns if name in TDL else 1)
    powers = 10 ** ((powers_db - powers_db.max()) / 10)
    return Profile(delays, powers / powers.sum(), name in WITH_LINE_OF_SIGHT)


def read_profile(path: Path) -> dict[str, list[float]]:
    """Read a CSV file whose header names the units, such as `delay (ns), power (dB)`."""
    require(
        path.is_file(),
        f"The profile {str(path)!r} is neither built in nor a file that exists. "
        + suggest(str(path).lower(), NAMES),
    )
    table = read_table(path)
    delays, unit = _column(table, ("delay", "delays", "tau"), (*_NANOSECONDS, "samples"))
    powers, power_unit = _column(table, ("power", "powers", "gain"), ("db", "linear"))
    if power_unit == "linear":
        require(min(powers) > 0, f"{path}: linear powers must be above 0. Remove empty paths.")
        powers = (10 * np.log10(powers)).tolist()
    if unit == "samples":
        return {"delays_samples": delays, "powers_db": powers}
    return {"delays_ns": [d * _NANOSECONDS[unit] for d in delays], "powers_db": powers}


def _column(table: Table, names: Sequence[str], units: Sequence[str]) -> tuple[list[float], str]:
    words = [set(re.findall(r"[^\W\d_]+", title)) for title in table.header]
    matches = [i for i, found in enumerate(words) if found & set(names)]
    if len(matches) != 1:
        raise InputError(
            f"{table.path} has {len(matches)} columns named {names[0]}. It needs one, in a header "
            "such as `delay (ns), power (dB)`."
        )
    stated = words[matches[0]] & set(units)
    require(
        len(stated) == 1,
        f"{table.path}: the column {table.header[matches[0]]!r} must name its unit, one of "
        f"{', '.join(unit for unit in units if unit.isascii())}.",
    )
    unit = stated.pop()
    require(
        unit != "linear" or "gain" not in words[matches[0]],
        f"{table.path}: a linear gain may be an amplitude or a power. Give `power (linear)`.",
    )
    return table.column(matches[0]), unit


def _checked(table: ProfileTable, samples_per_ns: float) -> tuple[np.ndarray, np.ndarray]:
    key = "delays_ns" if "delays_ns" in table else "delays_samples"
    require(
        set(table) == {key, "powers_db"} and 0 < len(table[key]) == len(table["powers_db"]),
        "A profile needs `powers_db` and an equally long `delays_ns` or `delays_samples`.",
    )
    for delay, power in zip(table[key], table["powers_db"], strict=True):
        require_number("A profile's delay", delay, 0, 1e12)
        require_number("A profile's power", power)
    scale = samples_per_ns if key == "delays_ns" else 1.0
    return np.array(table[key], float) * scale, np.array(table["powers_db"], float)
