"""The wrapper through which evaluation and training see a detector."""

import pytest
import torch
from helpers import small_link

import afbm_torch as at
from afbm_torch.receivers.known_channel import as_receiver, unwrapped


def test_a_receiver_stays_as_it_is_and_a_detector_is_wrapped_once():
    joint, detector = at.JointReceiver(1), at.GaBP(3)
    wrapped = as_receiver(detector)
    assert as_receiver(joint) is unwrapped(joint) is joint
    assert as_receiver(wrapped) is wrapped and unwrapped(wrapped) is detector


@pytest.mark.parametrize("hook", ["before", "after", None])
def test_the_last_layer_is_what_a_call_gives_and_takes_one_pass(hook):
    class Counted(at.GaBP):
        def beliefs(self, problem):
            passes.append(problem)
            return super().beliefs(problem)

    link, detector, passes = small_link(), Counted(3), []
    if hook == "before":
        detector.register_forward_pre_hook(lambda _, inputs: (-inputs[0], *inputs[1:]))
    elif hook == "after":
        detector.register_forward_hook(lambda _, inputs, llr: -llr)
    frames = link.frames(range(2))
    estimates = as_receiver(detector).on_frames(link, frames, 10, every_round=True)
    assert (len(estimates), len(passes)) == (3, 1)
    y, noise_var = frames.observe(10)
    assert torch.equal(estimates[-1].llr, detector(y, frames.H, noise_var))
