"""How a path's gains at the antennas of two uniform linear arrays are related."""

import re
from collections.abc import Sequence

import numpy as np

from afbm_torch.errors import require, require_number

Correlation = str | Sequence[float]
"""A name, or the correlations between the ends of the receiver's array and of each user's."""
CORRELATIONS = {
    "low": (0.0, 0.0),
    "medium": (0.9, 0.3),
    "medium-a": (0.3874, 0.3),
    "high": (0.9, 0.9),
}
"""(receiver, user). These are the uplink's of 3GPP TS 38.104, annex G.2.3. "medium-a" is only in
TS 38.101-4, annex B.2.3.1, for the downlink, and keeps that table's receiving and sending ends."""


def standard_spelling(name: object) -> str:
    return re.sub(r"[ _]", "-", str(name).strip().lower())


def checked_correlation(given: Correlation) -> str | list[float] | None:
    """Its name if it has one, and None for independent antennas."""
    if isinstance(given, str) and standard_spelling(given) in CORRELATIONS:
        pair = CORRELATIONS[standard_spelling(given)]
    else:
        require(
            isinstance(given, list | tuple | np.ndarray) and len(given) == 2,
            f"correlation must be one of {', '.join(CORRELATIONS)}, or a pair [receiver, user] "
            f'such as "[0.9, 0.3]", not {given!r}.',
        )
        for end in given:
            require_number("correlation", end, 0, 1)
        pair = float(given[0]), float(given[1])
    names = {values: name for name, values in CORRELATIONS.items()}
    return names.get(pair, list(pair)) if any(pair) else None


def correlation_pair(correlation: Correlation | None) -> Sequence[float]:
    return CORRELATIONS[correlation] if isinstance(correlation, str) else correlation or (0, 0)


def correlation_matrix(count: int, between_ends: float) -> np.ndarray:
    """Antennas i and j of an array have the correlation between_ends^(((i − j)/(count − 1))²)."""
    places = np.linspace(0, 1, count)
    return np.asarray(between_ends ** np.square(places[:, None] - places))


def correlated(gains: np.ndarray, correlation: Correlation | None) -> np.ndarray:
    """Independent gains [..., rx, tx] in the Kronecker model. The base station receives."""
    ends = zip(gains.shape[-2:], correlation_pair(correlation), strict=True)
    at_receiver, at_user = (_root(correlation_matrix(*end)) for end in ends)
    return np.asarray(at_receiver @ gains @ at_user)


def plane_wave(rng: np.random.Generator, rx: int, tx: int) -> np.ndarray:
    """The phases [rx, tx] of a line of sight at random angles, with half a wavelength's spacing."""
    arrival, departure = np.pi * np.cos(2 * np.pi * rng.random(2))
    return np.asarray(np.exp(1j * (arrival * np.arange(rx)[:, None] + departure * np.arange(tx))))


def _root(matrix: np.ndarray) -> np.ndarray:
    """Symmetric. A Cholesky factor fails on highly correlated arrays, which are near singular."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(values.clip(min=0)) @ vectors.T)
