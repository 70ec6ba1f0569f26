"""What a radio adds to the echoes y of s: a DC offset, and the images of an I/Q imbalance.

    r = y + c + β·y* + β′·(y*)′ + α·(the same echoes of s*)

β is the receiver's imbalance, β′ its slope over frequency, and α the transmitter's. Each term would
count as noise and hide weak targets, so those that a frame clearly shows are fitted and removed.
"""

import torch
from torch import Tensor

from afbm_torch.channels.propagation import Paths
from afbm_torch.sensing.clutter import Clutter
from afbm_torch.sensing.fit import Fit, noise_of
from afbm_torch.sensing.look import Look
from afbm_torch.tensors import power

_CLEAR = 15  # Times σ². Noise exceeds it in one frame of three million.
# A stronger image is no imbalance, but a target: a real signal is its own mirror image.
_STRONGEST_IMAGE = 0.3
_LEAST_OWN = 0.01  # Of a term's energy, which neither the paths nor the other terms explain.


def is_impaired(look: Look, fit: Fit) -> Tensor:
    """[B]: whether the residual holds any of the terms."""
    terms = _terms(look, fit.paths, look.observed - fit.residual)
    explained = power((terms @ fit.residual.conj()[..., None])[..., 0])
    return (explained > _CLEAR * noise_of(look, fit)[:, None] * power(terms).sum(2)).any(1)


def impairment(look: Look, fit: Fit, clutter: Clutter | None) -> Tensor:
    """The terms in one frame, [1, M]. They are fitted together with the paths and the clutter."""
    # The receiver's image is that of all that arrives, which includes the transmitter's image.
    explained = look.echoes.total(fit.paths) + look.impairment
    rest = look.received - explained
    terms = _terms(look, fit.paths, explained + clutter.within(rest) if clutter else explained)[0]
    if clutter is not None:
        terms[-1] += next(look.mirrored.mixtures(clutter.statics.delays, clutter.gains(rest)))[0, 0]
    rows = torch.cat([look.whitened(terms), look.whitened(look.received)])
    basis = torch.linalg.qr(look.slopes(fit.paths)[0].T).Q
    rows = rows - rows @ basis.conj() @ basis.T
    # Gram-Schmidt, the clearest term first. `recipes` says how each row is made of the terms.
    recipes, sizes = torch.eye(len(rows), len(terms)).to(rows), power(terms).sum(1)
    for _ in terms:
        energies = power(rows[:-1]).sum(1)
        drops = power(rows[:-1].conj() @ rows[-1]) / energies
        is_weak = drops < _STRONGEST_IMAGE**2 * energies
        is_weak[0] = True
        drops = drops.where(is_weak & (energies > _LEAST_OWN * sizes), 0)
        best = drops.argmax()
        if drops[best] < _CLEAR * noise_of(look, fit):
            break
        shares = (rows @ rows[best].conj() / energies[best])[:, None]
        rows, recipes = rows - shares * rows[best], recipes - shares * recipes[best]
    return -recipes[-1:] @ terms


def _terms(look: Look, paths: Paths, echoes: Tensor) -> Tensor:
    """[B, 4, M], for the `echoes` y."""
    image = echoes.conj()
    slope = (image.roll(-1, 1) - image.roll(1, 1)) / 2
    return torch.stack([torch.ones_like(image), image, slope, look.mirrored.total(paths)], 1)
