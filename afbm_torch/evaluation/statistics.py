"""95 % intervals over frames. Errors come in bursts, so bits are not independent trials."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, gammaincinv, stdtrit

from afbm_torch.errors import require

_TAIL = 0.025
_RESAMPLES = 1000
FEWEST_TO_RESAMPLE = 10
GUESSING = 0.5
"""The BER of a frame that is lost."""


class Interval(NamedTuple):
    value: float
    low: float
    high: float

    def complement(self) -> "Interval":
        return Interval(1 - self.value, 1 - self.high, 1 - self.low)


class Weighted(NamedTuple):
    """Figures x of independent frames, with importance weights w whose true mean is 1.

    Few frames' weights do not average 1, so the mean of w·x can be 0.17 where every x is 1. The
    weight that is missing, or too much, gets the `usual` figure b:

        mean = avg(w·x) + (1 − avg(w))·b,    b = Σw²x / Σw²

    This is the regression estimator, with calibrated weights (Deville and Särndal, 1992). They sum
    to 1, and none is negative while w ≤ 4. So the mean lies between the least x and the greatest.
    """

    values: np.ndarray
    weights: np.ndarray
    max_weight: float = 1.0
    """Of any frame that could be drawn."""

    @classmethod
    def plain(cls, values: np.ndarray) -> "Weighted":
        return cls(values, np.ones(len(values)))

    @property
    def heavy_count(self) -> float:
        """As how many frames of the greatest weight they all count."""
        return float(self.weights.sum() / self.max_weight)

    @property
    def usual(self) -> float:
        """The figure of the heavy frames, which are those outside the deep fades."""
        squares = np.square(self.weights / self.weights.max())
        return float(squares @ self.values / squares.sum())

    @property
    def terms(self) -> np.ndarray:
        """Their plain mean is the `mean`, and their spread gives its variance."""
        return np.asarray(self.weights * self.values + (1 - self.weights) * self.usual)

    @property
    def mean(self) -> float:
        return float(min(max(self.terms.mean(), self.values.min()), self.values.max()))

    def complement(self) -> "Weighted":
        return self._replace(values=1 - self.values)

    def with_frame(self, value: float) -> "Weighted":
        """With one more, of the greatest weight."""
        weights = np.append(self.weights, self.max_weight)
        return self._replace(values=np.append(self.values, value), weights=weights)


def burst_interval(frames: Weighted, lost: float, most: float = 1.0) -> Interval:
    """The mean of figures from 0 to `most`, which may be infinite. A lost frame scores `lost`.

    The upper limit allows for one more burst than was seen, after Fay and Feuer (1997). That burst
    is twice the largest seen or, while few frames have errors, a share of a lost frame. With no
    errors the limit is 3.69 lost frames, which holds for any size of burst.
    """
    burst = max(_twice_the_largest(frames), lost / (1 + np.count_nonzero(frames.values)))
    worst = max(lost, frames.values.max()) if most < np.inf else most
    return _interval(frames, min(burst, worst), most)


def binomial_interval(shares: Weighted) -> Interval:
    """The mean of figures from 0 to 1, such as the share of a frame's users that have an error.

    For plain frames that score 0 or 1, it is the interval of Clopper and Pearson (1934). For others
    it is that of as many plain frames as have the same variance, like Korn and Graubard's (1998).
    """
    if shares.mean <= 0.5:
        return _rare_share(shares)
    return _rare_share(shares.complement()).complement()


def _rare_share(shares: Weighted) -> Interval:
    """The hit that was not seen counts in full, unless many lighter ones speak against that."""
    telling = min(_effective_count(shares.weights * shares.values), shares.heavy_count)
    burst = max(_twice_the_largest(shares), 1 / max(telling, 1))
    return _interval(shares, min(burst, 1), most=1)


def _twice_the_largest(frames: Weighted) -> float:
    """As the figure of a heavy frame. While those are few, the light ones have a say in full."""
    largest = (frames.weights * frames.values).max() / frames.max_weight
    unweighted = frames.values.mean() / max(frames.heavy_count, 1)
    return 2 * float(max(largest, frames.usual, unweighted))


def _effective_count(sizes: np.ndarray) -> float:
    """Kish's (Σs)²/Σs²: the number of equal terms that the sum of `sizes` is worth."""
    if not sizes.any():
        return 0
    relative = sizes / sizes.max()
    return float(relative.sum() ** 2 / np.square(relative).sum())


def _interval(frames: Weighted, burst: float, most: float) -> Interval:
    """Each limit allows for one more frame: the lower for one at 0, the upper for the `burst`."""
    low = _quantile(frames.with_frame(0), _TAIL, most)
    high = _quantile(frames.with_frame(burst), 1 - _TAIL, most)
    mean = frames.mean
    return Interval(mean, min(low, mean), max(high, mean))


def _quantile(frames: Weighted, probability: float, most: float) -> float:
    """Of the beta or gamma distribution that has the moments of the mean's Bayesian bootstrap."""
    mean, variance = frames.mean, float(frames.terms.var()) / (len(frames.values) + 1)
    if mean == 0 or variance <= (1e-9 * mean) ** 2:
        return mean
    if most == np.inf:
        return float(gammaincinv(mean**2 / variance, probability)) * variance / mean
    share, trials = mean / most, max(mean * (most - mean) / variance - 1, 1)
    return most * float(betaincinv(trials * share, trials * (1 - share), probability))


def ber_interval(rates: np.ndarray, max_weight: float = 1.0, most: float = 1.0) -> Interval:
    """`burst_interval` of plain frames. A lost one scores `max_weight` frames of guessing."""
    return burst_interval(Weighted.plain(rates), GUESSING * max_weight, most)


def mean_interval(values: np.ndarray) -> Interval:
    """The same for any positive figure of each frame, such as a squared error."""
    return burst_interval(Weighted.plain(values), lost=0, most=np.inf)


def share_interval(hits: np.ndarray, misses: np.ndarray, max_weight: float) -> Interval:
    """`binomial_interval`, where each frame's weight is split into `hits` and `misses`."""
    weights = hits + misses
    return binomial_interval(Weighted(hits / weights, weights, max_weight))


def best_goodput(errors: Mapping[float, Weighted]) -> tuple[float, Interval]:
    """The best of several rates, and its goodput. `errors` holds each rate's on the same frames.

    The largest of several noisy means is too large. So the even frames choose the rate for the odd
    ones, and the reverse. The rate that is returned is the mean of the two choices.
    """
    rates, frames = sorted(errors), next(iter(errors.values()))
    delivered = np.array([rate * (1 - errors[rate].values) for rate in rates])
    halves = np.arange(len(frames.values)) % 2
    picks = np.array([delivered[:, halves != half].sum(1).argmax() for half in (0, 1)])
    scored, highest = delivered[picks[halves], np.arange(len(halves))], rates[picks.max()]
    shares = binomial_interval(frames._replace(values=scored / highest))
    return float(np.take(rates, picks).mean()), Interval(*(highest * x for x in shares))


def student_interval(frames: Weighted) -> Interval:
    """The mean of figures of either sign. Unequal weights leave fewer degrees of freedom."""
    count = len(frames.values)
    require(count > 1, "The interval of your metric needs at least 2 frames. Raise frames.")
    freedom = max(_effective_count(frames.weights) - 1, 1)
    # A few heavy frames hide their own spread, as they set the usual figure.
    hidden = frames.values.var() * ((frames.max_weight - 1) / count) ** 2
    deviation = np.sqrt(frames.terms.var(ddof=1) / count + hidden)
    margin = float(stdtrit(freedom, 1 - _TAIL) * deviation)
    return Interval(frames.mean, frames.mean - margin, frames.mean + margin)


def resampled_means(points: list[Weighted]) -> np.ndarray:
    """Means of each point's [frames, curves] rates: [1 + resamples, points, curves].

    Row 0 is the data; the others are a Poisson bootstrap. A frame's count depends only on its
    index, so resamples stay paired across points, detectors and waveforms.
    """
    # What `Weighted.mean` needs: Σwᵏ for k = 0, 1 and 2, and Σwᵏx for k = 1 and 2.
    of_weights = np.zeros((3, 1 + _RESAMPLES, len(points), 1))
    of_rates = np.zeros((2, 1 + _RESAMPLES, len(points), points[0].values.shape[1]))
    chunk = 1024
    for start in range(0, max(len(point.values) for point in points), chunk):
        counts = np.random.default_rng(start).poisson(size=(1 + _RESAMPLES, chunk)).astype(float)
        counts[0] = 1
        for index, point in enumerate(points):
            rates, weights = (part[start : start + chunk] for part in (point.values, point.weights))
            powers = weights[:, None] ** np.arange(3)[:, None, None]
            of_weights[:, :, index] += counts[:, : len(rates)] @ powers
            of_rates[:, :, index] += counts[:, : len(rates)] @ (powers[1:] * rates)
    (size, weight, squares), (weighted, heavy) = of_weights, of_rates
    usual = heavy / np.maximum(squares, np.finfo(float).tiny)
    return np.asarray((weighted + (size - weight) * usual) / np.maximum(size, 1))


def can_resample(point: Weighted) -> np.ndarray:
    """For each curve of [frames, curves] rates: whether its errors are spread over frames enough.

    A bootstrap knows only the frames that came up, so a few would give far too narrow an interval.
    """
    counts = [_effective_count(point.weights * rates) for rates in point.values.T]
    return np.array(counts) >= FEWEST_TO_RESAMPLE - 1e-9


def has_few_errors(frames: int, rate: float) -> bool:
    """Whether so many frames hold too few errors at this `rate` for a bootstrap."""
    return frames * rate < FEWEST_TO_RESAMPLE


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
