"""Learning the prototype filter."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from afbm_torch.errors import require
from afbm_torch.link.linearity import linearity
from afbm_torch.link.link import Link
from afbm_torch.training.data import Batch
from afbm_torch.training.module import DetectorModule
from afbm_torch.training.settings import Training
from afbm_torch.waveforms.afbm import AFBM
from afbm_torch.waveforms.base import Waveform
from afbm_torch.waveforms.metrics import papr_db, spectrum_db

_HARMONICS = 12
_PAPR_FRAMES = 32


class _SmoothGain(nn.Module):
    """Multiplies the taps by exp of a short cosine series.

    With free taps, the optimiser's own jitter would lift the emission far above −90 dB.
    """

    def __init__(self) -> None:
        super().__init__()
        self.series = nn.Parameter(torch.zeros(_HARMONICS, dtype=torch.float64))

    def forward(self, taps: Tensor) -> Tensor:
        harmonics = torch.arange(1, _HARMONICS + 1).to(taps)
        angles = 2 * torch.pi * torch.arange(len(taps)).to(taps)[:, None] / len(taps) * harmonics
        return taps * (angles.cos() @ (self.series / harmonics)).exp()


@contextmanager
def released_prototype(links: Sequence[Link], settings: Training) -> Iterator[None]:
    """Within this, the filter has a learnable gain. Afterwards that is part of its taps."""
    link = links[0]
    require(
        len(links) == 1 and isinstance(link.waveform, AFBM),
        "training.learn_prototype needs AFBM with one prototype, such as --prototype hermite.",
    )
    require(
        link.domain == "time",
        "training.learn_prototype needs link.domain: time, the one whose noise is white under "
        "any filter.",
    )
    require(
        settings.emission_beyond_bins < link.waveform.window().period / 2
        or not settings.emission_weight,
        "training.emission_beyond_bins must be below fft_size / 2.",
    )
    require(
        link.amplifier or not settings.aclr_weight,
        "training.aclr_weight needs an amplifier. Set its back-off, as in --back-off 3.",
    )
    parametrize.register_parametrization(link.waveform, "taps", _SmoothGain())
    try:
        yield
    finally:
        parametrize.remove_parametrizations(link.waveform, "taps")
        link.waveform.requires_grad_(False)


class PrototypeModule(DetectorModule):
    penalties: Training

    def batch_loss(self, batch: Batch) -> Tensor:
        link, settings, step = self.links[0], self.penalties, self.global_step
        assert isinstance(link, Link)
        loss = super().batch_loss(batch) + prototype_penalty(link.waveform, settings, step)
        if settings.aclr_weight:
            loss = loss - settings.aclr_weight * linearity(link, seed=step).aclr_db.float()
        return loss


def prototype_penalty(waveform: Waveform, settings: Training, step: int) -> Tensor:
    """The weighted out-of-band power and mean PAPR, both in dB."""
    penalty = settings.papr_weight * papr_db(waveform, _PAPR_FRAMES, seed=step).mean()
    if settings.emission_weight:
        frequency, density_db = spectrum_db(waveform)
        outside = frequency.abs() * waveform.window().period > settings.emission_beyond_bins
        power = (10 ** (density_db[outside] / 10)).mean()
        penalty = penalty + settings.emission_weight * 10 * power.log10()
    return penalty.float()
