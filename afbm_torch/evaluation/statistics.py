"""95 % intervals over frames. Errors come in bursts, so bits are not independent trials."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, stdtrit

from afbm_torch.errors import require

_TAIL = 0.025
_RESAMPLES = 1000


class Interval(NamedTuple):
    value: float
    low: float
    high: float


@dataclass
class Tally:
    """What an interval needs of the frames' (weighted) error rates, kept up batch by batch."""

    frames: int = 0
    hit: int = 0
    total: float = 0.0
    squared_deviations: float = 0.0
    largest: float = 0.0

    def add(self, rates: np.ndarray) -> None:
        """By the pairwise update of Chan, Golub and LeVeque."""
        if not len(rates):
            return
        shift = float(rates.mean()) - self.total / max(self.frames, 1)
        between = shift**2 * self.frames * len(rates) / (self.frames + len(rates))
        self.squared_deviations += len(rates) * float(rates.var()) + between
        self.frames, self.hit = self.frames + len(rates), self.hit + int(np.count_nonzero(rates))
        self.total, self.largest = self.total + float(rates.sum()), max(self.largest, rates.max())

    def interval(self, max_weight: float, most: float = 1.0) -> Interval:
        frames, total = self.frames, self.total
        spread = frames * self.squared_deviations / (frames - 1) if frames > 1 else total**2
        burst = max(2 * float(self.largest), 0.5 * max_weight / (1 + self.hit))

        def quantile(probability: float, mean: float, variance: float) -> float:
            if mean == 0 or variance <= (1e-9 * mean) ** 2:
                return mean / frames
            return float(gammaincinv(mean**2 / variance, probability)) * variance / mean / frames

        high = quantile(1 - _TAIL, total + burst, spread + burst**2)
        return Interval(
            total / frames, quantile(_TAIL, total, spread), min(high, max(most, total / frames))
        )


def ber_interval(rates: np.ndarray, max_weight: float = 1.0, most: float = 1.0) -> Interval:
    """The mean of the frames' (weighted) error rates, with a gamma interval.

    The upper limit allows for one more burst than was seen, after Fay and Feuer. That burst is
    twice the largest seen or, while few frames have errors, a share of a frame of pure guessing.
    With no errors the limit is 3.69 frames of guessing, which holds for any size of burst.
    """
    tally = Tally()
    tally.add(rates)
    return tally.interval(max_weight, most)


def mean_interval(values: np.ndarray) -> Interval:
    """The same for any positive figure of each frame, such as its NMSE."""
    return ber_interval(values, max_weight=0, most=np.inf)


def student_interval(values: np.ndarray) -> Interval:
    """The mean of figures of either sign, with Student's interval."""
    mean, count = float(values.mean()), len(values)
    require(count > 1, "The interval of your metric needs at least 2 frames. Raise frames.")
    margin = float(stdtrit(count - 1, 1 - _TAIL) * values.std(ddof=1) / np.sqrt(count))
    return Interval(mean, mean - margin, mean + margin)


def share_interval(hits: np.ndarray, misses: np.ndarray, max_weight: float) -> Interval:
    """The same for the (weighted) share of `hits`. Each counts in full, not as a half."""
    if hits.mean() <= 0.5:
        return ber_interval(hits, 2 * max_weight)
    value, low, high = ber_interval(misses, 2 * max_weight)
    return Interval(1 - value, 1 - high, 1 - low)


def resampled_means(points: list[np.ndarray]) -> np.ndarray:
    """Means of each point's [frames, curves] rates: [1 + resamples, points, curves].

    Row 0 is the data; the others are a Poisson bootstrap. A frame's count depends only on its
    index, so resamples stay paired across points, detectors and waveforms.
    """
    sums = np.zeros((1 + _RESAMPLES, len(points), points[0].shape[1]))
    sizes = np.zeros((1 + _RESAMPLES, len(points), 1))
    chunk = 1024
    for start in range(0, max(map(len, points)), chunk):
        counts = np.random.default_rng(start).poisson(size=(1 + _RESAMPLES, chunk)).astype(float)
        counts[0] = 1
        for index, rates in enumerate(points):
            part = rates[start : start + chunk]
            sums[:, index] += counts[:, : len(part)] @ part
            sizes[:, index, 0] += counts[:, : len(part)].sum(1)
    return sums / np.maximum(sizes, 1)


def snr_at(snr_db: np.ndarray, ber: np.ndarray, target: float) -> np.ndarray:
    """Where each resampled curve [resamples, points] first falls through `target`, or NaN.

    `ber` may be a BLER. Its log is interpolated linearly. The data's own curve (row 0) is never
    extrapolated.
    """
    if len(snr_db) < 2 or not ber[0, 0] >= target > ber[0].min():
        return np.full(len(ber), np.nan)
    below = ber < target
    after = np.where(below.any(1), below.argmax(1), len(snr_db) - 1).clip(min=1)
    rows = np.arange(len(ber))
    with np.errstate(divide="ignore", invalid="ignore"):
        upper, lower = np.log(ber[rows, after - 1]), np.log(ber[rows, after])
        share = (upper - np.log(target)) / (upper - lower)
    share[~np.isfinite(lower) | (upper <= lower)] = np.nan
    return np.asarray(snr_db[after - 1] + share * (snr_db[after] - snr_db[after - 1]))


def percentile_interval(values: np.ndarray) -> Interval:
    """Row 0 with the resamples' interval. A resample without a value counts against both limits."""
    if not np.isfinite(values[0]):
        return Interval(np.nan, np.nan, np.nan)
    rest, cut = values[1:], int(_TAIL * (len(values) - 1))
    low = np.sort(np.where(np.isnan(rest), -np.inf, rest))[cut]
    high = np.sort(np.where(np.isnan(rest), np.inf, rest))[-1 - cut]
    return Interval(
        float(values[0]), *(float(x) if np.isfinite(x) else np.nan for x in (low, high))
    )


def interval_cells(resamples: np.ndarray, key: str, prefix: str) -> dict[str, float | None]:
    """`percentile_interval` as the columns `key`, PREFIX_low and PREFIX_high."""
    values = (None if np.isnan(x) else x for x in percentile_interval(resamples))
    return dict(zip((key, f"{prefix}_low", f"{prefix}_high"), values, strict=True))
