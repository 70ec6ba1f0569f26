"""Which of a channel's settings lose their meaning when others change."""

from collections.abc import Mapping
from typing import Any

from afbm_torch.channels.profiles import keys_without_meaning
from afbm_torch.channels.recording import is_recording

TABLES = ("profile", "stored")
"""The keys whose mappings are one value."""
_VOIDED_BY = {
    "profile": ("stored", "channels_axis", "passband"),
    "speed_kmh": ("max_doppler", "doppler_unit"),
    "max_doppler": ("speed_kmh",),
    "doppler_unit": ("max_doppler",),
}


def voided_keys(earlier: Mapping[str, Any], later: Mapping[str, Any]) -> set[str]:
    changed = [key for key in _VOIDED_BY if later.get(key) not in (None, earlier.get(key))]
    void = {key for cause in changed for key in _VOIDED_BY[cause]}
    is_file = is_recording(later.get("profile", earlier.get("profile")))
    if "profile" in changed:
        if is_file != is_recording(earlier.get("profile")):
            return earlier.keys() - {"sample_rate_hz"}
        void.update(keys_without_meaning(later["profile"]))
    had_speed = earlier.get("speed_kmh") is not None
    if is_file:  # Without a speed, the carrier is that of one file's gains.
        loses_carrier = "profile" in changed and not had_speed
    else:
        speed = later.get("speed_kmh", None if "speed_kmh" in void else earlier.get("speed_kmh"))
        loses_carrier = had_speed and speed is None
    return void | {"carrier_hz"} if loses_carrier else void
