import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import afbm_torch as at
from afbm_torch.experiments.streams.errors import ErrorCount
from afbm_torch.experiments.streams.payload import Payload
from afbm_torch.experiments.streams.slots import UNKNOWN, Slots

PERIOD, SHORTEST, JITTER = 1310.2, 1280, 18


def placed(kinds, numbers, times):
    """`times` are in periods."""
    slots = Slots(np.array(kinds), SHORTEST, JITTER)
    return slots.placed(np.array(numbers), PERIOD * np.array(times))


@pytest.mark.parametrize(
    ("loop", "numbers", "times", "missing", "breaks"),
    [
        pytest.param(5, [3, 4, 0, 3], [3, 4, 5, 8], 2, 0, id="a fade"),
        pytest.param(2, [0, 1, 0, 1, 0, 1], [0, 1, 2, 3, 8, 9], 4, 0, id="over whole loops"),
        pytest.param(1, [0, 0, 0, 0], [0, 1, 2, 4], 1, 0, id="a loop of one"),
        pytest.param(9, [1, UNKNOWN, 4], [1, 3, 4], 1, 0, id="a failed one is not missing"),
        pytest.param(200, [5, 6, 6, 7], [0, 1, 2.56, 3.56], 0, 1, id="a repeated buffer"),
        pytest.param(200, [90, 91, 2, 3], [0, 1, 2, 3], 0, 1, id="stale samples"),
        pytest.param(200, [0, 1, 50, 51], [0, 1, 2.3, 3.3], 0, 1, id="dropped samples"),
        pytest.param(3, [1, 2, 0, 1], [0, 1, 31.4, 32.4], 0, 1, id="a pause"),
        pytest.param(3, [1, 2, 0, 1], [0, 1, 12, 13], 0, 1, id="a pause of whole periods"),
        pytest.param(9, [1, 2, 0, 1], [0, 1, 50.5, 51.5], 0, 1, id="a restart"),
        pytest.param(9, [5, 0], [0, 50.5], 0, 1, id="a restart and nothing else"),
        pytest.param(9, [0, 1, 4, 5], [0, 1, 20.5, 21.5], 2, 1, id="a fade in a pause"),
    ],
)
def test_frames_are_missing_only_as_far_as_the_time_shows(loop, numbers, times, missing, breaks):
    placement = placed(range(loop), numbers, times)
    assert (placement.missing, placement.breaks) == (missing, breaks)


@given(
    st.lists(st.integers(0, 3), min_size=1, max_size=12),
    st.integers(0, 11),
    st.lists(st.integers(1, 9), min_size=1, max_size=8),
)
def test_an_unbroken_train_gives_its_losses_even_if_sent_frames_are_alike(kinds, first, steps):
    slots = first + np.cumsum([0] + [1] * 40 + steps)
    numbers, last = [], -1
    for slot in slots:  # As `ErrorCount` takes them: the next in turn with those bits.
        turns = (np.arange(len(kinds)) + last + 1) % len(kinds)
        last = next(one for one in turns if kinds[one] == kinds[slot % len(kinds)])
        numbers.append(last)
    strays = np.random.default_rng(first).uniform(0, JITTER / 2, len(slots)) / PERIOD
    placement = placed(kinds, numbers, slots + strays)
    assert (placement.missing, placement.breaks) == (sum(steps) - len(steps), 0)


def test_each_users_errors_are_counted_in_the_frames_that_were_decoded():
    link = at.Link(at.AFDM(128), users=2, rx_antennas=2)
    payload = Payload.seeded(link, 6, seed=0)
    llr, count = 2.0 * payload.bits(0, 6).numpy() - 1, ErrorCount(link, payload)
    llr[0, 0] *= -1
    llr[1, 128:] = 0  # The second user fails.
    llr[2] = 0
    llr[3, ::2] *= -1  # It locks, and is wrong. Only its slot tells what was sent.
    foreign = torch.randn(256, 2, generator=torch.Generator().manual_seed(0)).numpy()
    frames = [(0, llr[0]), (1, llr[1]), (2, llr[2]), (3, llr[3]), (5, llr[5]), (7.5, foreign)]
    numbers = [count.add(PERIOD * time, one) for time, one in frames]
    assert numbers == [0, 1, UNKNOWN, UNKNOWN, 5, UNKNOWN]
    errors, nan = count.counted(SHORTEST, JITTER), np.nan
    expected = [[2 / 256, 0], [0, nan], [nan, nan], [0.5, 0.5], [0, 0], [nan, nan]]
    np.testing.assert_array_equal(errors.rates, expected)
    assert (errors.failed, errors.missing, errors.foreign, errors.breaks) == (2, 1, 1, 0)
