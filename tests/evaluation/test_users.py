"""A receiver's figures for each user."""

import shutil

import pytest
import torch
from helpers import ROOT, antenna_link, assert_near, read_rows

import afbm_torch as at

STORED = ROOT / "tests" / "data" / "tables"
PLAN = {"snr_db": [10, 40], "frames": 6, "baselines": ["lmmse"], "progress": False}


class LosesTheSecond(at.Receiver):
    """It is told the channel, and misses the first user's by 1 % and all of the second's."""

    def observation(self, link, frames, snr_db, estimate_noise=False):
        return super().observation(link, frames, snr_db)._replace(H=frames.air.channel)

    def estimates_from(self, given, every_round=False):
        frames, _, symbols = given.H.shape
        channel = given.H.times(torch.tensor([1.01, 0]).expand(frames, 2))
        failed = torch.tensor([False, True]).expand(frames, 2)
        return [at.Estimate(torch.ones(frames, symbols, 2), channel, given.noise_var, None, failed)]


def weak_user_link(**options):
    return antenna_link(modulation="qpsk", pilot_share=0.2, user_powers_db=[0, -25], **options)


@pytest.mark.parametrize("exact_delays", [False, True])
def test_each_users_nmse_is_that_of_its_columns(exact_delays):
    link = weak_user_link(tx=2, channel={"exact_delays": exact_delays})
    frames, others = link.frames(range(2)), link.frames(range(2, 4))
    true, estimated = frames.air.channel.dense(), others.air.channel.dense()
    error, energy = (
        H.abs().square().unflatten(2, (2, -1)).sum((1, 3)) for H in (estimated - true, true)
    )
    for channel, tolerance in (
        (others.air.channel, 0.1 if exact_delays else 1e-4),
        (estimated, 1e-4),
    ):
        assert_near(at.nmse(channel, frames, by_user=True), error / energy, tolerance)
        assert_near(at.nmse(channel, frames), error.sum(1) / energy.sum(1), tolerance)


def test_a_lost_weak_user_shows():
    results = at.evaluate(LosesTheSecond(), weak_user_link(), **PLAN)
    row, lmmse = results.rows[:2]
    assert [row[f"nmse{user}"] for user in ("", "_user1", "_user2")] == pytest.approx(
        [0.50005, 1e-4, 1], rel=1e-3
    )
    for name in ("unlocked", "failed"):
        assert [row[f"{name}{user}"] for user in ("", "_user1", "_user2")] == [0.5, 0, 1]
    assert row["unlocked_user2_low"] == pytest.approx(0.025 ** (1 / 6))
    assert lmmse["nmse_user2"] is None
    assert "NMSE of the channel of user 2" in str(results) and "-40.0 dB [" in str(results)
    assert results.plot(figure="unlocked_user2").axes[0].get_ylabel().endswith("of user 2")


def test_a_sweep_that_pooled_its_users_counts_only_its_receivers_again(tmp_path, capsys):
    folder, link = shutil.copytree(STORED / "version_3", tmp_path / "sweep"), weak_user_link()
    assert at.load_results(folder).rows[0]["nmse"] < 0.01
    resumed = at.evaluate(LosesTheSecond(), link, out=folder, **PLAN | {"progress": True})
    assert "adding LosesTheSecond: " in capsys.readouterr().err
    assert resumed.rows == at.evaluate(LosesTheSecond(), link, **PLAN).rows
    earlier = read_rows(STORED / "version_3" / "results.csv")
    assert [row["bit_errors"] for row in resumed.rows] == [int(r["bit_errors"]) for r in earlier]
    assert at.evaluate(LosesTheSecond(), link, out=folder, **PLAN).rows == resumed.rows


@pytest.mark.parametrize(("version", "channel"), [(3, "given channel"), (4, "true channel")])
def test_stored_tables_say_who_is_given_the_channel_and_know_the_rate(version, channel):
    results = at.load_results(STORED / f"version_{version}")
    assert f"lmmse, {channel}  " in str(results)
    rate = weak_user_link().spectral_efficiency
    assert [row["max_throughput"] for row in results.rows] == pytest.approx([rate] * 4, rel=1e-4)
