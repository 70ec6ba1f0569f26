"""Plain nested settings, and laying one layer of them over another."""

from collections.abc import Iterable, Mapping
from typing import Any

from afbm_torch.channels.profiles import keys_without_meaning
from afbm_torch.channels.recording import is_recording
from afbm_torch.errors import InputError, require

Layer = dict[str, Any]

# A new value for a key on the left voids what lower layers said about those on the right.
_SUPERSEDES = {
    "profile": ("stored", "channels_axis", "passband"),
    "speed_kmh": ("max_doppler", "doppler_unit"),
    "max_doppler": ("speed_kmh",),
    "doppler_unit": ("max_doppler",),
    "rounds": ("layers", "detector_options"),
    "detector": ("layers", "detector_options"),
}
_DEFAULT_TYPES = {"waveform": "afbm", "detector": "unfolded_gabp", "optimizer": "adam"}
_SHOWN = 40


def assign(layer: Layer, dotted_key: str, value: object) -> None:
    *sections, key = dotted_key.split(".")
    for name in sections:
        layer = layer.setdefault(name, {})
        if not isinstance(layer, dict):
            raise InputError(f"{dotted_key} clashes with the value given for {name}. Keep one.")
    layer[key] = value


def lookup(layer: Any, *keys: str) -> Any:
    for key in keys:
        layer = layer.get(key) if isinstance(layer, Mapping) else None
    return layer


def nested(mapping: Layer) -> Layer:
    """Unfold keys such as `training.steps`."""
    layer = {key: value for key, value in mapping.items() if "." not in key}
    for key in [key for key in mapping if "." in key]:
        require(lookup(layer, *key.split(".")) is None, f"{key} is given twice. Keep one.")
        assign(layer, key, mapping[key])
    return layer


def merged(lower: Layer, upper: Layer) -> Layer:
    if isinstance(upper.get("optimizer"), str):
        upper = upper | {"optimizer": {"type": upper["optimizer"]}}
    result = dict(lower)
    for key, value in upper.items():
        if value is not None and value != lower.get(key):
            for voided in _SUPERSEDES.get(key, ()):
                result.pop(voided, None)
    if upper.get("profile") and upper["profile"] != lower.get("profile"):
        for key in keys_without_meaning(upper["profile"]):
            result.pop(key, None)
        if is_recording(lower.get("profile")) and lower.get("speed_kmh") is None:
            result.pop("carrier_hz", None)  # It was that of the other file's gains.
    if upper.get("other_links") == []:
        result = {key: value for key, value in result.items() if not key.startswith("other_")}
    is_file = is_recording((lower | upper).get("profile"))
    if (
        lower.get("speed_kmh") is not None
        and (result | upper).get("speed_kmh") is None
        and not is_file
    ):
        result.pop("carrier_hz", None)
    if upper.get("profile") and is_recording(upper["profile"]) != is_recording(
        lower.get("profile")
    ):
        result = {key: lower[key] for key in ("sample_rate_hz",) if key in lower}
    if "pilot_share" in upper and not upper["pilot_share"]:
        result.pop("pilot_sequence", None)
    if "code_rate" in upper and upper["code_rate"] is None:
        result.pop("decoder_iterations", None)
    if _changes_type("waveform", lower, upper):
        result.pop("domain", None)
        if _kind(upper) == "matrix":
            result.pop("channel", None)
    for key, value in upper.items():
        below = lower.get(key)
        is_section = isinstance(below, dict) and key not in ("profile", "stored")
        if is_section and not _changes_type(key, lower, upper):
            if value is None:
                continue
            value = merged(lower[key], value) if isinstance(value, dict) else value
        elif key == "training" and isinstance(value, dict):
            value = merged({}, value)
        result[key] = value
    return result


def stacked(layers: Iterable[Layer]) -> Layer:
    """Later layers win. Entries of `links` lie over the `link` so far, and under later ones."""
    settings: Layer = {}
    pairs: list[tuple[Any, Any]]
    for layer in layers:
        entries, earlier = layer.get("links"), settings.get("links")
        settings = merged(settings, layer)
        if entries is not None:
            require(
                isinstance(entries, list) and entries and all(isinstance(e, dict) for e in entries),
                "links must be a list of sections, each written like `link`.",
            )
            pairs = [(settings.get("link"), nested(entry)) for entry in entries]
        elif earlier and "links" not in layer:
            pairs = _later_link(earlier, layer.get("link"), settings.get("link"))
        else:
            continue
        settings["links"] = [merged({"link": low}, {"link": high})["link"] for low, high in pairs]
        if entries is None:
            settings["links"] = _without_false_names(earlier, settings["links"])
    return settings


def _without_false_names(before: Any, after: list[Layer]) -> list[Layer]:
    """Entries that a later layer has made alike are no longer what their names say."""
    was, now = (
        [{key: value for key, value in one.items() if key != "name"} for one in entries]
        for entries in (before, after)
    )
    return [
        new if now.count(new) > was.count(old) else named
        for old, new, named in zip(was, now, after, strict=True)
    ]


def over_stored(stored: Layer, layers: list[Layer]) -> list[Layer]:
    """`layers` over a stored detector's settings. Of several links, they change the first alone.

    Laid over them all, they would leave links that their names misdescribe, or that cannot exist.
    """
    given = stacked(layers)
    link = given.get("link")
    changes_link = isinstance(link, dict) and set(link) - {"modulation"}
    if stored.get("links") and changes_link and not given.get("links"):
        first = {key: value for key, value in stored["links"][0].items() if key != "name"}
        stored = {key: value for key, value in stored.items() if key != "links"} | {"link": first}
    return [stored, *layers]


def _later_link(entries: list[Layer], later: Any, base: Any) -> list[tuple[Any, Any]]:
    """Each entry with what `later` says to it.

    Keys of one waveform pass by the other kinds, and a channel or domain by the random matrices.
    """
    kinds, keeps_kinds = set(map(_kind, entries)), not lookup(later, "waveform", "type")
    pairs = []
    for entry in entries:
        passing = []
        if keeps_kinds and _kind(base) in kinds and _kind(entry) != _kind(base):
            passing += ["waveform"]
        if keeps_kinds and _kind(entry) == "matrix" and len(kinds) > 1:
            passing += ["channel", "domain", "amplifier"]
        passes = passing and isinstance(later, dict)
        pairs.append(
            (entry, {k: v for k, v in later.items() if k not in passing} if passes else later)
        )
    return pairs


def _kind(link: Any) -> str:
    return str(lookup(link, "waveform", "type") or _DEFAULT_TYPES["waveform"]).lower()


def _changes_type(key: str, lower: Layer, upper: Layer) -> bool:
    new, old = lookup(upper, key, "type"), lookup(lower, key, "type") or _DEFAULT_TYPES.get(key)
    return None not in (new, old) and str(new).lower() != str(old).lower()


def differences(old: Any, new: Any, where: str = "") -> dict[str, str]:
    """The dotted keys whose values differ, each with a short account of the change."""
    found: dict[str, str] = {}
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        for key in dict.fromkeys([*old, *new]):
            found |= differences(old.get(key), new.get(key), f"{where}.{key}".lstrip("."))
        return found
    if old == new:
        return found
    is_long = max(len(str(old)), len(str(new))) > _SHOWN
    if is_long and isinstance(old, list) and isinstance(new, list):
        at = next(i for i in range(len(old) + 1) if old[i : i + 1] != new[i : i + 1])
        was, now = (values[at] if at < len(values) else "absent" for values in (old, new))
        return differences(was, now, f"{where}[{at}]")
    was, now = str(old), str(new)
    at = next((i for i in range(len(was) + 1) if was[i : i + 1] != now[i : i + 1]), 0)
    start = max(at - _SHOWN // 2, 0) if is_long else 0
    return {where: f"{where} (was {_excerpt(was, start)}, now {_excerpt(now, start)})"}


def _excerpt(text: str, start: int) -> str:
    return "..." * (start > 0) + text[start : start + _SHOWN] + "..." * (len(text) > start + _SHOWN)
