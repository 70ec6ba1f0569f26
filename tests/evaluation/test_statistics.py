import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import comb, erfc

import afbm_torch as at
from afbm_torch.channels.base import complex_normal
from afbm_torch.channels.importance import MAX_WEIGHT, deepen
from afbm_torch.evaluation.statistics import (
    Weighted,
    ber_interval,
    binomial_interval,
    burst_interval,
    percentile_interval,
    resampled_means,
    share_interval,
    snr_at,
)

BITS = 1024


def combining_ber(snr):
    """QPSK with three-branch maximum-ratio combining over Rayleigh fading, in closed form."""
    mu = np.sqrt(snr / 6 / (1 + snr / 6))
    return ((1 - mu) / 2) ** 3 * sum(comb(2 + k, k) * ((1 + mu) / 2) ** k for k in range(3))


def burst_rates(rng, energy, snr):
    return rng.binomial(BITS, erfc(np.sqrt(energy * snr / 2)) / 2) / BITS


@pytest.fixture(scope="module")
def sampled_fades():
    rng = np.random.default_rng(0)
    draws = [deepen(complex_normal(rng, 3), rng.random()) for _ in range(60_000)]
    return np.array([(np.mean(np.abs(gains) ** 2), weight) for gains, weight in draws]).T


@pytest.mark.parametrize(
    ("snr_db", "frames"),
    [(5, 30), (10, 100), (14, 30), (14, 500), (20, 100), (17, 300), (20, 3000), (20, 10_000)],
)
def test_intervals_cover_bursty_errors(snr_db, frames):
    rng, snr = np.random.default_rng(0), 10 ** (snr_db / 10)
    trials = burst_rates(rng, rng.gamma(3, 1 / 3, (500, frames)), snr)
    covered = [low <= combining_ber(snr) <= high for _, low, high in map(ber_interval, trials)]
    assert np.mean(covered) >= 0.94


def test_intervals_cover_when_a_point_stops_at_its_precision(sampled_fades):
    rng, covered = np.random.default_rng(1), []
    for _ in range(400):
        energy, weight = sampled_fades[:, rng.integers(60_000, size=3000)]
        rates = burst_rates(rng, energy, 100)
        sizes = range(256, 3000, 64)
        estimates = (
            burst_interval(Weighted(rates[:n], weight[:n], MAX_WEIGHT), 0.5) for n in sizes
        )
        _, low, high = next(e for e in estimates if e.high <= 1.2 * e.value)
        covered.append(low <= combining_ber(100) <= high)
    assert 0.93 <= np.mean(covered) < 0.995


@pytest.mark.parametrize("snr_db", [0, 14, 24])
def test_importance_sampling_is_unbiased(sampled_fades, snr_db):
    (energy, weight), snr = sampled_fades, 10 ** (snr_db / 10)
    assert weight.max() <= MAX_WEIGHT
    assert np.mean(weight * erfc(np.sqrt(energy * snr / 2)) / 2) == pytest.approx(
        combining_ber(snr), rel=0.03
    )


def test_an_importance_sampled_sweep_meets_flat_rayleigh_fading():
    link = at.Link(at.OTFS(8, 8), at.ChannelModel(paths=1, max_delay=0))
    plan = {
        "snr_db": [20],
        "frames": 4000,
        "batch_size": 500,
        "baselines": ["lmmse", "mf_bound"],
    }
    for row in at.evaluate(link=link, importance_sampling=True, progress=False, **plan).rows:
        assert row["ber_low"] < (1 - np.sqrt(50 / 51)) / 2 < row["ber_high"] < 1.25 * row["ber_low"]


def test_no_errors_give_an_upper_bound():
    assert ber_interval(np.zeros(1000)) == pytest.approx((0, 0, 0.5 * 3.689 / 1000), rel=3e-3)


@pytest.mark.parametrize(("hits", "frames"), [(8, 14), (5, 14), (0, 8), (8, 8), (1, 1), (3, 3000)])
def test_plain_frames_have_the_interval_of_clopper_and_pearson(hits, frames):
    shares = 1.0 * (np.arange(frames) < hits)
    expected = scipy.stats.binomtest(hits, frames).proportion_ci()
    assert share_interval(shares, 1 - shares, 1) == pytest.approx((hits / frames, *expected))


def test_users_that_fail_together_count_as_one_and_others_as_many():
    together, apart = np.arange(400) % 2, np.resize([0, 0.5, 0.5, 1], 400)
    for shares, blocks in ((together, 400), (apart, 800)):
        expected = scipy.stats.binomtest(blocks // 2, blocks).proportion_ci()
        assert binomial_interval(Weighted.plain(shares))[1:] == pytest.approx(expected, abs=1e-3)


@settings(max_examples=15)
@given(st.lists(st.tuples(st.floats(0, 1), st.floats(1e-12, MAX_WEIGHT)), min_size=1, max_size=12))
def test_a_weighted_mean_lies_among_its_values_and_within_its_interval(pairs):
    frames = Weighted(*np.array(pairs).T, MAX_WEIGHT)
    mean = frames.terms.mean()
    assert frames.values.min() - 1e-9 <= mean <= frames.values.max() + 1e-9
    assert frames.complement().mean == pytest.approx(1 - mean, abs=1e-9)
    resampled = resampled_means([frames._replace(values=frames.values[:, None])])
    assert resampled[0, 0, 0] == pytest.approx(mean, abs=1e-9) and resampled.max() <= 1 + 1e-9
    for value, low, high in (binomial_interval(frames), burst_interval(frames, 0.5)):
        assert 0 <= low <= value <= high <= 1 and value == pytest.approx(mean, abs=1e-9)


def test_paired_gain_intervals_cover_and_beat_unpaired_ones():
    rng, grid, covered = np.random.default_rng(2), np.array([8.0, 10, 12]), []
    for _ in range(40):
        energy = rng.gamma(3, 1 / 3, 500)
        points = [
            np.stack([burst_rates(rng, energy, 10 ** ((s + g) / 10)) for g in (0, 0.5)], 1)
            for s in grid
        ]
        means = resampled_means(list(map(Weighted.plain, points)))
        worse, better = (snr_at(grid, curve, 1e-2) for curve in np.moveaxis(means, 2, 0))
        gain, alone = percentile_interval(worse - better), percentile_interval(worse)
        covered.append(gain.low <= 0.5 <= gain.high)
        assert gain.high - gain.low < (alone.high - alone.low) / 2
    assert np.mean(covered) >= 0.85


def test_a_target_outside_the_curve_has_no_snr():
    grid, curve = np.array([0.0, 10]), np.array([[1e-2, 1e-4]])
    assert snr_at(grid, curve, 1e-3) == pytest.approx([5])
    assert np.isnan(
        [snr_at(grid, curve, 1e-5), snr_at(grid, curve, 0.1), snr_at(grid, curve * [1, 0], 1e-3)]
    ).all()
