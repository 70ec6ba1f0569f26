"""Coded links, block error rates, and the decoder's feedback."""

import math
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from helpers import MODULATIONS, ROOT, TINY, assert_near, read_rows
from scipy.stats import norm

import afbm_torch as at
from afbm_torch.link import code

phy = pytest.importorskip("sionna.phy")
pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
STORED = ROOT / "tests" / "data" / "coded"
QUIET = {"baselines": ["lmmse"], "progress": False, "batch_size": 200}


def coded_link(modulation="qpsk", rate=0.5, **options):
    channel = at.ChannelModel(paths=2, max_delay=3, max_doppler=1)
    waveform = at.AFBM(24, 48, 40, 8)
    return at.Link(waveform, channel, modulation, "time", code_rate=rate, **options)


def awgn_link(modulation="qpsk", rate=0.5, symbols=64):
    return at.Link(at.OFDM(symbols, 1), at.ChannelModel("awgn"), modulation, code_rate=rate)


@pytest.mark.parametrize("modulation", MODULATIONS)
@pytest.mark.parametrize("rate", [0.2, 0.5, 0.9])
def test_frames_carry_codewords_over_the_uncoded_links_paths_and_noise(modulation, rate):
    link = coded_link(modulation, rate)
    frames, plain = link.frames(range(3)), coded_link(modulation, None).frames(range(3))
    assert frames.information.shape[1] == pytest.approx(rate * frames.bits[0].numel(), abs=1)
    assert torch.equal(link.code.decode(8.0 * frames.bits - 4) > 0, frames.information.bool())
    assert torch.equal(frames.noise, plain.noise)
    assert torch.equal(frames.paths.gains, plain.paths.gains)
    own = link.frames(range(3), bits=1 - frames.information)
    assert torch.equal(own.bits, link.code.encode(1 - frames.information))


def test_the_interleaver_survives_a_fade_of_a_quarter_of_the_frame():
    link = coded_link()
    frames = link.frames(range(2))
    for first in range(0, 96, 24):
        llr = 8.0 * frames.bits - 4
        llr[:, first : first + 24] = 0
        assert torch.equal(link.code.decode(llr) > 0, frames.information.bool())


@pytest.mark.parametrize(("modulation", "snrs"), [("qpsk", [1, 2.5]), ("16qam", [6.5, 7.5])])
@pytest.mark.slow
def test_the_awgn_curve_is_that_of_sionnas_own_chain(modulation, snrs):
    link, frames = awgn_link(modulation), 1000
    bits, k, n = link.constellation.bits, link.information_bits, link.code.length
    encoder = phy.fec.ldpc.LDPC5GEncoder(k, n, bits)
    decoder = phy.fec.ldpc.LDPC5GDecoder(encoder, num_iter=20)
    phy.config.seed = 0
    for row in at.evaluate(link=link, snr_db=snrs, frames=frames, **QUIET).rows:
        noise_var = phy.utils.ebnodb2no(row["ebn0_db"], bits, k / n)
        sent = phy.mapping.BinarySource()([frames, k])
        y = phy.channel.AWGN()(phy.mapping.Mapper("qam", bits)(encoder(sent)), noise_var)
        decided = decoder(phy.mapping.Demapper("app", "qam", bits)(y, noise_var))
        theirs = (decided != sent).any(1).float().mean().item()
        assert 0.02 < theirs < 0.8
        assert abs(row["bler"] - theirs) < 3 * math.sqrt(2 * theirs * (1 - theirs) / frames)


def test_an_uncoded_links_bler_is_its_frame_error_rate():
    link = awgn_link(rate=None, symbols=16)
    (row,) = at.evaluate(link=link, snr_db=[7], frames=2000, **QUIET).rows
    expected = 1 - norm.cdf(10 ** (7 / 20)) ** 32
    assert row["bler_low"] < expected < row["bler_high"] < 1.3 * row["bler_low"]
    assert row["throughput"] == pytest.approx(2 * 16 / (16 + 16) * (1 - row["bler"]))


def test_a_sweep_counts_information_bits_and_the_pilots_energy():
    link = coded_link("16qam", 0.75, pilot_share=0.2)
    (row,) = at.evaluate(link=link, snr_db=[12], frames=40, **QUIET).rows
    frames = link.frames(range(40))
    y, noise_var = frames.observe(12)
    wrong = (link.code.decode(at.LMMSE("16qam")(y, frames.H, noise_var)) > 0) != frames.information
    assert (row["bits"], row["bit_errors"]) == (40 * 288, wrong.sum())
    assert row["bler"] == pytest.approx(wrong.any(1).float().mean().item())
    energy = link.transmit(frames.bits).abs().square().sum(1).mean().item()
    assert row["ebn0_db"] == pytest.approx(12 + 10 * math.log10(energy / 288), abs=0.15)
    samples = (link.waveform.samples + link.channel.max_delay) * 40 / 48
    assert row["throughput"] == pytest.approx(288 / samples * (1 - row["bler"]))


def test_stopping_importance_sampling_and_gains_go_by_the_bler():
    settings = QUIET | {"snr_db": [4, 8], "baselines": ["lmmse", "mf_bound"], "batch_size": 100}
    plain = at.evaluate(link=coded_link(), frames=5000, precision=0.35, **settings)
    deep = at.evaluate(link=coded_link(), frames=300, importance_sampling=True, **settings)
    assert plain.target == ("bler", 0.1)
    for row, other in zip(plain.rows, deep.rows, strict=True):
        assert row["stopped_by"] == "precision"
        assert row["detector"] != "lmmse" or row["bler_high"] - row["bler_low"] <= 0.7 * row["bler"]
        assert other["bler_low"] < row["bler_high"]
        assert row["bler_low"] < other["bler_high"]
    low, high = (math.log(row["bler"]) for row in plain.rows if row["detector"] == "lmmse")
    assert plain.summary[0]["snr_db"] == pytest.approx(4 + 4 * (low - math.log(0.1)) / (low - high))
    gain = next(gain for gain in plain.gains if gain["detector"] == "mf_bound")
    assert gain["target_bler"] == 0.1
    assert gain["gain_db"] > 0


@pytest.mark.renders
@pytest.mark.costs
def test_the_commands_take_a_code_rate(afbm, tmp_path):
    out = afbm("train", *TINY, "--code-rate", 0.5, "--snr", 2, 8, "--out", "run")
    assert "BLER" in out
    assert at.load_link("run").code.rate == 0.5
    assert (tmp_path / "run" / "bler.png").exists()
    afbm("plot", "run", "--figure", "throughput", "--out", "throughput.tex")
    assert "bit/s/Hz" in (tmp_path / "throughput.tex").read_text("utf-8")
    flags = ["--config", "smoke", "--prototype", "hermite", "--code-rate", 0.5]
    afbm("generate", *flags, "--frames", 3, "--snr", 5, "--out", "frames.npz")
    with np.load(tmp_path / "frames.npz") as stored:
        bits = at.load_link("run").code.encode(torch.from_numpy(stored["information"]))
        assert np.array_equal(stored["bits"].reshape(bits.shape), bits)


def test_the_decoder_goes_on_from_its_earlier_feedback():
    link = coded_link()
    frames = link.frames(range(4))
    y, noise_var = frames.observe(4 - 10 * frames.H.received_power.log10())
    llr = at.LMMSE()(y, frames.H, noise_var)
    in_two = link.code.feedback(llr, 3, link.code.feedback(llr, 2))
    assert_near(in_two.extrinsic, link.code.feedback(llr, 5).extrinsic, 1e-4)
    assert ((llr + in_two.extrinsic > 0) != frames.bits).sum() < ((llr > 0) != frames.bits).sum()
    erased = llr.clone()
    erased[:, 7, 0] = 0
    first, second = (link.code.feedback(one, 2).extrinsic[:, 7, 0] for one in (llr, erased))
    assert_near(first, second, 0.2)  # Short cycles let a little of a bit's own LLR back.


def test_feedback_improves_the_channel_estimate_and_passes_gradients():
    link = coded_link(pilot_share=0.25)
    frames, errors = link.frames(range(24)), []
    for feedback in (0, 4):
        receiver = at.JointReceiver(4, layers=2, feedback=feedback)
        estimate = receiver(*frames.receive(5), link=link)
        errors.append(at.nmse(estimate.channel, frames).log().mean())
    assert errors[1] < errors[0] - 0.1
    errors[1].backward()
    assert (receiver.feedback_weights.grad.abs() > 0).all()
    assert all(p.grad.isfinite().all() for p in receiver.parameters() if p.grad is not None)


def test_feedback_is_taken_off_the_final_decoders_iterations():
    link, receiver = coded_link(pilot_share=0.25), at.JointReceiver(3, layers=2, feedback=9)
    (row,) = at.evaluate(receiver, link, snr_db=[4], frames=16, baselines=[], progress=False).rows
    frames = link.frames(range(16))
    estimate = receiver(*frames.receive(4), link=link)
    short, long = (
        coded_link(decoder_iterations=n).code.decode(estimate.llr, 0, estimate.feedback) > 0
        for n in (2, 20)
    )
    assert estimate.spent == 18 and row["bit_errors"] == (short != frames.information).sum()
    assert row["bit_errors"] != (long != frames.information).sum()


def test_decoding_goes_on_from_feedback_and_both_check_the_same_parities():
    link = coded_link()
    frames = link.frames(range(16))
    y, noise_var = frames.observe(4)
    llr = at.LMMSE()(y, frames.H, noise_var)
    feedback = link.code.feedback(llr, 12)
    whole, rest = link.code.decode_and_check(llr), link.code.decode_and_check(llr, 12, feedback)
    assert ((whole.llr > 0) != (rest.llr > 0)).float().mean() < 1e-3
    early = coded_link(decoder_iterations=12).code.decode_and_check(llr).parity_ok
    assert torch.equal(feedback.parity_ok, early) and 0 < early.sum() < 16


def test_a_code_is_outside_the_training_only_of_a_receiver_with_feedback():
    settings = {"frames": 1, "baselines": [], "progress": False}
    with warnings.catch_warnings(action="error"):
        at.evaluate("hermite-qpsk", at.Link(at.AFBM(), code_rate=0.5), snr_db=[12], **settings)
    link = at.Link(at.AFBM(), domain="time", pilot_share=0.08, code_rate=0.7, decoder_iterations=30)
    with pytest.warns(at.TrainingRangeWarning, match=r"in code_rate \(was 0.5, now 0.7\)\."):
        at.evaluate("hermite-qpsk-coded-0.3.0", link, snr_db=[6], **settings)


def test_detect_writes_the_decoded_bits(afbm):
    afbm("generate", "hermite-qpsk-coded", "--frames", 2, "--snr", 10, "--out", "sent.npz")
    out = afbm("detect", "hermite-qpsk-coded", "sent.npz", "--out", "found.npz")
    assert "BER before decoding" in out
    with np.load("sent.npz") as sent, np.load("found.npz") as found:
        assert np.array_equal(sent["information"], found["information"])
        assert not np.array_equal(sent["bits"], found["bits"])


@torch.no_grad()
def test_the_shipped_receiver_decodes_from_the_samples_alone():
    link, receiver = at.load_link("hermite-qpsk-coded"), at.load_receiver("hermite-qpsk-coded")
    frames = link.frames(range(8))
    llr = receiver(*frames.receive(4.5 - 10 * frames.air.channel.received_power.log10())).llr
    assert ((llr > 0) != frames.bits).float().mean() > 0.02
    decided = link.code.decode(llr, receiver.decoder_iterations) > 0
    assert torch.equal(decided, frames.information.bool())


@pytest.mark.filterwarnings("ignore::afbm_torch.evaluation.training_range.TrainingRangeWarning")
def test_a_stored_coded_receiver_gives_its_results_again():
    settings = {"snr_db": [6], "frames": 8, "baselines": [], "progress": False}
    (row,), (stored,) = at.evaluate(STORED, **settings).rows, read_rows(STORED / "results.csv")
    assert at.load_link(STORED).amplifier.back_off_db == 3
    assert row["bler"] == float(stored["bler"])
    assert row["nmse"] == pytest.approx(float(stored["nmse"]), rel=1e-2)


def test_sionna_is_imported_late_and_leaves_torchs_generator_alone():
    program = """
import sys, torch, afbm_torch as at
at.Link(at.AFDM(64), at.ChannelModel("awgn")).frames([0])
assert "sionna" not in sys.modules
before = torch.manual_seed(5).get_state()
link = at.Link(at.AFDM(64), at.ChannelModel("awgn"), code_rate=0.5)
link.code.decode(link.frames([0]).bits - 0.5)
assert torch.equal(before, torch.get_rng_state())
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_without_the_extra_the_error_says_how_to_install_it(afbm, monkeypatch):
    code.require_decoder.cache_clear()
    monkeypatch.setitem(sys.modules, "sionna.phy.fec.ldpc", None)
    assert 'pip install ".[coding]"' in afbm("evaluate", "--code-rate", 0.5, fails=True)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: coded_link(rate=1), "code_rate"),
        (lambda: coded_link(rate=None, decoder_iterations=5), "Set a code_rate"),
        (lambda: awgn_link(symbols=4), "12 to"),
        (lambda: coded_link().frames([0], bits=torch.zeros(1, 96, 2)), "information bits"),
        (lambda: coded_link(rate="1/2"), "as a decimal"),
        (lambda: coded_link().code.decode(np.zeros((1, 192))), r"llr must be real and \[B, "),
        (lambda: coded_link().code.decode(torch.zeros(1, 96, 2), spent=-5), "spent must be"),
        (lambda: coded_link().code.feedback(np.zeros((1, 96, 2)), 2, True), "same 1 frames"),
        (lambda: at.JointReceiver(3, feedback=[1]), "each round but"),
        (
            lambda: at.evaluate(at.JointReceiver(2, feedback=20), coded_link(pilot_share=0.1)),
            "leaves none",
        ),
        (
            lambda: at.evaluate(
                at.JointReceiver(2, feedback=2), coded_link(rate=None, pilot_share=0.1)
            ),
            "needs a coded link",
        ),
    ],
)
def test_bad_input_is_refused(make, cause):
    with pytest.raises(at.InputError, match=cause):
        make()


@pytest.mark.parametrize("bits", [3825, 3840])
def test_the_longest_words_of_a_low_rate_decode(bits):
    word = code.Code(6400, 2, bits / 12800, 4)
    information = torch.randint(2, (1, bits), generator=torch.Generator().manual_seed(0))
    assert torch.equal(word.decode(8 * word.encode(information) - 4.0) > 0, information.bool())


def test_detect_reports_each_frames_parity_checks(afbm):
    link = coded_link(pilot_share=0.2)
    at.save_detector(at.JointReceiver(2, layers=2), "r.safetensors", link)
    afbm("generate", "r.safetensors", "--frames", 3, "--snr", 25, "--out", "f.npz")
    command = ["detect", "r.safetensors", "--overwrite", "--out", "out.npz"]
    assert "code_rate that made them" in afbm(
        *command, "f.npz", "--link.code_rate", 0.4, fails=True
    )
    sent = dict(np.load("f.npz"))
    sent["r"][1] = sent["r"][1, ::-1]
    np.savez("own.npz", r=sent["r"], noise_var=sent["noise_var"])
    assert "hold in 2 of 3 frames" in afbm(*command, "own.npz")
    assert np.load("out.npz")["parity_ok"].tolist() == [1, 0, 1]
    assert np.array_equal(np.load("out.npz")["information"][::2], sent["information"][::2])
    assert "hold in 0 of 3 frames" in afbm(*command, "own.npz", "--link.code_rate", 0.4)


def test_an_erased_frame_does_not_pass_for_the_codeword_of_zeros():
    code = at.load_link("hermite-qpsk-coded").code
    llr = torch.tensor([0.0, -5.0])[:, None, None].expand(2, 512, 2)
    assert code.decode_and_check(llr).parity_ok.tolist() == [False, True]
