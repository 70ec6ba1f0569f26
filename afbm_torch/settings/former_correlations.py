"""Up to 0.3.0, "medium" and "medium-a" were the downlink's. What was stored keeps their pairs."""

from typing import Any

from afbm_torch.channels.correlation import standard_spelling

_FORMER = {"medium": (0.3, 0.9), "medium-a": (0.3, 0.3874)}
_PLACES = (".channel.correlation", ".over.correlation")


def with_former_correlations(stored: Any, where: str = "") -> Any:
    """`stored` with the pair in place of each such name. `where` is its own dotted key."""
    if isinstance(stored, dict):
        return {k: with_former_correlations(v, f"{where}.{k}") for k, v in stored.items()}
    if isinstance(stored, list):
        return [with_former_correlations(item, where) for item in stored]
    if where.endswith(_PLACES) and standard_spelling(stored) in _FORMER:
        return list(_FORMER[standard_spelling(stored)])
    return stored
