import pytest

import afbm_torch as at


def test_strong_edges_are_announced_or_refused(afbm):
    short = ["--frames", 1, "--snr", 14, "--baselines", "--out", "sweep"]
    assert "on 0 strong edges" in afbm("evaluate", "hermite-qpsk", "--strong-edges", 0, *short)
    for detector in (at.LMMSE(), at.EP(), at.UnfoldedEP()):
        with pytest.raises(ValueError, match="no effect"):
            detector.strong_edges = 16


def test_an_option_without_effect_cannot_be_set_on_a_receiver_or_a_subclass():
    class Mine(at.UnfoldedEP):
        pass

    receiver = at.JointReceiver(2)
    for target, name in (
        *((receiver, name) for name in ("strong_edges", "steps", "layers", "feedback")),
        (Mine(), "strong_edges"),
        (at.UnfoldedGaBP(), "iterations"),
    ):
        with pytest.raises(at.InputError, match="no effect"):
            setattr(target, name, 4)
