"""Sionna as a peer."""

import json
from importlib.resources import files

import numpy as np
import pytest
import torch
from helpers import MODULATIONS, assert_near, small_link

import afbm_torch as at

phy = pytest.importorskip("sionna.phy")


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_its_mapper_and_lmmse_give_our_symbols_and_llrs(modulation):
    link = small_link(modulation, "time")
    frames, bits = link.frames(range(2)), link.constellation.bits
    assert_near(
        phy.mapping.Mapper("qam", bits)(frames.bits.flatten(1).float()),
        link.constellation.map(frames.bits),
        1e-6,
    )
    y, noise_var = frames.observe(12)
    covariance = noise_var[:, None, None] * torch.eye(y.shape[1], dtype=y.dtype)
    theirs = phy.mimo.LinearDetector("lmmse", "bit", "app", "qam", bits)(
        y, frames.H.dense(), covariance
    )
    assert_near(at.LMMSE(modulation)(y, frames.H, noise_var), theirs, 1e-4)


@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 6), ("16qam", 14), ("64qam", 20)])
def test_its_ep_gives_our_llrs(modulation, snr_db):
    link = at.MatrixLink(8, 8, modulation)
    frames, bits = link.frames(range(32), dtype=torch.complex128), link.constellation.bits
    (y, noise_var), H = frames.observe(snr_db), frames.H.dense()
    peer = phy.mimo.EPDetector("bit", bits, l=6, beta=0.8, precision="double")
    # It starts from the levels' unbiased sample variance, not their energy, and has max-log LLRs.
    peer._es = torch.tensor(0.5, dtype=torch.float64)
    peer._symbollogits2llrs = phy.mapping.SymbolLogits2LLRs("app", bits // 2, precision="double")
    theirs = peer(y, H, noise_var[:, None, None] * torch.eye(8, dtype=y.dtype))
    assert_near(at.EP(6, 0.2, modulation)(y, H, noise_var), theirs, 1e-5)
    assert_near(at.EP(6, 0.2, modulation)(y.cfloat(), H.cfloat(), noise_var), theirs, 1e-4)


def test_its_ep_as_it_comes_makes_as_many_errors_as_ours():
    frames = at.MatrixLink(8, 8, "16qam").frames(range(3000))
    (y, noise_var), H = frames.observe(20), frames.H.dense()
    covariance = noise_var[:, None, None] * torch.eye(8, dtype=y.dtype)
    theirs = phy.mimo.EPDetector("bit", 4)(y, H, covariance)
    ours = at.EP(damping=0.1, modulation="16qam")(y, H, noise_var)
    errors = [((llr > 0) != frames.bits).any(2).sum().item() for llr in (ours, theirs)]
    assert errors[0] == pytest.approx(errors[1], rel=0.15)


@pytest.mark.parametrize("letter", "ABCDE")
def test_tdl_tables(letter):
    table = json.loads(
        (files("sionna.phy.channel.tr38901") / f"models/v19_2/TDL-{letter}.json").read_text()
    )
    model = at.ChannelModel(f"TDL-{letter}", delay_spread_ns=10_000, sample_rate_hz=1e9)
    powers = 10 ** (np.array(table["powers"]) / 10)
    assert model.delays == pytest.approx(10_000 * np.array(table["delays"]))
    assert model.powers == pytest.approx(powers / powers.sum())
    assert model.line_of_sight == table["los"]


def test_its_ldpc_decoder_decodes_our_llrs():
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

    encoder = LDPC5GEncoder(k=512, n=1024)
    message = torch.randint(2, (4, 512), generator=torch.Generator().manual_seed(0)).float()
    coded = encoder(message)
    frames = at.Link(at.AFBM()).frames(range(4), bits=coded.reshape(4, 512, 2))
    y, noise_var = frames.observe(snr_db=7)
    llr = at.load_detector("hermite-qpsk")(y, frames.H, noise_var).flatten(1)
    assert ((llr > 0) != coded).sum() > 20
    assert torch.equal(LDPC5GDecoder(encoder)(llr), message)


def test_its_time_domain_channel_gives_our_samples():
    model = at.ChannelModel("tdl-c", fractional_delays=True, sinusoids=3)
    frames = at.Link(at.OTFS(8, 8), model, domain="time").frames([0], dtype=torch.complex128)
    (gains, delays, dopplers), last = frames.paths, model.max_delay + 6
    signal = frames.H.adjoint(frames.signal)
    # It convolves linearly, so it gets the cyclic extension. Its output starts at the lag −6.
    extended = torch.cat([signal[:, -last:], signal, signal[:, :6]], 1)
    time = torch.arange(extended.shape[1] + last + 6) - last - 6
    a = gains[..., None] * torch.exp(2j * torch.pi * -dopplers[..., None] * time / 64)
    taps = phy.channel.cir_to_time_channel(
        3.84e6, a[:, None, None, None, None], delays[:, None, None] / 3.84e6, -6, last
    )
    apply = phy.channel.ApplyTimeChannel(extended.shape[1], last + 7, precision="double")
    theirs = apply(extended[:, None, None], taps)[:, 0, 0, last + 6 : last + 70]
    assert_near(frames.H.taps.apply(signal), theirs, 1e-6)


@pytest.mark.parametrize("letter", "CD")
def test_its_tdl_has_our_covariance_over_lag_and_time(letter):
    speed, count = 80_000.0, 600  # 1.8 cycles in these 32 samples.
    phy.config.seed = 0
    tdl = phy.channel.tr38901.TDL(letter, 300e-9, 8e8, min_speed=speed, max_speed=speed)
    options = {"speed_kmh": 3.6 * speed, "carrier_hz": 8e8, "fractional_delays": True}
    model = at.ChannelModel(f"tdl-{letter}", sinusoids=20, **options)
    theirs = phy.channel.cir_to_time_channel(
        3.84e6, *tdl(count, 32, 3.84e6), -6, model.max_delay + 6
    )
    ours = at.Link(at.OTFS(8, 4), model).frames(range(count)).H.taps.gains
    near = [taps[:, 5:10, ::3].flatten(1) for taps in (ours, theirs[:, 0, 0, 0, 0].mT)]
    assert_near(*(taps.mH @ taps for taps in near), 0.2)
