import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import sigmf
import torch
from helpers import ROOT, delayed_by_long_fft

import afbm_torch as at

STORED, RECEIVER = ROOT / "tests" / "data" / "streams", "general-qpsk-joint"
SHORT = ["--link.waveform.symbols", 3, "--link.pilot_share", 0.3, "--link.channel.max_delay", 6]
SYMBOLS, PERIOD = 192, 2 * (640 + 15)
NO_ERRORS, RATE = "BER 0.0000e+00", ["--sample-rate-hz", 7.68e6]


@pytest.fixture
def sent(afbm):
    afbm("transmit", RECEIVER, *SHORT, "--frames", 3, "--seed", 5, "--out", "tx.cf32")
    return np.fromfile("tx.cf32", np.complex64)


def detect(afbm, file, *flags, **options):
    return afbm("detect", RECEIVER, file, *SHORT, *flags, "--out", "out.npz", **options)


def test_a_transmission_is_valid_sigmf_that_marks_its_frames_and_does_not_clip(afbm):
    bits = np.random.default_rng(0).integers(2, size=(60, 512, 2))
    np.savez("bits.npz", bits=bits)
    afbm("transmit", RECEIVER, "--bits", "bits.npz", "--gap", 7, "--out", "tx.sigmf-meta")
    file = sigmf.fromfile("tx.sigmf-meta")
    file.validate()
    samples, marks = file.read_samples(), file.get_annotations()
    assert (file.sample_rate, len(samples), len(marks)) == (7.68e6, 60 * 2 * 1317, 60)
    assert np.abs(samples).max() == pytest.approx(0.8)
    own = np.array(
        [samples[one["core:sample_start"] :][: one["core:sample_count"] : 2] for one in marks]
    )
    link = at.load_link(RECEIVER)
    expected = link.transmit(torch.tensor(bits) ^ at.scrambling_sequence(link)).numpy()
    assert file.get_global_field("afbm_torch:scrambled") is True
    np.testing.assert_allclose(
        own / np.abs(own).max(), expected / np.abs(expected).max(), atol=1e-5
    )
    spectrum = np.abs(np.fft.fft(samples)) ** 2  # As it loops, and across the blocks' seams.
    assert spectrum[np.abs(np.fft.fftfreq(len(samples))) > 0.251].sum() < 1e-5 * spectrum.sum()


@pytest.mark.parametrize(
    "saved",
    [np.ravel, lambda b: b.reshape(2, -1).astype(bool), lambda b: b.reshape(2, -1).T.astype(float)],
    ids=["vector", "rows", "columns"],
)
def test_bits_as_people_save_them_give_the_same_samples(afbm, saved):
    bits = np.random.default_rng(0).integers(2, size=(2, SYMBOLS, 2))
    np.savez("clean.npz", bits=bits)
    scipy.io.savemat("own.mat", {"payload": saved(bits)})
    for name in ("clean.npz", "own.mat"):
        afbm("transmit", RECEIVER, *SHORT, "--bits", name, "--out", f"{name}.cf32")
    assert Path("own.mat.cf32").read_bytes() == Path("clean.npz.cf32").read_bytes()


@pytest.mark.renders
def test_a_recording_from_anywhere_in_a_loop_that_loses_a_frame(afbm, sent):
    looped = np.tile(sent, 3)[PERIOD + 400 : 7 * PERIOD + 50].astype(complex)
    looped[3 * PERIOD - 400 : 4 * PERIOD - 400] = 0
    echoes = 0.5j * looped + 0.3 * delayed_by_long_fft(looped, 7)
    noise = np.random.default_rng(0).normal(size=(len(looped), 2)) @ [0.02, 0.02j]
    turns = np.exp(2j * np.pi * 45e3 / 7.68e6 * np.arange(len(looped)))
    (echoes * turns + noise + 0.1).astype(np.complex64).tofile("rx.cf32")
    printed = detect(afbm, "rx.cf32", "--sample-rate-hz", 7.68e6, "--frames", 3, "--seed", 5)
    assert NO_ERRORS in printed and "0 failed, 1 missing" in printed and "Breaks" not in printed
    assert "sample -370 is cut off" in printed and Path("out.png").stat().st_size > 10_000
    with np.load("out.npz") as out:
        assert out["sent_frame"].tolist() == [2, 0, 2, 0] and not out["failed"].any()
        assert out["start"] == pytest.approx(np.array([1, 2, 4, 5]) * PERIOD - 370, abs=0.1)
        assert out["path_delays"][:, :2] == pytest.approx(np.tile([0, 3.5], (4, 1)), abs=0.1)
        assert abs(out["path_gains"][0, 1] / out["path_gains"][0, 0]) == pytest.approx(
            0.6, abs=0.03
        )
        assert out["carrier_offset_hz"] == pytest.approx(45e3, abs=100)
        assert out["path_dopplers"] == pytest.approx(0, abs=0.03)
        energy = np.square(np.abs(sent)).sum() / (3 * SYMBOLS)
        assert out["snr_db"] == pytest.approx(10 * np.log10(0.34 * energy / 8e-4), abs=0.7)
        assert "taps" not in out and out["bits"].shape == (4, SYMBOLS, 2)


@pytest.mark.parametrize("form", ["vector", "pairs", "column"])
def test_a_stream_in_an_array_file(afbm, form):
    link = at.Link(at.AFBM(symbols=3), pilot_share=0.3)
    bits = link.frames(range(2)).bits
    r = np.pad(link.transmit(bits).numpy().ravel(), (0, 9))  # Without prefixes, from sample 0.
    if form == "column":
        scipy.io.savemat(name := "rx.mat", {"rx": r[:, None], "bits": bits.flatten(1).T.numpy()})
    else:
        np.savez(
            name := "rx.npz", rx=r if form == "vector" else np.stack([r.real, r.imag]), bits=bits
        )
    printed = detect(afbm, name, "--r-name", "rx")
    assert "Frames found: 2," in printed and NO_ERRORS in printed


def test_cut_frames_as_real_pairs_and_their_paths(afbm):
    frames = at.Link(
        at.AFBM(symbols=3), at.ChannelModel(paths=1, max_delay=6), pilot_share=0.3
    ).frames(range(2))
    np.savez("rx.npz", r=torch.view_as_real(100 * frames.receive(30)[0]), bits=frames.bits)
    assert NO_ERRORS in detect(afbm, "rx.npz", "--estimate-noise")
    with np.load("out.npz") as out:
        assert out["path_gains"][:, :1] == pytest.approx(100 * frames.paths.gains.numpy(), rel=0.05)
        assert out["path_delays"][:, :1] == pytest.approx(frames.paths.delays.numpy(), abs=0.02)


def test_two_users_with_a_code_on_the_channels_of_a_recording(afbm):
    flags = ["--link.users", 2, "--link.code_rate", 0.5]
    information = np.random.default_rng(0).integers(2, size=(2, 2, SYMBOLS))
    np.savez("bits.npz", information=information)
    printed = afbm(
        "transmit", RECEIVER, *SHORT, *flags, "--bits", "bits.npz", "--out", "x.sigmf-meta"
    )
    streams = np.fromfile("x.sigmf-data", np.complex64).reshape(-1, 2)
    (streams @ np.array([[1, 0.3j], [0.4, -1]], np.complex64)).tofile("x.sigmf-data")
    command = printed.rpartition("with: afbm ")[2].replace("RECORDING", "x.sigmf-meta")
    printed = afbm(*shlex.split(command))
    assert "parity checks hold in 2" in printed
    assert all(f"User {user}: BER after decoding 0.0000e+00" in printed for user in (1, 2))
    with np.load("result.npz") as out:
        np.testing.assert_array_equal(out["information"], information)
        code = at.Link(at.AFBM(symbols=3), users=2, rx_antennas=2, code_rate=0.5).code
        np.testing.assert_array_equal(out["bits"], code.encode(torch.tensor(information)))


def test_a_recording_through_gnu_radios_channel(afbm):
    flags = ["--sample-rate-hz", 7.68e6, "--frames", 2, "--out", "out.mat"]
    printed = afbm("detect", RECEIVER, STORED / "gnuradio.ci16", *flags)
    out = scipy.io.loadmat("out.mat")
    assert NO_ERRORS in printed and out["sent_frame"].ravel().tolist() == [1, 0, 1]
    assert out["carrier_offset_hz"] == pytest.approx(-61e3, abs=100)
    assert out["snr_db"] == pytest.approx(20, abs=0.7)


def test_a_transmission_of_version_1_names_its_own_bits(afbm):
    assert NO_ERRORS in detect(afbm, STORED / "version_1.sigmf-meta")
    afbm("transmit", RECEIVER, *SHORT, "--frames", 2, "--seed", 9, "--out", "tx.sigmf-meta")
    new, old = (
        np.fromfile(p, np.complex64) for p in ("tx.sigmf-data", STORED / "version_1.sigmf-data")
    )
    np.testing.assert_allclose(new, old, atol=1e-5)
    metadata = json.loads(Path("tx.sigmf-meta").read_text())
    metadata["global"]["afbm_torch:format_version"] = 3
    Path("tx.sigmf-meta").write_text(json.dumps(metadata))
    assert "Upgrade" in detect(afbm, "tx.sigmf-meta", "--overwrite", fails=True)


def test_swapped_i_and_q_and_a_forgotten_rate_are_named(afbm, sent):
    (sent.imag + 1j * sent.real).tofile("swapped.cf32")
    assert "Add --swap-iq" in detect(afbm, "swapped.cf32", *RATE, fails=True)
    assert "--sample-rate-hz 7680000" in detect(afbm, "tx.cf32", fails=True)
    np.ones(9000, np.complex64).tofile("nothing.cf32")
    assert "transmitter was on" in detect(afbm, "nothing.cf32", fails=True)
    assert not list(Path().glob("out.*"))
    detect(afbm, "swapped.cf32", *RATE, "--swap-iq", "--frames", 3, "--seed", 6)
    assert "resemble no sent one" in afbm.warnings


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("transmit hermite-qpsk --frames 1 --out x.cf32", "no pilot"),
        (f"transmit {RECEIVER} --frames 1 --out x.wav", ".cf32, .ci16 or .ci8"),
        (f"transmit {RECEIVER} --frames 1 --out x.bin", "needs --sample-type"),
        (f"transmit {RECEIVER} --frames 1 --sample-type ci8 --out x.ci16", "Change one"),
        (f"transmit {RECEIVER} --frames 1 --out tx.cf32", "--overwrite"),
        (f"transmit {RECEIVER} --frames 1 --sample-rate-hz 2e6 --out x.cf32", "1 to 256 times"),
        (f"transmit {RECEIVER} --bits bits.npy --out x.cf32", "Add 24 bits"),
        (f"transmit {RECEIVER} --frames 1 --link.users 2 --out x.cf32", "one channel"),
        (f"detect {RECEIVER} {STORED}/version_1.sigmf-meta --out x.npz", "another waveform"),
        (f"detect {RECEIVER} tx.cf32 --bits x.npz --out x.npz", "is the input"),
        ("detect hermite-qpsk tx.cf32 --out x.npz", "Name a receiver"),
        (f"detect {RECEIVER} tx.cf32 --snr-db 10 --out x.npz", "Remove --snr-db"),
        (f"detect {RECEIVER} tx.cf32 --seed 1 --out x.npz", "Add --frames"),
        (f"detect {RECEIVER} tx.cf32 --tuning-offset-hz 2.4e9 --out x.npz", "the tuning offset"),
        (f"detect {RECEIVER} tx.cf32 --recording a --out x.npz", "Remove --recording"),
        (f"detect {RECEIVER} {__file__} --out x.npz", "give their --sample-type"),
        (f"detect {RECEIVER} tx.bin --out x.npz", "--sample-type"),
        (f"detect {RECEIVER} tx.bin --sample-type ci8 --out x.npz", "less than a frame"),
    ],
)
def test_refusals_leave_nothing(afbm, command, message):
    np.save("bits.npy", np.zeros(1000))
    np.ones(9000, np.complex64).tofile("tx.cf32")
    Path("tx.bin").touch()
    assert message in afbm(*command.split(), fails=True)
    assert {path.name for path in Path().iterdir()} == {"bits.npy", "tx.cf32", "tx.bin"}


def test_a_repeated_buffer_stale_samples_and_a_pause_invent_no_frames(afbm):
    afbm("transmit", RECEIVER, *SHORT, "--frames", 40, "--out", "tx.cf32")
    frames = np.fromfile("tx.cf32", np.complex64).reshape(40, PERIOD)
    pieces = [frames[30], frames[:3], frames[2], np.zeros(4 * PERIOD + 333), frames[3]]
    np.concatenate([piece.ravel() for piece in pieces]).astype(np.complex64).tofile("rx.cf32")
    printed = detect(afbm, "rx.cf32", *RATE, "--frames", 40)
    assert NO_ERRORS in printed and "errors: 0 of 6" in printed
    assert "0 failed, 0 missing" in printed and "train of frames: 3." in printed


@pytest.mark.parametrize("waveform", ["afdm", "otfs"])
def test_zeros_and_text_are_sent_and_decoded_like_random_bits(afbm, waveform):
    link, text = ["--link.waveform.type", waveform], b"Twelve drummers, eleven pipers. " * 4
    payloads = {
        "zeros": np.zeros(1024, int),
        "text": np.unpackbits(np.frombuffer(text, np.uint8)),
        "random": np.random.default_rng(0).integers(2, size=1024),
    }
    levels = []
    for name, bits in payloads.items():
        np.save(f"{name}.npy", bits)
        afbm("transmit", RECEIVER, *link, "--bits", f"{name}.npy", "--out", f"{name}.cf32")
        levels.append(20 * np.log10(np.fromfile(f"{name}.cf32", np.complex64).std()))
    assert np.ptp(levels) < 2
    printed = afbm("detect", RECEIVER, "zeros.cf32", *link, *RATE, "--out", "out.npz")
    with np.load("out.npz") as out:
        assert out["llr"].shape == (1, 512, 2) and (out["llr"] < 0).all()
    assert "were descrambled" in printed


def test_the_sent_bits_show_whether_a_recording_was_scrambled(afbm):
    bits = np.random.default_rng(0).integers(2, size=(2, SYMBOLS, 2))
    np.save("bits.npy", bits)
    afbm("transmit", RECEIVER, *SHORT, "--bits", "bits.npy", "--no-scramble", "--out", "old.cf32")
    for flags, message in ((["--bits", "bits.npy"], "fits --no-scramble"), (["--no-scramble"], "")):
        assert message in detect(afbm, "old.cf32", *RATE, *flags, "--overwrite")
        with np.load("out.npz") as out:
            np.testing.assert_array_equal(out["bits"], bits)
    printed = detect(afbm, "old.cf32", *RATE, "--bits", "bits.npy", "--scramble", "--overwrite")
    assert "No BER" in printed and "only with --no-scramble" in afbm.warnings


def test_a_transmission_of_version_2_is_descrambled_by_its_mark(afbm):
    assert "descrambled" not in detect(afbm, STORED / "version_2.sigmf-meta")
    with np.load("out.npz") as out:
        assert np.packbits(out["bits"]).tobytes() == b"Version 2 scrambles the bits. ".ljust(96)


@pytest.mark.parametrize(
    ("out", "flags", "part", "zero", "full_scale"),
    [
        ("x.ci16", [], "<i2", 0, 2**15),
        ("x.cs8", [], "i1", 0, 128),
        ("x.bin", ["--sample-type", "cu8"], "u1", 128, 128),
        ("x.sigmf-data", ["--sample-type", "ci16"], "<i2", 0, 2**15),
    ],
)
def test_integers_are_the_floats_rounded(afbm, sent, out, flags, part, zero, full_scale):
    printed = afbm("transmit", RECEIVER, *SHORT, "--frames", 3, "--seed", 5, *flags, "--out", out)
    assert "integers" in printed and "--sample-type" not in printed
    expected = sent.view(np.float32) * full_scale + zero
    assert np.abs(np.fromfile(out, part) - expected).max() < 0.51
    if "sigmf" in out:
        np.testing.assert_allclose(sigmf.fromfile(out).read_samples(), sent, atol=3e-5)


def test_an_antennas_gain_changes_neither_the_bits_nor_the_snr(afbm, sent):
    energy = np.square(np.abs(sent)).sum() / (3 * SYMBOLS)
    noise = np.random.default_rng(0).normal(size=(2, len(sent), 2)) @ [1, 1j] * (energy / 2) ** 0.5
    heard, results = np.array([[2], [3j]]) * sent + noise, []  # E_s/N_0 is 4 and 9.
    for gain in (1, 1e-3):
        np.save("rx.npy", heard * [[1], [gain]])
        detect(afbm, "rx.npy", *RATE, "--link.rx_antennas", 2, "--overwrite")
        with np.load("out.npz") as out:
            results.append(dict(out))
    equal, unequal = results
    assert (equal["bits"] != unequal["bits"]).mean() < 0.003
    assert unequal["snr_db"] == pytest.approx(10 * np.log10((4 + 9) / 2), abs=0.7)
    assert unequal["start"] == pytest.approx(equal["start"], abs=0.1)
    # Half of the noise lies outside the link's band.
    assert unequal["noise_var"] / energy == pytest.approx(np.tile([0.5, 0.5e-6], (3, 1)), rel=0.2)


def test_a_tuning_offset_is_named_and_can_be_stated(afbm, sent):
    turns = np.exp(-2j * np.pi * 1.5e6 / 7.68e6 * np.arange(len(sent)))
    (sent * turns + 3).astype(np.complex64).tofile("far.cf32")  # Its DC offset is within the band.
    assert "--tuning-offset-hz -1500000" in detect(afbm, "far.cf32", *RATE, fails=True)
    flags = ["--tuning-offset-hz", -1.38e6, "--frames", 3, "--seed", 5]
    printed = detect(afbm, "far.cf32", *RATE, *flags)
    assert NO_ERRORS in printed and "offset of -1,500.0 kHz" in printed
