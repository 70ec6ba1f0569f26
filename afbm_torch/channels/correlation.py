"""How a path's gains at the antennas of two uniform linear arrays are related."""

import numpy as np

CORRELATIONS = {
    "low": (0.0, 0.0),
    "medium": (0.3, 0.9),
    "medium-a": (0.3, 0.3874),
    "high": (0.9, 0.9),
}
"""α at the base station and β at the terminal, from 3GPP TS 38.101-4, annex B.2.3.1."""


def correlation_matrix(count: int, between_ends: float) -> np.ndarray:
    """Antennas i and j of an array have the correlation between_ends^(((i − j)/(count − 1))²)."""
    places = np.linspace(0, 1, count)
    return np.asarray(between_ends ** np.square(places[:, None] - places))


def correlated(gains: np.ndarray, correlation: str) -> np.ndarray:
    """Independent gains [..., rx, tx] in the Kronecker model. The base station receives."""
    ends = zip(gains.shape[-2:], CORRELATIONS[correlation], strict=True)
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
