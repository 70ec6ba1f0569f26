"""Band-limited interpolation between any two sample rates."""

import numpy as np
import scipy.fft
from scipy.signal import zoom_fft


def resampled(
    samples: np.ndarray, first: float, step: float, count: int, passband: float = 0.5
) -> np.ndarray:
    """`samples` [..., N] at the times first + step·i, through an ideal low-pass, as [..., count].

    A waveform may fill its whole band, which leaves a short filter no room. `passband` is in cycles
    a sample. The samples are taken as periodic, so keep the times far from both ends.
    """
    size = samples.shape[-1] | 1  # An odd one has no bin at the Nyquist frequency.
    highest = min(int(passband * size), size // 2)
    bins = scipy.fft.fft(samples.astype(complex), size)[..., np.arange(-highest, highest + 1)]
    values = zoom_fft(bins, [-first, -first - step * count], count, fs=size)
    times = first + step * np.arange(count)
    return np.asarray(values * np.exp(-2j * np.pi * highest * times / size) / size)
