"""From the samples at the antenna to what a detector observes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from afbm_torch.errors import choose, require, require_number
from afbm_torch.waveforms.base import Waveform

DOMAINS = ("filtered", "time", "affine")


@dataclass(init=False, eq=False)
class FrontEnd:
    """Adds the noise, and turns the samples r [B, M] into a detector's observations y [B, n].

        y = Gᴴ·r (filtered)      y = r (time)      y = Sᴴ·r (affine)

    A link has its own as `link.front_end`. Used alone, a front end does not subtract a pilot, and
    does not count an amplifier's distortion as noise. `Frames.observe` does both.

    Args:
        waveform: Gives the modulator S and its filter bank G.
        domain: "filtered", "time" or "affine"; by default the waveform's own.

    Examples:
        >>> front_end = at.FrontEnd(at.AFBM(), "filtered")
        >>> r, noise_var = front_end.add_noise(torch.zeros(4, 1280) + 0j, snr_db=10)
        >>> list(front_end(r).shape), noise_var
        ([4, 2048], tensor([0.1000, 0.1000, 0.1000, 0.1000]))
    """

    waveform: Waveform
    domain: str

    def __init__(self, waveform: Waveform, domain: str | None = None) -> None:
        require(isinstance(waveform, Waveform), "waveform must be an afbm_torch.Waveform.")
        self.waveform = waveform
        self.domain = choose("domain", domain or waveform.default_domain, DOMAINS)

    @property
    def size(self) -> int:
        """n, the observations of a frame."""
        if self.domain == "filtered":
            window = self.waveform.window()
            return window.count * window.period
        return self.waveform.size if self.domain == "affine" else self.waveform.samples

    def __call__(self, r: Tensor) -> Tensor:
        """The samples [..., M] to the observations [..., n]."""
        _require_length("r", r, self.waveform.samples)
        if self.domain == "filtered":
            return self.waveform.window().fold(r).flatten(-2)
        return self.waveform.adjoint(r) if self.domain == "affine" else r

    def adjoint(self, y: Tensor) -> Tensor:
        """[..., n] to [..., M]."""
        if self.domain == "filtered":
            window = self.waveform.window()
            _require_length("y", y, window.count * window.period)
            return window.overlap_add(y.unflatten(-1, (window.count, -1)))
        return self.waveform(y) if self.domain == "affine" else y

    def add_noise(self, samples: Tensor, snr_db: float | Tensor) -> tuple[Tensor, Tensor]:
        """`samples` [B, M] plus white noise from torch's generator, and its variance σ² [B].

        `snr_db` is E_s/N_0 = 1/σ², for a channel of power 1: a number or [B]. The samples of
        several antennas are [B, rx, M].
        """
        _require_length("samples", samples, self.waveform.samples)
        require(
            samples.dim() in (2, 3),
            f"samples must be [B, M] or [B, rx, M], not {list(samples.shape)}.",
        )
        noise_var = noise_variance(snr_db, samples)
        return with_noise(samples, torch.randn_like(samples), noise_var), noise_var


def with_noise(signal: Tensor, unit_noise: Tensor, noise_var: Tensor) -> Tensor:
    """The first two are [B, ...], and σ² is [B]."""
    return signal + noise_var.sqrt().reshape(-1, *[1] * (signal.dim() - 1)) * unit_noise


def require_snr(snr_db: object) -> None:
    require_number("An SNR", snr_db, -100, 200)


def require_snr_range(snr_db: list[float]) -> None:
    for end in snr_db:
        require_snr(end)
    require(
        len(snr_db) in (1, 2) and snr_db[0] <= snr_db[-1],
        f"snr_db must be one value or [lowest, highest], not {snr_db}.",
    )


def noise_variance(snr_db: float | Tensor, like: Tensor) -> Tensor:
    """σ² for each frame of the complex tensor `like`, [B]."""
    snr_db = torch.as_tensor(snr_db, dtype=torch.float64, device=like.device)
    require(
        snr_db.shape in ((), (1,), (len(like),)),
        f"snr_db must be a number or [{len(like)}], not {list(snr_db.shape)}.",
    )
    return (10 ** (-snr_db / 10)).to(like.real.dtype).expand(len(like))


def _require_length(name: str, values: Tensor, length: int) -> None:
    require(
        isinstance(values, Tensor) and values.is_complex() and values.shape[-1:] == (length,),
        f"{name} must be a complex tensor of shape [..., {length}] for this waveform.",
    )
