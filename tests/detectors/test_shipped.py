import pytest
import torch
from helpers import antenna_link, small_link
from torch.nn.functional import softplus

import afbm_torch as at


def scores(detector, link, snr_db):
    frames = link.frames(range(200), seed=3)
    y, noise_var = frames.observe(snr_db)
    with torch.no_grad():
        wrongness = detector(y, frames.H, noise_var) * (1 - 2.0 * frames.bits)
    return (wrongness > 0).float().mean(), softplus(wrongness).mean()


@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 10), ("16qam", 24)])
def test_general_gabp_beats_the_classic_one_on_a_new_matrix(modulation, snr_db):
    link, general = at.MatrixLink(40, 36, modulation), at.load_detector(f"general-{modulation}")
    own, classic = (scores(d, link, snr_db)[0] for d in (general, at.GaBP(10, 0.5, modulation)))
    assert scores(general, link, 60)[0] <= own < classic


@pytest.mark.parametrize("kind", ["qpsk", "16qam", "16qam-ep"])
@pytest.mark.parametrize("prototype", ["hermite", "phydyas"])
def test_a_specialised_detector_keeps_its_link_and_holds_on_others(prototype, kind):
    name = f"{prototype}-{kind}"
    detector, own = at.load_detector(name), at.load_link(name)
    modulation, is_ep = detector.modulation, kind.endswith("ep")
    expected = at.Link(at.AFBM(prototype=prototype), None, modulation, "time" if is_ep else None)
    assert own.describe() == expected.describe()
    with pytest.raises(at.InputError, match="index"):
        at.load_link(name, index=1)
    baseline = at.LMMSE(modulation) if is_ep else at.GaBP(detector.layers, 0.5, modulation)
    otfs = at.Link(at.OTFS(16, 8), at.ChannelModel(max_delay=8), modulation)
    for link, snr_db in ((at.MatrixLink(56, 48, modulation), 14), (otfs, 45)):
        ber, theirs = (scores(one, link, snr_db)[0] for one in (detector, baseline))
        assert ber <= 1.05 * theirs


@pytest.mark.parametrize("modulation", ["16qam", "64qam"])
def test_general_ep_is_not_over_confident(modulation):
    general = at.load_detector(f"general-{modulation}-ep")
    for link, snr_db in (
        (small_link(modulation, "affine"), 39),
        (at.MatrixLink(80, 72, modulation), 28),
    ):
        own, linear = (scores(d, link, snr_db) for d in (general, at.LMMSE(modulation)))
        assert own[0] < linear[0] and own[1] < linear[1]


@pytest.mark.parametrize("name", ["mimo-16qam", "mimo-16qam-ep"])
@torch.no_grad()
def test_a_detector_for_antennas_beats_lmmse_on_a_smaller_link(name):
    link, own = antenna_link(3, 1, 3), at.load_link(name)
    assert own.antennas.arguments() == {"users": 4, "tx_antennas": 1, "rx_antennas": 4}
    frames = link.frames(range(32))
    y, noise_var = frames.observe(15)
    ours, linear = (
        ((one(y, frames.H, noise_var) > 0) != frames.bits).sum()
        for one in (at.load_detector(name), at.LMMSE("16qam"))
    )
    assert ours < linear / 2
