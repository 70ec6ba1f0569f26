"""Other programs' conventions for symbols and bits."""

import numpy as np
import torch

from afbm_torch.errors import require
from afbm_torch.modulation import Constellation

LABELS = ("3gpp", "matlab")


def relabelled(llr: np.ndarray, labels: str) -> np.ndarray:
    """Our LLRs [..., bits per symbol] as those of the same points under `labels`.

    MATLAB's `qammod` has the real axis's bits first, in Gray code from the left, then the
    imaginary axis's from the top. Each is the inverse of one of 3GPP's, but for the latter's sign.
    """
    if labels == "3gpp":
        return llr
    real, imag = llr[..., 0::2], llr[..., 1::2]
    return np.concatenate([-real, imag[..., :1], -imag[..., 1:]], -1)


def nearest_llrs(symbols: np.ndarray, points: Constellation, name: str) -> np.ndarray:
    """LLRs whose signs are the bits of sent symbols of unit mean energy."""
    sent = torch.from_numpy(np.array(symbols, np.complex128, order="C"))
    llr = points.llr(1e4 * sent, torch.full_like(sent.real, 1e4))
    distance = (points.map(llr > 0, sent.dtype) - sent).abs()
    require(
        (distance < 0.02).all(),
        f"{name} holds values that are no {points.name} symbols; its mean energy is "
        f"{sent.abs().square().mean():.3g} times the stated one. Check --modulation and "
        "--symbol-energy.",
    )
    return llr.numpy()
