"""Importance sampling of Rayleigh gains: deep fades are drawn more often and weighted back.

All gains of a frame are shrunk by one factor from a ladder. The first rung is the true
distribution, which bounds the weight and keeps errors that do not come from fading in view. The
ladder does not depend on the SNR, so one frame serves every point of a curve.
"""

import numpy as np

_SHARES = np.array([0.25, 0.15, 0.2, 0.2, 0.2])
# The log of a frame's energy spreads by about 1/√paths; rungs this far apart still overlap.
_RUNG_SPACING = 1.6

MAX_WEIGHT = 1 / _SHARES[0]


def deepen(unit_gains: np.ndarray, uniform: float) -> tuple[np.ndarray, float]:
    """Shrink CN(0, 1) gains by the rung that `uniform` picks. Returns them and their weight."""
    count = len(unit_gains)
    if count == 0:
        return unit_gains, 1.0
    variances = np.exp(-_RUNG_SPACING / np.sqrt(count) * np.arange(len(_SHARES)))
    gains = unit_gains * np.sqrt(variances[np.searchsorted(_SHARES.cumsum()[:-1], uniform)])
    energy = np.vdot(gains, gains).real
    likelihood_ratios = np.exp(energy * (1 - 1 / variances) - count * np.log(variances))
    return gains, float(1 / (_SHARES @ likelihood_ratios))
