"""Delay and power profiles: the standard ones and a user's table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from afbm_torch.channels.profile_file import read_profile
from afbm_torch.channels.recording import is_recording
from afbm_torch.channels.standards import LTE, TDL, WITH_LINE_OF_SIGHT
from afbm_torch.errors import require, require_number, suggest

NAMES = ("random", "awgn", *TDL, *LTE)
ProfileTable = Mapping[str, Sequence[float]]
"""`powers_db`; one of `delays_ns`, `delays_samples` and `delays_normalised` (in delay spreads); and
perhaps `line_of_sight`, which is 1 for that path and 0 for the others."""

_DELAYS = ("delays_ns", "delays_samples", "delays_normalised")


@dataclass(frozen=True)
class Profile:
    delays: np.ndarray
    """In samples, not yet rounded."""
    powers: np.ndarray
    """Linear, with a sum of 1."""
    line_of_sight: bool = False
    """Whether the first path is one."""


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
        key, delays, powers_db, line_of_sight = _checked(profile)
    else:
        delays, powers_db = (np.array(row.split(), float) for row in (TDL | LTE)[name])
        key = "delays_normalised" if name in TDL else "delays_ns"
        line_of_sight = name in WITH_LINE_OF_SIGHT
    samples = {"delays_ns": per_ns, "delays_samples": 1.0, "delays_normalised": per_ns * spread_ns}
    powers = 10 ** ((powers_db - powers_db.max()) / 10)
    return Profile(delays * samples[key], powers / powers.sum(), line_of_sight)


def has_delay_spread(profile: object) -> bool:
    """Whether its delays count delay spreads."""
    return profile_name(profile) in TDL or (isinstance(profile, Mapping) and _DELAYS[2] in profile)


def keys_without_meaning(profile: Any) -> list[str]:
    """The arguments of `ChannelModel` that this profile does not take."""
    if is_recording(profile):
        return []
    name = profile_name(profile)
    if name == "table" and isinstance(profile, str) and Path(profile).is_file():
        profile = read_profile(Path(profile))
    keys = [] if name == "random" else ["paths", "max_delay"]
    keys += [] if has_delay_spread(profile) else ["delay_spread_ns"]
    return keys + (["max_doppler", "speed_kmh"] if name == "awgn" else [])


def table_in_file(path: Path) -> ProfileTable:
    require(
        path.is_file(),
        f"The profile {str(path)!r} is neither built in nor a file that exists. "
        + suggest(str(path).lower(), NAMES),
    )
    return read_profile(path)


def _checked(table: ProfileTable) -> tuple[str, np.ndarray, np.ndarray, bool]:
    """The delays' key, the delays and powers with any line of sight first, and if there is one."""
    key = next((key for key in _DELAYS if key in table), _DELAYS[0])
    require(
        set(table) - {"line_of_sight"} == {key, "powers_db"}
        and all(0 < np.size(values) == np.size(table[key]) for values in table.values()),
        f"A profile needs `powers_db` and an equally long one of {', '.join(_DELAYS)}.",
    )
    for delay, power in zip(table[key], table["powers_db"], strict=True):
        require_number("A profile's delay", delay, 0, 1e12)
        require_number("A profile's power", power)
    steady = np.array(table.get("line_of_sight", np.zeros(len(table[key]))))
    require(
        np.isin(steady, (0, 1)).all() and steady.sum() <= 1,
        "A profile can have one line of sight. Mark that path with 1, and the others with 0.",
    )
    order = np.argsort(steady == 0, kind="stable")
    delays, powers_db = (np.array(table[name], float)[order] for name in (key, "powers_db"))
    return key, delays, powers_db, bool(steady.any())
