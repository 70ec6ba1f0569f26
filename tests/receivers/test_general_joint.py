"""The shipped `general-joint`, on links that it was not trained on."""

import pytest
import torch
from torch.nn.functional import softplus

import afbm_torch as at
from afbm_torch.settings.config import read_config

pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
FADING = {"fractional_delays": True, "sinusoids": 8, "max_doppler": 1}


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
        at.AFDM(), at.ChannelModel("tdl-a", **FADING), modulation, pilot_share=0.12, **code
    )
    frames = link.frames(range(3))
    estimate = receiver(*frames.receive(snr_db), link=link)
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
