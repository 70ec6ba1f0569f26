"""Links with several users and antennas: their frames, their statistics and their operator."""

import itertools
import math

import numpy as np
import pytest
import reference
import torch
from helpers import WAVEFORMS, antenna_link, assert_near, small_link

import afbm_torch as at
from afbm_torch.channels.antennas import Antennas
from afbm_torch.channels.correlation import correlation_matrix

pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")


def test_the_samples_are_the_sum_of_the_dense_single_links():
    link = antenna_link(2, 2, 3, domain="filtered")
    frames = link.frames(range(2), dtype=torch.complex128)
    S, G = reference.afbm(24, 48, 40, 3, "hermite")
    gains, delays, dopplers = (field[1].numpy() for field in frames.paths)
    c1 = float(link.waveform.prefix().chirp)
    blocks = [
        [
            reference.channel(len(S), c1, gains[u, :, r, t], delays[u], dopplers[u]) @ S
            for u, t in itertools.product(range(2), range(2))
        ]
        for r in range(3)
    ]
    x = link.constellation.map(frames.bits, torch.complex128)[1].numpy()
    assert_near(frames.air.samples[1].flatten(), np.block(blocks) @ x, 1e-9)
    assert_near(frames.H.dense()[1], np.kron(np.eye(3), G.T) @ np.block(blocks), 1e-9)


@pytest.mark.parametrize(("users", "tx", "rx"), [(1, 1, 2), (2, 1, 1), (1, 2, 1), (2, 2, 3)])
def test_every_axis_is_there_and_the_parts_give_the_frames(users, tx, rx):
    link = antenna_link(users, tx, rx, code_rate=0.5, pilot_share=0.1)
    frames, m, M = link.frames(range(3)), link.waveform.size, link.waveform.samples
    sent, (r, noise_var) = link.transmit(frames.bits), frames.receive(10)
    assert sent.shape == (3, users * tx, M) and r.shape == (3, rx, M)
    assert frames.paths.gains.shape == (3, users, 3, rx, tx)
    assert frames.information.shape == (3, users, tx * m * 2)
    assert torch.equal(link.propagation(sent, frames.paths), frames.air.samples)
    assert noise_var.tolist() == pytest.approx([0.1] * 3)
    x = link.constellation.map(frames.bits)
    assert_near(frames.H.apply(x), frames.signal, 1e-5)
    assert torch.equal(link.code.decode(40.0 * frames.bits - 20) > 0, frames.information.bool())


def test_one_antenna_at_each_end_is_the_single_link():
    frames, single = antenna_link(1, 1, 1).frames(range(2)), small_link("16qam").frames(range(2))
    assert torch.equal(frames.receive(5)[0], single.receive(5)[0])


def test_each_user_has_a_codeword_and_a_pilot_of_its_own():
    link = antenna_link(3, code_rate=0.5, pilot_share=0.1)
    frames, alone = link.frames([0]), antenna_link(1, 1, 1, code_rate=0.5, pilot_share=0.1)
    assert torch.equal(
        frames.bits[0].unflatten(0, (3, -1)), alone.code.encode(frames.information[0])
    )
    pilots = link.pilot.sequence.reshape(3, -1)
    assert_near(pilots[0], alone.pilot.sequence, 1e-12)
    overlaps = (pilots @ pilots.mH).abs() / pilots.shape[1]
    assert (overlaps - torch.eye(3)).max() < 0.4


@pytest.mark.parametrize("waveform", WAVEFORMS, ids=lambda waveform: waveform.label)
@pytest.mark.parametrize("domain", ["filtered", "time", "affine"])
@torch.no_grad()
def test_the_operator_is_its_dense_matrix(waveform, domain):
    channel = {"max_delay": 2, "max_doppler": 0.5}
    H = antenna_link(channel=channel, waveform=waveform, domain=domain).frames(range(2)).H
    dense, generator = H.dense(), torch.Generator().manual_seed(0)
    x, y = (torch.randn(2, 2, n, dtype=H.dtype, generator=generator) for n in H.shape[:0:-1])
    for vectors in (slice(None), 0):  # One vector a frame takes the kernel.
        assert_near(H.apply(x[:, vectors]), (x @ dense.mT)[:, vectors], 1e-5)
        assert_near(H.adjoint(y[:, vectors]), (y @ dense.conj())[:, vectors], 1e-5)
    gram = dense.mH @ dense
    assert_near(H.normal(x), x @ gram.mT, 1e-5)
    assert_near(H.column_energy, gram.diagonal(0, 1, 2).real, 1e-5)
    by_position = gram.reshape(2, 2, waveform.size, 2, -1).diagonal(0, 2, 4)
    assert_near(H.stream_blocks(2), by_position, 1e-5)
    for own in (H, H.in_double()):
        blocks, lower = own.gram, torch.zeros_like(gram)
        width = blocks[0, 0].shape[1]
        for (i, j), block in blocks.items():
            lower[:, i * width : (i + 1) * width, j * width : (j + 1) * width] = block
        assert_near(lower.tril(), gram.tril(), 1e-5)


def test_a_patch_of_the_grid_reaches_its_products(monkeypatch):
    H = antenna_link().frames([0]).H
    x = torch.ones(1, H.shape[2], dtype=H.dtype)
    before, own = H.normal(x), Antennas.sum_by_receiver
    monkeypatch.setattr(Antennas, "sum_by_receiver", lambda *given: 2 * own(*given))
    assert_near(H.normal(x), 2 * before, 1e-5)


def test_sinc_taps_reach_the_neighbouring_frames_of_each_stream():
    link = antenna_link(waveform=at.OFDM(16, 2, 4), channel={"exact_delays": True})
    frames = link.frames(range(40))
    leak = frames.signal - frames.H.apply(link.constellation.map(frames.bits))
    single = at.Link(link.waveform, link.channel, "16qam").frames(range(240))
    expected = single.signal - single.H.apply(link.constellation.map(single.bits))
    assert_near(leak.abs().square().mean(), 2 * expected.abs().square().mean(), 0.3)


def test_the_correlation_matrix_is_3gpps():
    """TS 38.101-4, table B.2.3.1.2-3 has 0.8748 and 0.5856 for α = 0.3."""
    assert correlation_matrix(4, 0.3)[0] == pytest.approx([1, 0.8748, 0.5856, 0.3], abs=1e-4)
    assert correlation_matrix(3, 0).tolist() == np.eye(3).tolist()


@pytest.mark.parametrize(
    ("name", "alpha", "beta"),
    [
        ("low", 0, 0),
        ("medium", 0.9, 0.3),
        ("Medium A", 0.3874, 0.3),
        ("high", 0.9, 0.9),
        ((0.2, 1), 0.2, 1),
    ],
)
@pytest.mark.parametrize("deepened", [False, True])
def test_the_gains_have_the_kronecker_covariance_within_each_user(name, alpha, beta, deepened):
    channel = {"correlation": name, "paths": [2, 4], "max_doppler": 0}
    link = antenna_link(2, 2, 2, channel=channel, waveform=at.AFDM(8), user_powers_db=[0, -3])
    frames = link.frames(range(800), importance_sampling=deepened)
    gains = frames.paths.gains.transpose(1, 2).flatten(2) * frames.weight.sqrt()[:, None, None]
    covariance = (gains.mH @ gains).mean(0)
    own = np.kron([[1, alpha], [alpha, 1]], [[1, beta], [beta, 1]])
    assert_near(covariance, np.kron(np.diag([1, 0.501]), own), 0.18 if deepened else 0.1)


def test_a_line_of_sight_does_not_fade_at_any_antenna():
    model = at.ChannelModel("tdl-d", sinusoids=4)
    gains = at.Link(at.AFDM(128), model, rx_antennas=3).frames(range(200)).paths.gains
    assert_near(
        gains[:, 0, :4].sum(1).abs().square(), torch.full((200, 3, 1), model.powers[0]), 1e-5
    )
    assert gains[:, 0, 4:].abs().square().sum(1).mean() == pytest.approx(
        1 - model.powers[0], rel=0.05
    )


def test_a_user_keeps_its_own_paths_and_offsets_as_the_link_grows():
    channel = {
        "paths": 1,
        "max_doppler": 0,
        "timing_offset": [-1, 1],
        "carrier_offset_hz": [0, 900],
    }
    few, more = (
        antenna_link(*n, channel=channel).frames([7]).paths for n in ((2, 1, 2), (3, 2, 4))
    )
    for own, other in zip(few[1:], more[1:], strict=True):
        assert torch.equal(own, other[:, :2]) and len(other.unique()) == 3


def test_one_user_has_the_diversity_of_maximum_ratio_combining():
    """Proakis, Digital Communications, equation 14.4-15, for flat Rayleigh fading."""
    flat = {"paths": 1, "max_delay": 0, "max_doppler": 0}
    for antennas, snr_db in ((2, 12), (4, 5)):
        link = antenna_link(1, 1, antennas, "qpsk", flat, at.AFDM(16))
        plan = {"frames": 1500, "batch_size": 500, "importance_sampling": True, "progress": False}
        (row,) = at.evaluate(link=link, snr_db=[snr_db], baselines=["lmmse"], **plan).rows
        snr = 10 ** (snr_db / 10) / 2
        p = (1 - math.sqrt(snr / (1 + snr))) / 2
        terms = (math.comb(antennas - 1 + k, k) * (1 - p) ** k for k in range(antennas))
        assert row["ber_low"] < p**antennas * sum(terms) < row["ber_high"] < 1.5 * row["ber"]


def test_the_distortion_of_all_streams_counts_as_noise():
    link = antenna_link(3, amplifier=at.Amplifier(1), user_powers_db=[3, 0, 0], domain="time")
    single = at.Link(link.waveform, link.channel, "16qam", amplifier=link.amplifier)
    stated, of_one = (one.frames([0]).receive(90)[1] for one in (link, single))
    assert stated / of_one == pytest.approx(4, rel=0.01)


def test_a_correlation_without_an_array_gives_a_warning():
    with pytest.warns(at.LinkWarning, match="correlation has no effect"):
        antenna_link(2, 1, 1, channel={"correlation": "high"})
    with pytest.warns(at.LinkWarning, match="correlation has no effect"):
        antenna_link(2, 1, 4, channel={"correlation": [0, 0.9]})


class Weak(at.ChannelModel):
    def draw(self, *arguments):
        drawn = super().draw(*arguments)
        return drawn._replace(gains=drawn.gains / 2)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: antenna_link(0), "users"),
        (lambda: antenna_link(rx=2.5), "rx_antennas"),
        (lambda: antenna_link(user_powers_db=[0, 1, 2]), "each of the 2 users"),
        (lambda: antenna_link(1, user_powers_db=[3]), "several users"),
        (
            lambda: antenna_link().propagation(
                torch.ones(1, 2, 120) + 0j, small_link().frames([0]).paths
            ),
            "rx, tx",
        ),
        (lambda: at.ChannelModel(correlation="mediumish"), "medium"),
        (lambda: at.ChannelModel(correlation=0.5), "a pair"),
        (lambda: at.ChannelModel(correlation=[0.5, 1.5]), "from 0 to 1"),
        (lambda: at.Link(at.AFBM(), Weak(), users=2), "for one antenna at each end"),
        (lambda: antenna_link().effective_channel(small_link().frames([0]).paths), "2 users"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(at.InputError, match=cause):
        make()
