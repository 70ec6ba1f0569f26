"""The general receivers on links and samples that they were not made for."""

import numpy as np
import pytest
import torch

import afbm_torch as at
from afbm_torch.reports.printing import rate_text
from afbm_torch.resources import shipped_files
from afbm_torch.settings.former_weights import former_name

pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
GENERAL = {"general-qpsk-joint": 20, "general-16qam-joint": 27, "general-joint": 20}
RENEWED = list(filter(former_name, shipped_files("checkpoints", ".safetensors")))


def errors(estimate, frames):
    return ((estimate.llr > 0) != frames.bits).float().mean((1, 2))


@pytest.mark.parametrize(("name", "snr_db"), GENERAL.items())
@pytest.mark.parametrize("told", [True, False])
@torch.no_grad()
def test_what_cannot_lock_is_flagged_and_erased_beside_frames_that_do(name, snr_db, told):
    link, receiver = at.load_link(name), at.load_receiver(name)
    frames, pilot = link.frames([0, 1], stream="validation"), link.pilot.sequence.flip(0)
    other = at.Link(
        link.waveform, link.channel, receiver.modulation, pilot_share=0.08, pilot_sequence=pilot
    )
    r, noise_var = frames.receive(snr_db)
    broken = [
        frames.air.noise * noise_var[:, None].sqrt(),
        other.frames([0, 1], stream="validation").receive(snr_db)[0],
        frames.observe(snr_db)[0],
        r.roll(40, 1),
    ]
    estimate = receiver(torch.cat([r, *broken]), noise_var[0].item() if told else None)
    assert estimate.failed.tolist() == [False] * 2 + [True] * 8
    assert not estimate.llr[2:].any() and estimate.llr[:2].abs().median() > 5


@pytest.mark.parametrize("snr_db", [-20, -8, 3])
@torch.no_grad()
def test_in_a_fade_the_taps_stay_bounded_and_the_llrs_claim_no_more_than_they_hold(snr_db):
    link, receiver = at.load_link("general-qpsk-joint"), at.load_receiver("general-qpsk-joint")
    frames = link.frames(range(6), stream="validation")
    faded = snr_db - 10 * frames.air.channel.column_energy.mean(1).log10()
    estimate = receiver(*frames.receive(faded))
    assert at.nmse(estimate.channel, frames).max() < (0.3 if snr_db > 0 else 2)
    assert snr_db < 0 or not estimate.failed.any()
    claimed = (-estimate.llr.abs()).sigmoid().mean()
    assert errors(estimate, frames).mean().item() == pytest.approx(claimed.item(), rel=0.2)


@torch.no_grad()
def test_large_llrs_claim_about_the_errors_that_they_have():
    """OFDM's errors are the least Gaussian. The rounds' own LLRs claim under a third of them."""
    link = at.Link(at.OFDM(), at.ChannelModel(fractional_delays=True), "16qam", pilot_share=0.1)
    frames = link.frames(range(16), stream="validation")
    llr = at.load_receiver("general-16qam-joint")(*frames.receive(20), link=link).llr
    large = llr.abs() > 5
    wrong, claimed = ((llr > 0) != frames.bits)[large].sum(), (-llr[large].abs()).sigmoid().sum()
    assert claimed / 2 < wrong < 2 * claimed


@pytest.mark.parametrize(
    ("waveform", "channel"),
    [
        (at.AFBM(), {"exact_delays": True, "timing_offset": -1.5, "carrier_offset_hz": 2500}),
        (at.AFBM(), {"profile": "tdl-a", "fractional_delays": True, "sinusoids": 20}),
        (at.OTFS(), {"fractional_delays": True}),
    ],
    ids=["offsets", "tdl-a", "otfs"],
)
@torch.no_grad()
def test_one_set_of_weights_decodes_other_links_without_a_warning(waveform, channel, recwarn):
    link = at.Link(waveform, at.ChannelModel(**channel), pilot_share=0.12)
    plan = {"snr_db": [22], "frames": 6, "baselines": [], "progress": False}
    (row,) = at.evaluate("general-qpsk-joint", link, estimate_noise=True, **plan).rows
    assert row["ber"] < 2e-3 and row["nmse"] < 0.01 and row["failed"] == 0
    assert not [one for one in recwarn if one.category is at.TrainingRangeWarning]


def test_a_sweeps_table_shows_the_flagged_frames_behind_its_ber():
    link = at.Link(at.AFDM(64), at.ChannelModel(max_delay=4), pilot_share=0.01)
    plan = {"snr_db": [20], "frames": 8, "baselines": [], "progress": False}
    results = at.evaluate({"mine": at.JointReceiver(2)}, link, **plan)
    (row,), (*_, table) = results.rows, str(results).partition("flagged as failed")
    assert row["failed"] > 0 and rate_text(row, "failed") in table and "2 rounds" in str(results)


@pytest.mark.parametrize("flags", [["--snr-db", 20], ["--estimate-noise"]])
def test_detect_decodes_a_frame_that_is_cut_late_and_counts_those_that_fail(afbm, flags):
    frames = at.load_link("general-qpsk-joint").frames(range(3), stream="validation")
    r = frames.receive(20)[0].roll(-1, 1)
    r[2] = r[2].roll(300)
    np.savez("r.npz", r=r)
    said = afbm("detect", "general-qpsk-joint", "r.npz", "--out", "out.npz", *flags)
    found = np.load("out.npz")
    assert "failed to lock in 1 of 3 frames" in said
    assert found["failed"].tolist() == [False, False, True] and not found["llr"][2].any()
    assert (found["bits"][:2] != frames.bits[:2].numpy()).mean() < 2e-3


@pytest.mark.parametrize("name", RENEWED)
def test_a_name_with_the_general_weights_keeps_its_link(name):
    own, former, general = map(at.load_receiver, (name, former_name(name), "general-joint"))
    assert all(map(torch.equal, own.parameters(), general.parameters()))
    assert (own.link.describe(), own.modulation) == (former.link.describe(), former.modulation)
    assert torch.equal(own.link.pilot.sequence, former.link.pilot.sequence)


@pytest.mark.parametrize(
    ("own", "sent"), [("16qam", "qpsk"), ("16qam", "64qam"), ("qpsk", "16qam"), ("qpsk", "64qam")]
)
@torch.no_grad()
def test_a_frame_of_another_modulation_is_flagged(own, sent):
    frames = at.Link(at.AFBM(), None, sent, pilot_share=0.08).frames(range(4))
    unfaded = 32 - 10 * frames.air.channel.column_energy.mean(1).log10()
    estimate = at.load_receiver(f"general-{own}-joint")(*frames.receive(unfaded))
    assert estimate.failed.all() and not estimate.llr.any()
