"""Every metric's interval holds its true value 95 % of the time, and is not needlessly wide.

A single case has few trials, so chance alone may take it to 87 %. Their mean is held more tightly.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
import scipy.stats
from scipy.special import erfc

import afbm_torch as at
from afbm_torch.channels.base import complex_normal
from afbm_torch.channels.importance import deepen_one
from afbm_torch.evaluation.metrics import Sample, metric
from afbm_torch.evaluation.statistics import ber_interval, mean_interval, share_interval

TRIALS, FRAMES, BITS = 60, (8, 64, 600), 256


class Fading(NamedTuple):
    """Each user's energy is the mean of its Rayleigh `gains`."""

    users: int
    gains: int
    is_sampled: bool

    @property
    def energy(self):
        return scipy.stats.gamma(self.gains, scale=1 / self.gains)

    def draw(self, rng, frames):
        """The energies [frames, users] and the weights."""
        if not self.is_sampled:
            return rng.gamma(self.gains, 1 / self.gains, (frames, self.users)), np.ones(frames)
        energies, weights = sampled(self.users, self.gains)
        chosen = rng.integers(len(weights), size=frames)
        return energies[chosen], weights[chosen]

    def mean(self, of_energy):
        """Over the energies that are drawn from."""
        if self.is_sampled:
            energies, weights = sampled(self.users, self.gains)
            return np.average(of_energy(energies).mean(1), weights=weights)
        return of_energy(self.energy.ppf((np.arange(20_000) + 0.5) / 20_000)).mean()


@cache
def sampled(users, gains):
    rng = np.random.default_rng(0)
    drawn = [
        deepen_one([*complex_normal(rng, users * gains).reshape(users, -1)], rng)
        for _ in range(8000)
    ]
    return np.mean(np.abs([one for one, _ in drawn]) ** 2, 2), np.array([w for _, w in drawn])


@cache
def link_of(users):
    return at.Link(at.AFDM(BITS // 2), at.ChannelModel(max_delay=3), users=users)


FADINGS = [
    Fading(*sizes, is_sampled) for sizes in ((1, 3), (2, 12)) for is_sampled in (False, True)
]
every_fading = pytest.mark.parametrize("fading", FADINGS, ids=str)


def check(fading, name, scenes, widest):
    """`scenes` has pairs of a function from energies to values, and the metric's true value.

    With many frames, an interval is at most `widest` times the spread of 95 % of the estimates.
    """
    rng, covered = np.random.default_rng(0), []
    for values_of, truth in scenes:
        for frames in FRAMES:
            draws = (fading.draw(rng, frames) for _ in range(TRIALS))
            samples = (Sample(values_of(rng, e), w, link_of(fading.users)) for e, w in draws)
            value, low, high = np.array(list(map(metric(name).interval, samples))).T
            assert (low <= value).all() and (value <= high).all()
            covered.append(np.mean((low <= truth + 1e-12) & (truth - 1e-12 <= high)))
            if frames == FRAMES[-1] and value.std() > 1e-9 and np.median(low) > truth / 2:
                assert np.median(high - low) < widest * 3.92 * value.std()
    assert np.mean(covered) >= 0.94 and min(covered) >= 0.86


def outages(fading, rates, good=0.0, bad=1.0):
    """A user is lost below an energy; or, at every other rate, at random."""

    def below(least):
        return lambda _, energies: np.where(energies <= least, bad, good)

    def at_random(rate):
        return lambda rng, energies: np.where(rng.random(energies.shape) < rate, bad, good)

    for index, rate in enumerate(rates):
        least = fading.energy.ppf(rate)
        in_fades = below(least), fading.mean(lambda energies, least=least: energies <= least)
        yield (at_random(rate), rate) if index % 2 else in_fades


@every_fading
def test_the_bler(fading):
    rates = 1e-3, 1e-3, 0.03, 0.1, 0.3, 0.5, 0.6, 0.9, 0.99, 1
    check(fading, "bler", outages(fading, rates, bad=7), widest=1.6)


@pytest.mark.parametrize("fading", FADINGS[::3], ids=str)
@pytest.mark.parametrize("name", ["throughput", "unlocked", "failed", "bler_user2", "mine"])
def test_the_other_shares(fading, name):
    fading = fading._replace(users=2) if "user" in name else fading
    scenes = outages(fading, (1e-3, 0.4, 0.8, 1), good=0.01 * (name == "unlocked"))
    if name == "throughput":
        scenes = [(f, link_of(fading.users).spectral_efficiency * (1 - x)) for f, x in scenes]
    if "user" in name:
        scenes = [(lambda rng, e, f=f: f(rng, e[:, 1:]), rate) for f, rate in scenes]
    check(fading, name, scenes, widest=1.8)


@every_fading
def test_the_ber(fading):
    def in_fades(snr):
        def rate(energies):
            return erfc(np.sqrt(snr * energies / 2)) / 2

        return lambda rng, energies: rng.binomial(BITS, rate(energies)), fading.mean(rate)

    guesses = [(f, rate / 2) for f, rate in outages(fading, (0.01, 0.5, 0.9, 1), bad=BITS / 2)]
    inverted = lambda _, energies: np.full(energies.shape, BITS), 1
    snrs = (30, 6, 1) if fading.gains == 3 else (14, 5, 1)  # The BER is 1e-3 to 0.2.
    check(fading, "ber", [*map(in_fades, snrs), *guesses, inverted], widest=2)


@every_fading
@pytest.mark.parametrize("name", ["nmse", "mine"])
def test_the_nmse_and_a_metric_like_it(fading, name):
    def of_wiener_filter(snr):
        def nmse(energies):
            return 1 / (1 + snr * energies)

        return lambda rng, e: nmse(e) * rng.gamma(20, 1 / 20, e.shape), fading.mean(nmse)

    # A user's metric from 0 to 1 allows for a frame at 1 that has not come up.
    widest = 2.2 if name == "nmse" else 4
    check(fading, name, map(of_wiener_filter, (1500, 10, 0.01)), widest)


@every_fading
def test_a_metric_of_either_sign_and_one_above_1(fading):
    figures = (lambda energies: 10 * np.log10(energies) - 2), (lambda energies: 40 * energies)
    scenes = [(lambda _, energies, f=f: f(energies), fading.mean(f)) for f in figures]
    check(fading, "mine", scenes, widest=2.5)


@pytest.mark.parametrize("frames", [10, 200])
def test_what_sensing_reports(frames):
    """Three targets are found one by one or all together."""
    rng, covered = np.random.default_rng(0), []
    for rate in (1e-3, 0.05, 0.5, 0.95, 0.999, 1):
        for targets in (1, 3):
            shares = (rng.random((TRIALS, frames, targets)) < rate).mean(2)
            covered += [(share_interval(one, 1 - one, max_weight=1), rate) for one in shares]
        false_targets = 1.0 * rng.poisson(rate, (TRIALS, frames))
        covered += [(ber_interval(one, 2, most=np.inf), rate) for one in false_targets]
        squared_errors = rate * rng.chisquare(1, (TRIALS, frames))
        covered += [(mean_interval(one), rate) for one in squared_errors]
    by_scene = np.reshape([low <= x <= high for (_, low, high), x in covered], (-1, TRIALS)).mean(1)
    assert by_scene.mean() >= 0.95 and by_scene.min() >= 0.88
