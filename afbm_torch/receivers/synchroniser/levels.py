"""How loud a block is wherever a frame might lie in it, and whether it fades as a frame does."""

import math

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d
from scipy.special import betainc
from torch import Tensor

LEAST_LEVEL = 1e-7
"""Over a block's highest. Below that, rounding errors would pass for frames."""
_QUIET, _SMOOTHING = 0.1, 9
_TAIL_WEIGHT = 20  # What the tails hear is narrow in frequency, and so makes a row of equal peaks.


class Levels:
    """For blocks of `taken` samples of a recording, which last as long as `spectrum` has bins.

    Args:
        envelope: A frame's mean power at each of the link's samples, with the sum 1.
        spectrum: Its mean power from the lowest frequency to the highest, with the mean 1.
        shift: The largest carrier offset, in bins.
    """

    def __init__(
        self,
        envelope: np.ndarray,
        spectrum: np.ndarray,
        taken: int,
        shift: int,
        delay_spread: float,
    ) -> None:
        size = len(spectrum)
        self._step = taken / size
        level = uniform_filter1d(np.pad(envelope, (0, size - len(envelope))), _SMOOTHING)
        is_quiet = (np.arange(size) < len(envelope)) & (level < _QUIET * level.max())
        is_quiet = minimum_filter1d(is_quiet, 2 * math.ceil(delay_spread / 2) + 1, mode="wrap")
        loud = _covering(level)
        weights = np.stack([loud, is_quiet])[:, np.arange(taken) * size // taken]
        weights /= weights.sum(1, keepdims=True).clip(min=1e-9)
        self._weights, self._loud_sum = torch.fft.fft(torch.tensor(weights)).conj(), loud.sum()

        # Two filters of equal noise bandwidth: the waveform's own, and one for all offsets.
        smooth, own = uniform_filter1d(spectrum, size // 16, mode="nearest"), np.zeros(taken)
        own[np.arange(-size // 2, size // 2)] = smooth
        reached = maximum_filter1d(own, 2 * shift + 1, mode="wrap")
        self._bands = torch.tensor(np.stack([own, reached * own.sum() / reached.sum()])).sqrt()
        self._independent = (
            np.array([1 / np.square(level).sum(), is_quiet.sum()]) / np.square(smooth).mean()
        )

    def __call__(self, spectrum: Tensor, starts: Tensor) -> tuple[Tensor, np.ndarray]:
        """C [starts, antennas, antennas] and the contrasts, for frames at `starts` of the block.

        The wider band counts where it is louder, as it is beside another transmitter's channel.
        The contrast is −ln p of an F-test between the frame's middle and its quiet ends.
        """
        in_band = torch.fft.ifft(spectrum * self._bands[:, None]) * self._step
        products = torch.fft.fft(in_band[:, :, None] * in_band[:, None].conj())
        weighted = (torch.fft.ifft(products * one)[..., starts] for one in self._weights)
        (own, wider), (quiet, _) = weighted
        loud = own.where(_trace(own) > _trace(wider), wider)
        floor = LEAST_LEVEL * (float(_trace(loud).max()) or 1)
        covariance = self._loud_sum * loud.permute(2, 0, 1) + floor * torch.eye(len(loud))
        many, few = self._independent
        if few < _SMOOTHING:
            return covariance, np.zeros(len(starts))
        ratio = ((_trace(loud) + floor) / (_trace(quiet) + floor)).numpy()
        return covariance, -np.log(betainc(few, many, few / (few + many * ratio)) + 1e-300)


def _covering(level: np.ndarray) -> np.ndarray:
    """With its edges widened and a sinc's tails, or a burst beside it would pass for a pilot."""
    distances = np.abs(np.fft.fftfreq(len(level)) * len(level))
    sinc = (distances > _SMOOTHING) / (np.pi * distances.clip(min=1)) ** 2
    tails = np.fft.irfft(np.fft.rfft(level) * np.fft.rfft(sinc))
    widened = maximum_filter1d(level, 2 * _SMOOTHING, mode="wrap")
    return np.asarray(
        np.where(level < 0.7 * widened, widened, level).clip(min=_TAIL_WEIGHT * tails)
    )


def _trace(by_antenna: Tensor) -> Tensor:
    return by_antenna.diagonal().real.sum(1)
