"""The joint receiver with several users and antennas."""

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import antenna_link, assert_near

import afbm_torch as at
from afbm_torch.channels.antennas import Antennas
from afbm_torch.sensing.sharing import SharedSystem, as_of_one_pair

OFFSETS = {"fractional_delays": True, "timing_offset": [-1.5, 1.5], "max_doppler": 1}
OFFSETS |= {"carrier_offset_hz": [-4000, 4000], "paths": 2, "max_delay": 6}


def piloted(users=2, tx=1, rx=3, **more):
    waveform = at.AFBM(64, 128, 128, 6)
    return antenna_link(users, tx, rx, "qpsk", OFFSETS, waveform, pilot_share=0.2, **more)


def test_a_shared_system_is_the_whole_one():
    antennas, generator = Antennas(rx=3), torch.Generator().manual_seed(0)
    rows, target = (torch.randn(3, n, 9, dtype=torch.float64, generator=generator) for n in (4, 1))
    prior = torch.tensor([1.0, 2, 3, 4], dtype=torch.float64)
    system = SharedSystem.of(rows @ rows.mT, prior, antennas)
    found = torch.linalg.solve(system.matrix, system.right_side(rows @ target.mT))[..., 0]

    whole = torch.cat([torch.block_diag(*rows[:, :2]), torch.cat(list(rows[:, 2:]), 1)])
    matrix = whole @ whole.T + torch.cat([prior[:2].repeat(3), prior[2:]]).diag()
    expected = torch.linalg.solve(matrix, whole @ target.flatten())
    assert_near(found, torch.cat([expected[:6].reshape(3, 2), expected[6:].expand(3, 2)], 1), 1e-10)
    pivots = torch.linalg.cholesky(system.matrix).diagonal(0, 1, 2)
    assert_near(2 * system.pair_sum(pivots.log()).sum(), matrix.logdet(), 1e-10)


def test_the_energy_of_several_pairs_keeps_its_rarity_in_noise():
    energy = torch.tensor([1.0, 9, 4, 2], dtype=torch.float64)
    found = as_of_one_pair(energy, Antennas(tx=2, rx=2))
    assert_near(found, energy.new_full((4,), -scipy.stats.gamma.logsf(16, 4)), 1e-10)


@pytest.mark.parametrize(("users", "tx", "rx"), [(2, 1, 3), (1, 2, 2), (1, 1, 2)])
@torch.no_grad()
def test_it_finds_each_users_bits_paths_and_the_noise(users, tx, rx):
    link = piloted(users, tx, rx)
    frames = link.frames(range(2))
    r, noise_var = frames.receive(18)
    estimate = at.load_receiver("multiuser-qpsk-joint", link=link)(1e3 * r)
    assert torch.equal(estimate.llr > 0, frames.bits.bool())
    assert estimate.failed.tolist() == [[False] * users] * 2
    assert_near(estimate.noise_var, 1e6 * noise_var[:, None].expand(-1, rx), 0.2)
    assert at.nmse(estimate.channel.times(torch.full((2,), 1e-3)), frames).max() < 2e-3
    order = (frames.paths.delays - estimate.paths.delays[..., :1]).abs().argmin(2)
    for frame, user in torch.ones(2, users).nonzero():
        own = (frame, user, order[frame, user])
        assert_near(estimate.paths.gains[frame, user, 0] / 1e3, frames.paths.gains[own], 0.25)
        for found, true in zip(estimate.paths[1:], frames.paths[1:], strict=True):
            assert found[frame, user, 0].item() == pytest.approx(true[own].item(), abs=0.08)


@torch.no_grad()
def test_only_the_user_that_is_absent_fails():
    link = piloted(3, 1, 4)
    frames = link.frames(range(3))
    sent = link.transmit(frames.bits) * torch.tensor([1, 0, 1])[:, None]
    r = link.propagation(sent, frames.paths) + 0.3 * frames.air.noise
    estimate = at.load_receiver("multiuser-qpsk-joint", link=link)(r, 0.09)
    llr, bits = (x.unflatten(1, (3, -1)) for x in (estimate.llr, frames.bits))
    assert estimate.failed.tolist() == [[False, True, False]] * 3
    assert not llr[:, 1].any() and ((llr > 0) != bits)[:, ::2].float().mean() < 3e-3


@pytest.mark.parametrize("options", [{}, {"detector": "gabp"}, {"feedback": 2}])
def test_frames_do_not_meet_and_every_weight_has_a_finite_gradient(options):
    link = piloted(code_rate=0.5)
    receiver, (r, noise_var) = at.JointReceiver(2, **options), link.frames(range(2)).receive(8)
    llr = receiver(r, noise_var, link=link).llr
    with torch.no_grad():
        assert_near(receiver(r[1:], noise_var[1:], link=link).llr, llr[1:], 5e-3)
    llr.tanh().sum().backward()
    gradients = torch.stack([weights.grad for weights in receiver.weights.values()])
    assert gradients.isfinite().all() and gradients.flatten(1).any(1).float().mean() > 0.9


@pytest.mark.costs
def test_its_operations_are_counted():
    link = antenna_link(modulation="qpsk", pilot_share=0.3)
    plan = {"snr_db": [8], "frames": 2, "batch_size": 2, "baselines": [], "progress": False}
    assert at.evaluate(at.JointReceiver(2), link, **plan).summary[0]["flops"] > 0


def test_what_it_cannot_take_is_refused():
    link = piloted()
    r, _ = link.frames([0]).receive(10)
    with pytest.raises(at.InputError, match="off_grid"):
        at.JointReceiver(off_grid=False)(r, link=link)
    for wrong in (r[:, 0], r[:, :2], r.mT):
        with pytest.raises(at.InputError, match=r"\[B, 3, 512\]"):
            at.JointReceiver()(wrong, link=link)


@pytest.mark.parametrize("is_told", [True, False])
@torch.no_grad()
def test_no_result_depends_on_an_antennas_gain(is_told):
    link, gains = piloted(), torch.tensor([1, 10 ** (-15 / 20), 40])
    receiver, frames = at.load_receiver("multiuser-qpsk-joint", link=link), link.frames(range(2))
    r, noise_var = frames.receive(6)
    equal = receiver(r, noise_var if is_told else None)
    unequal = receiver(r * gains[:, None], noise_var[:, None] * gains**2 if is_told else None)
    assert_near(unequal.llr, equal.llr, 1e-2)
    assert_near(unequal.noise_var / gains**2, equal.noise_var.reshape(2, -1).expand(2, 3), 1e-3)
    taps = unequal.channel.taps.gains / gains[:, None, None, None]
    assert_near(taps, equal.channel.taps.gains, 1e-2)


@torch.no_grad()
def test_it_finds_each_antennas_noise_and_a_noisy_or_dead_one_spoils_nothing():
    link, deviations = piloted(1, 1, 4), torch.tensor([0.2, 0.4, 4, 0])
    frames = link.frames(range(3))
    r = (frames.air.samples + deviations[:, None] * frames.air.noise) * (deviations > 0)[:, None]
    estimate = at.load_receiver("multiuser-qpsk-joint", link=link)(r)
    assert ((estimate.llr > 0) != frames.bits).float().mean() < 2e-3
    assert_near(estimate.noise_var[:, :3] / deviations[:3] ** 2, torch.ones(3, 3), 0.2)


@pytest.mark.parametrize("layout", ["frames first", "frames last", "one for all frames"])
def test_detect_reads_one_noise_for_each_antenna(afbm, layout):
    link, gains = at.load_link("multiuser-qpsk-joint"), np.array([1, 0.1, 3, 1])
    frames = link.frames(range(2))
    r, noise_var = frames.receive(12)
    r, noise = r.numpy() * gains[:, None], noise_var.numpy()[:, None] * gains**2
    r, noise = {"frames first": (r, noise), "frames last": (r.T, noise.T)}.get(
        layout, (r, noise[0])
    )
    np.savez("r.npz", r=r, noise_var=noise)
    afbm("detect", "multiuser-qpsk-joint", "r.npz", "--out", "out.npz")
    found = np.load("out.npz")
    assert np.array_equal(found["bits"], frames.bits.numpy()) and "residual" not in afbm.warnings
    assert_near(found["noise_var"], noise_var[:, None] * torch.tensor(gains**2), 1e-5)


def test_detect_refuses_noises_that_could_be_the_frames_or_the_antennas(afbm):
    np.savez("r.npz", r=np.ones((4, 4, 1280), complex), noise_var=[1, 2, 3, 4])
    said = afbm("detect", "multiuser-qpsk-joint", "r.npz", "--out", "out.npz", fails=True)
    assert "of the frames or of the antennas" in said
