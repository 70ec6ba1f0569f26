import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from helpers import ROOT, delayed_by_long_fft, read_rows, scene_link

import afbm_torch as at
from afbm_torch.experiments.sense.case import SensingCase
from afbm_torch.reports.curves import usual_panels

STORED = ROOT / "tests" / "data" / "sensing"
SMALL = ["--waveform", "otfs", "--link.waveform.doppler_bins", 8, "--max-range", 300]
RADIO = ["--carrier-hz", 24e9, "--sample-rate-hz", 1e7, "--max-range", 100, "--max-speed", 80]


def sensed(link=None, *receiver, **settings):
    settings = {"snr_db": [10], "frames": 8, "methods": ["search"], "progress": False} | settings
    return at.sense(link or scene_link(), *receiver, **settings).rows


def test_the_table_holds_the_errors_of_the_public_functions():
    link = scene_link(1)
    frames, (search, bound) = link.frames(range(8)), sensed(link)
    (r, noise_var), sent = frames.receive(10), link.transmit(frames.bits)
    found = at.find_paths(link, r, sent, noise_var)
    least = at.cramer_rao(link, sent, frames.paths, noise_var)
    for row, delays, dopplers in (
        (
            search,
            *(own[:, :1] - true for own, true in zip(found[1:], frames.paths[1:], strict=True)),
        ),
        (bound, *least),
    ):
        errors = link.channel.range_m(delays), link.channel.velocity_mps(dopplers, link.waveform)
        expected = [float(one.square().mean().sqrt()) for one in errors]
        assert [row["range_rmse_m"], row["velocity_rmse_mps"]] == pytest.approx(expected, rel=5e-3)
    assert search["range_rmse_m_low"] < search["range_rmse_m"] < search["range_rmse_m_high"]


def test_a_missed_target_counts_with_half_a_cell():
    link = scene_link(1, 1e-9)
    row, _ = sensed(link, snr_db=[40])
    assert (row["detected"], row["missed"], row["detected_target2"]) == (0.5, 8, 0)
    half = link.channel.limits(link.waveform).range_resolution_m / 2
    assert row["range_rmse_m"] == pytest.approx(half / 2**0.5, rel=1e-3)
    assert row["range_found_rmse_m"] < 0.1


def test_a_receiver_senses_without_the_data():
    link = scene_link(0.6, 0.4, link={"pilot_share": 0.2, "domain": "time"})
    receiver = at.load_receiver("general-qpsk-joint", link=link)
    own, search, _ = sensed(link, receiver, snr_db=[20])
    assert (own["ber"], own["detected"], search["ber"]) == (0, 1, None)
    assert own["range_rmse_m"] == pytest.approx(search["range_rmse_m"], rel=0.3)


def test_reference_symbols_give_waveforms_the_same_energy():
    links = {"short": at.OTFS(32, 8), "long": at.OTFS(32, 32), "prefixes": at.OFDM(64, 4, 16)}
    links = {name: scene_link(1, waveform=waveform) for name, waveform in links.items()}
    with pytest.warns(at.LinkWarning, match="reference_symbols"):
        sensed(links)
    # The bound of a flat spectrum with the energy 256, less what goes into the prefixes.
    flat = links["long"].channel.range_m((0.1 / (2 * 256 * np.pi**2 / 3)) ** 0.5)
    expected = [flat * (1 + prefix) ** 0.5 for prefix in (20 / 256, 20 / 1024, 16 / 64)]
    bounds = [row["range_rmse_m"] for row in sensed(links, reference_symbols=256)[1::2]]
    assert bounds == pytest.approx(expected, rel=0.02)


def test_an_interrupted_sweep_resumes_and_can_be_added_to(tmp_path, monkeypatch):
    plan, measure, calls = {"frames": 12, "batch_size": 4}, SensingCase.measure, []

    def interrupted(case, indices, *more):
        calls.append(indices.start)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return measure(case, indices, *more)

    monkeypatch.setattr(SensingCase, "measure", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sensed(out=tmp_path, **plan)
    assert sensed(out=tmp_path, **plan) == sensed(**plan) and calls[:4] == [0, 4, 4, 8]
    added = sensed(out=tmp_path, snr_db=[0], methods=["cfar"], **plan)
    assert added == sensed(snr_db=[0, 10], methods=["search", "cfar"], **plan)
    for change in ({"seed": 1}, {"false_alarm": 0.1}, {"link": scene_link(max_speed_mps=10)}):
        with pytest.raises(at.InputError, match="other settings"):
            sensed(out=tmp_path, **change)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_sweep_is_drawn_and_goes_on(afbm, version):
    stored = STORED / f"version_{version}"
    shutil.copytree(stored, "old")
    afbm("plot", "old", "--figure", "detected", "--out", "old.tex")
    afbm("sense", *SMALL, "--snr", 10, "--frames", 4, "--out", "old")
    assert ("counted again" in afbm.warnings) == (version == 1)
    if version == 1:
        kept = Path("old/sensing-version-1.npz").read_bytes()
        assert kept == (stored / "sensing.npz").read_bytes()
    for new, old in zip(*map(read_rows, ("old/sensing.csv", stored / "sensing.csv")), strict=True):
        share = 0.03 if (version, new["detector"]) == (1, "search") else 1e-6
        assert float(new["range_rmse_m"]) == pytest.approx(float(old["range_rmse_m"]), rel=share)
    for folder in ("old", "new"):
        afbm("sense", *SMALL, "--snr", 10, "--frames", 6, "--out", folder)
        assert "counted again" not in afbm.warnings
    for new, old in zip(read_rows("new/sensing.csv"), read_rows("old/sensing.csv"), strict=True):
        assert float(new["range_rmse_m"]) == pytest.approx(float(old["range_rmse_m"]), rel=1e-3)


def test_a_swept_key_gets_the_panels_and_each_method_stays_beside_its_bound():
    rows = sensed(snr_db=[0, 10, 20], over={"link.amplifier.back_off_db": [None, 0]})
    assert usual_panels(rows, "snr_db") == ["link.amplifier.back_off_db"]
    assert rows[8]["range_rmse_m"] > rows[2]["range_rmse_m"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("hermite-qpsk", "is a detector"),
        ("--over training.steps 1 2", "cannot be swept"),
        ("--methods music", "search"),
        ("--ranges 1e6", "unambiguous"),
        ("--max-range 20000 --max-speed 60000", "Lower the largest range or speed"),
        ("--max-range 5000 --sensing.grid_points 16", "Lower sensing.grid_points"),
    ],
)
@pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
def test_a_refusal_leaves_no_folder(afbm, tmp_path, flags, message):
    assert message in afbm("sense", *flags.split(), "--out", "run", fails=True)
    assert not (tmp_path / "run").exists()


def capture():
    """Three frames of one target at 41.3 m that approaches at 70 m/s, made without our channel."""
    rng, light = np.random.default_rng(0), 299_792_458
    symbols, noise = (rng.normal(size=(3, size, 2)) @ [1, 1j] for size in (512, 1280))
    sent = at.AFBM()(torch.tensor(symbols)).numpy()
    late = delayed_by_long_fft(sent, 2 * 41.3 / light * 1e7)
    turns = np.exp(2j * np.pi * 2 * 70 * 24e9 / light * np.arange(1280) / 1e7)
    return 1e-3 * (late * turns + 0.01 * noise), sent


@pytest.mark.parametrize("form", ["npz", "mat", "columns"])
def test_a_users_file_gives_its_targets(afbm, form):
    r, sent = capture()
    if form == "npz":
        np.savez("own.npz", r=r, sent=sent)
        afbm("sense", "own.npz", *RADIO, "--out", "run")
    else:
        scipy.io.savemat(
            "own.mat", {"rx": r.T, "tx": sent.T} if form == "columns" else {"rx": r, "tx": sent}
        )
        afbm("sense", "own.mat", "--r-name", "rx", "--sent-name", "tx", *RADIO, "--out", "run")
    rows = read_rows("run/targets.csv")
    assert rows[0].keys() >= read_rows(STORED / "targets_1.csv")[0].keys()
    assert [row["frame"] for row in rows] == ["0", "1", "2"]
    for row in rows:
        assert float(row["range_m"]) == pytest.approx(41.3, abs=0.02)
        assert float(row["velocity_mps"]) == pytest.approx(70, abs=0.05)
        assert float(row["gain_db"]) == pytest.approx(-60, abs=0.02)


def test_a_chirp_beside_leakage_that_is_70_db_stronger(afbm):
    sent = np.pad(np.exp(1j * np.pi * 0.9 * (np.arange(900) - 450) ** 2 / 900), (0, 100))
    noise = np.random.default_rng(0).normal(size=(1000, 2)) @ [1, 1j]
    r = 3e3 * sent + delayed_by_long_fft(sent, 2 * 60 / 299_792_458 * 1e7) + 0.01 * noise
    np.savez("own.npz", r=np.stack([r.real, r.imag], 1), sent=sent)
    afbm("sense", "own.npz", *RADIO, "--out", "run")
    rows = read_rows("run/targets.csv")
    assert [float(row["range_m"]) for row in rows] == pytest.approx([0, 60], abs=0.02)


@pytest.mark.parametrize(
    ("added", "message"),
    [
        (lambda sent: 1e-3 * np.roll(sent, 100, 1), "near 1,499 m and [+-]0 m/s"),
        (
            lambda sent: 1e-3 * sent * np.exp(2j * np.pi * np.arange(1280) / 64),
            r"near 0 m and \+976",
        ),
    ],
)
def test_what_hides_weak_targets_is_named(afbm, added, message):
    r, sent = capture()
    np.savez("own.npz", r=r + added(sent), sent=sent)
    afbm("sense", "own.npz", *RADIO, "--out", "run")
    assert re.search(message, afbm.warnings)


def test_the_search_grows_to_hold_far_clutter_and_fast_echoes(afbm):
    rng = np.random.default_rng(1)
    sent = np.exp(2j * np.pi * rng.random((1, 1000)))
    r = sum(delayed_by_long_fft(sent, delay) for delay in (3.3, 61.7, 150.2))
    r = r + 1e-3 * delayed_by_long_fft(sent, 9) * np.exp(2j * np.pi * 5.3 * np.arange(1000) / 1000)
    np.savez("own.npz", r=r + 1e-3 * rng.normal(size=(1000, 2)) @ [1, 1j], sent=sent)
    afbm("sense", "own.npz", *RADIO[:4], "--out", "run")
    *still, mover = read_rows("run/targets.csv")
    assert len(still) == 3 and "--max-range" not in afbm.warnings
    assert float(mover["doppler_hz"]) == pytest.approx(5.3e4, rel=0.01)


def test_a_frame_beyond_the_limit_is_refused(afbm):
    samples = np.ones(2**20 + 1, np.complex64)
    np.savez("own.npz", r=samples, sent=samples)
    assert "limit is 1,048,576" in afbm("sense", "own.npz", *RADIO, "--out", "run", fails=True)


def test_generated_frames_give_back_their_targets(afbm):
    scene = ["--link.channel.type", "scene", "--prototype", "hermite"]
    afbm("generate", *scene, "--frames", 1, "--snr", 30, "--out", "echoes.npz")
    afbm("sense", "echoes.npz", "--carrier-hz", 4e9, "--sample-rate-hz", 3.84e6, "--out", "run")
    found = [[float(r["range_m"]), float(r["velocity_mps"])] for r in read_rows("run/targets.csv")]
    with np.load("echoes.npz") as file:
        np.testing.assert_allclose(
            np.array(found).T, [*file["ranges_m"], *file["velocities_mps"]], atol=1
        )


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda r, sent: {"r": r, "sent": sent}, SMALL, "--carrier-hz"),
        (lambda r, sent: {"r": r, "tx": sent}, RADIO, "--sent-name"),
        (lambda r, sent: {"r": r[:, 1:], "sent": sent}, RADIO, "has 1279 samples"),
        (lambda r, sent: {"r": r, "sent": sent[:2]}, RADIO, "3 received frames and 2 sent"),
        (lambda r, sent: {"r": r, "sent": sent}, [*RADIO, "--methods", "cfar"], "methods"),
        (lambda r, sent: {"r": np.ones((99, 80)) + 0j, "sent": sent}, RADIO, "--frames-axis"),
        (lambda r, sent: {"r": r.real, "sent": sent}, RADIO, "is real"),
    ],
)
def test_a_file_that_would_be_misread_is_refused(afbm, change, flags, message):
    np.savez("own.npz", **change(*capture()))
    assert message in afbm("sense", "own.npz", *flags, "--out", "run", fails=True)
