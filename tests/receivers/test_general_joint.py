"""The shipped `general-joint`, on links that it was not trained on."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import assert_near
from torch.nn.functional import softplus

import afbm_torch as at
from afbm_torch.settings.config import read_config
from afbm_torch.storage.detector_file import read_detector_file
from afbm_torch.training.start import load_start

pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
SHORT = at.ChannelModel(paths=2, max_delay=3)


@pytest.fixture(scope="module")
def receiver():
    return at.load_receiver("general-joint").requires_grad_(False)


def test_it_has_the_settings_of_its_config(receiver):
    settings = read_config("general-joint")["detector"]
    assert (
        receiver.arguments().items() >= {k: settings[k] for k in settings.keys() - {"type"}}.items()
    )


def test_it_beats_its_untrained_twin_on_links_drawn_at_random(receiver):
    twin, entropies = at.JointReceiver(**receiver.arguments()).requires_grad_(False), []
    for index in range(6):
        link, snr_db, _ = at.random_link(index, seed=7, stream="validation")
        frames = link.frames(range(2), seed=index)
        llrs = torch.stack(
            [one(*frames.receive(snr_db), link=link).llr for one in (receiver, twin)]
        )
        entropies.append(softplus(llrs * (1 - 2.0 * frames.bits)).flatten(1).mean(1))
    trained, untrained = torch.stack(entropies).mean(0)
    assert trained < untrained


@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 12), ("16qam", 18), ("64qam", 24)])
def test_it_takes_the_modulation_and_the_code_from_the_link(receiver, modulation, snr_db):
    code = {"code_rate": 0.5, "decoder_iterations": 80}
    link = at.Link(
        at.AFDM(), at.ChannelModel(fractional_delays=True), modulation, pilot_share=0.12, **code
    )
    frames = link.frames(range(3))
    unfaded = snr_db - 10 * frames.air.channel.column_energy.mean(1).log10()
    estimate = receiver(*frames.receive(unfaded), link=link)
    decoded = link.code.decode(estimate.llr, estimate.spent, estimate.feedback)
    assert estimate.spent == 60 and torch.equal(decoded > 0, frames.information.bool())


@pytest.mark.parametrize(
    ("correlation", "powers_db", "snr_db"), [("high", [0, 0], 26), ("low", [0, -15], 22)]
)
def test_it_decodes_users_that_are_alike_or_unequal(receiver, correlation, powers_db, snr_db):
    channel = at.ChannelModel(paths=4, max_delay=8, fractional_delays=True, correlation=correlation)
    users = {"users": 2, "rx_antennas": 4, "user_powers_db": powers_db}
    link = at.Link(at.OTFS(16, 16), channel, pilot_share=0.16, **users)
    frames = link.frames(range(3))
    estimate = receiver(*frames.receive(snr_db), link=link)
    assert not estimate.failed.any() and ((estimate.llr > 0) != frames.bits).float().mean() < 5e-3


def test_an_easy_frame_takes_few_rounds(receiver):
    estimates = receiver.estimates(*receiver.link.frames(range(2)).receive(16))
    assert len({id(one.channel) for one in estimates}) <= 6 < receiver.rounds


def test_a_subclass_with_its_own_control_starts_from_it_and_learns_that_too(receiver):
    class Wary(at.JointReceiver):
        controls = at.JointReceiver.controls | {"caution": at.Constant(1.0)}

        def detector_noise(self, known, fit, noise, tap_error, control):
            return control.caution * super().detector_noise(known, fit, noise, tap_error, control)

    wary, link = Wary(**receiver.arguments()), at.Link(at.AFDM(128), SHORT, pilot_share=0.25)
    load_start(wary, read_detector_file("general-joint"))
    given = link.frames([0]).receive(8)
    llr = wary(*given, link=link).llr
    assert_near(llr, receiver(*given, link=link).llr, 1e-3)
    llr.tanh().sum().backward()
    assert wary.networks["added_controls"].second.grad.any()


def test_an_export_has_the_modulation_that_is_asked_for(afbm):
    afbm("export", "general-joint", "--modulation", "16qam", "--out", "r.json")
    contents = json.loads(Path("r.json").read_text())
    assert contents["modulation"] == "16qam" and len(contents["test_llr"][0]) == 4


def test_transmit_and_detect_take_the_short_flags_of_a_link(afbm):
    link = ["--waveform", "afdm", "--code-rate", 0.5]
    afbm(
        "transmit",
        "general-joint",
        *link,
        "--modulation",
        "16qam",
        "--frames",
        1,
        "--out",
        "a.sigmf-meta",
    )
    command = ["detect", "general-joint", "a.sigmf-meta", *link, "--out", "a.npz"]
    assert "Add --link.modulation 16qam" in afbm(*command, fails=True)
    assert "Did you mean --modulation?" in afbm(*command, "--modulaton", "16qam", fails=True)
    afbm(*command, "--modulation", "16qam")
    assert np.load("a.npz")["parity_ok"].all()
