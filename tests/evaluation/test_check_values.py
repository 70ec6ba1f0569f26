import numpy as np
import pytest
import torch
from helpers import MODULATIONS

import afbm_torch as at


@pytest.mark.parametrize(
    "wave", [at.AFDM(64), at.OFDM(16, 4, 4), at.OTFS(8, 8)], ids=lambda w: w.label
)
@pytest.mark.parametrize("modulation", MODULATIONS)
def test_orthogonal_waveforms_meet_the_awgn_curve(wave, modulation):
    link, snr_db = at.Link(wave, at.ChannelModel("awgn"), modulation), 3.0 * len(modulation) - 6
    settings = {"snr_db": [snr_db], "frames": 400, "batch_size": 100, "gabp_iterations": 2}
    rows = at.evaluate(
        link=link, baselines=["lmmse", "gabp", "mf_bound"], progress=False, **settings
    ).rows
    expected = link.constellation.awgn_ber(torch.tensor(10 ** (snr_db / 10))).item()
    deviation = np.sqrt(expected / rows[0]["bits"])
    assert [row["ber"] for row in rows] == pytest.approx([expected] * 3, abs=3.5 * deviation)


def test_paper_size_ber_meets_the_check_values():
    settings = {"snr_db": [10], "frames": 256, "importance_sampling": True, "gabp_iterations": 5}
    results = at.evaluate(
        link=at.Link(at.AFBM()), baselines=["lmmse", "gabp", "mf_bound"], progress=False, **settings
    )
    for row, expected in zip(results.rows, (1.8e-2, 1.4e-2, 1.0e-2), strict=True):
        assert row["ber_low"] < expected < row["ber_high"]


@pytest.mark.parametrize(
    "name",
    [
        "hermite-qpsk",
        "phydyas-qpsk",
        "hermite-16qam",
        "phydyas-16qam",
        "hermite-16qam-ep",
        "phydyas-16qam-ep",
    ],
)
@pytest.mark.slow
def test_shipped_detectors_beat_lmmse(name):
    settings = {"snr_db": [12 if "qpsk" in name else 20], "frames": 48, "importance_sampling": True}
    learned, lmmse = at.evaluate(name, baselines=["lmmse"], progress=False, **settings).rows
    assert learned["waveform"] == f"afbm-{name.split('-')[0]}"
    assert learned["ber"] < 0.95 * lmmse["ber"]
