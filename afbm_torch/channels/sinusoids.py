"""Jakes fading within a frame: each path as a sum of sinusoids.

The angles are those of Xiao, Zheng and Beaulieu, "Novel Sum-of-Sinusoids Simulation Models for
Rayleigh and Rician Fading Channels", IEEE Trans. Wireless Commun. 5(12), 2006. The gains are
Gaussian, so the fading is exactly Rayleigh with any number of sinusoids.
"""

import numpy as np


def spread_cosines(rng: np.random.Generator, paths: int, count: int) -> np.ndarray:
    """cos θ, [paths, count], with one θ in each of `count` equal arcs."""
    return np.cos(2 * np.pi * (np.arange(count) + rng.random((paths, count))) / count)


def spread_gains(gains: np.ndarray, fresh: np.ndarray, dopplers: np.ndarray) -> np.ndarray:
    """Independent gains [paths, count] whose sinusoids sum to `gains` [paths] in mid-frame.

    `fresh` is CN(0, 1). So importance sampling of the paths' gains carries over.
    """
    count = fresh.shape[1]
    in_mid_frame = (fresh - fresh.mean(1, keepdims=True)) / np.sqrt(count) + gains[:, None] / count
    return np.asarray(in_mid_frame * np.exp(1j * np.pi * dopplers))
