"""What a call of the joint receiver asks of a GPU, counted on the stand-in."""

import elsewhere
import pytest
import torch
from helpers import antenna_link, assert_near, pilot_link

import afbm_torch as at

pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")


@torch.no_grad()
def counted(receiver, link, frames=1, is_told=True):
    """A call on a link that has been used before."""
    with elsewhere.StandIn():
        receiver, link = elsewhere.moved(receiver), elsewhere.moved(link)
        r, noise_var = link.frames(range(frames)).receive(14)
        given = r, noise_var if is_told else None
        receiver(*given, link=link)
    with elsewhere.Counting() as count:
        receiver(*given, link=link)
    return count


@pytest.mark.slow
def test_the_general_receiver_takes_few_operations_and_waits():
    receiver = at.load_receiver("general-qpsk-joint")
    count = counted(receiver, receiver.link)
    assert count.operations.total() <= 25_000 and count.waits.total() <= 4
    assert count.linalg.total() == 10 * receiver.rounds


@pytest.mark.parametrize(
    "make_link",
    [
        lambda: pilot_link(exact_delays=True),
        lambda: antenna_link(modulation="qpsk", pilot_share=0.3),
    ],
    ids=["tails", "antennas"],
)
def test_no_round_waits_and_no_count_grows_with_the_batch(make_link):
    one_round, two_rounds, more_frames = (
        counted(at.JointReceiver(rounds, layers=1, slots=2), make_link(), frames, is_told=False)
        for rounds, frames in ((1, 2), (2, 2), (2, 3))
    )
    assert one_round.waits == two_rounds.waits and two_rounds.waits.total() <= 4
    assert two_rounds.operations == more_frames.operations


@torch.no_grad()
def test_what_is_kept_of_a_link_follows_a_change_of_its_pilot():
    link, receiver = pilot_link(), at.JointReceiver(2, layers=1)
    receiver(*link.frames([0]).receive(14), link=link)
    link.pilot.pairs.data.mul_(-1)
    fresh = at.Link(link.waveform, link.channel, **link.pilot.arguments())
    given = link.frames([0]).receive(14)
    assert_near(receiver(*given, link=link).llr, receiver(*given, link=fresh).llr, 1e-5)


def test_stopping_early_waits_at_most_once_a_round():
    link = pilot_link()
    always, early = (
        counted(at.JointReceiver(5, layers=1, slots=2, tolerance=one), link, 2) for one in (0, 1e-9)
    )
    assert early.waits.total() == always.waits.total() + 3
