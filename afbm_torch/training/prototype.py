"""Learning the prototype filter."""

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from afbm_torch.errors import require
from afbm_torch.settings.config import Config
from afbm_torch.settings.sections import Training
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


def release_prototype(config: Config) -> None:
    link = config.links[0]
    require(
        len(config.links) == 1 and isinstance(link.waveform, AFBM),
        "training.learn_prototype needs AFBM with one prototype, such as --prototype hermite.",
    )
    require(
        link.domain == "time",
        "training.learn_prototype needs link.domain: time, the one whose noise is white under "
        "any filter.",
    )
    require(
        config.training.emission_beyond_bins < link.waveform.window().period / 2
        or not config.training.emission_weight,
        "training.emission_beyond_bins must be below fft_size / 2.",
    )
    parametrize.register_parametrization(link.waveform, "taps", _SmoothGain())


def freeze_prototype(waveform: Waveform) -> None:
    parametrize.remove_parametrizations(waveform, "taps")
    waveform.requires_grad_(False)


def prototype_penalty(waveform: Waveform, settings: Training, step: int) -> Tensor:
    """The weighted out-of-band power and mean PAPR, both in dB."""
    penalty = settings.papr_weight * papr_db(waveform, _PAPR_FRAMES, seed=step).mean()
    if settings.emission_weight:
        frequency, density_db = spectrum_db(waveform)
        outside = frequency.abs() * waveform.window().period > settings.emission_beyond_bins
        power = (10 ** (density_db[outside] / 10)).mean()
        penalty = penalty + settings.emission_weight * 10 * power.log10()
    return penalty.float()
