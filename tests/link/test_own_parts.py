"""A user's own waveform or channel model gives the figures that one of ours would."""

import numpy as np
import pytest
import torch

import afbm_torch as at


class Wrapped(at.Waveform):
    def __init__(self, inner):
        super().__init__(inner.size, inner.samples)
        self.inner = inner

    def forward(self, x):
        return self.inner(x)


@pytest.mark.parametrize(
    "inner", [at.DFTsOFDM(64, 1, 16, 128), at.DFTsOFDM(48, 2, 16, 64), at.AFDM(64)]
)
def test_a_waveform_that_states_no_bandwidth_has_it_measured(inner):
    assert Wrapped(inner).bandwidth == pytest.approx(inner.bandwidth, rel=0.03)


def link_that(change, pilot_share=0.0, **options):
    class Mine(at.ChannelModel):
        def draw(self, *inputs):
            drawn = super().draw(*inputs)
            return drawn._replace(**change(drawn))

    return at.Link(at.AFDM(256), Mine(**{"max_delay": 4} | options), pilot_share=pilot_share)


@pytest.mark.parametrize(
    ("change", "is_exact"),
    [
        (lambda drawn: {"gains": 1j * drawn.gains, "dopplers": -drawn.dopplers}, True),
        (lambda drawn: {"gains": 1j * drawn.gains, "known_gains": 1j * drawn.known_gains}, True),
        (lambda drawn: {"known_gains": drawn.known_gains + 0.1}, False),
        (lambda drawn: {"known_gains": np.negative(drawn.gains, out=drawn.known_gains)}, False),
        (lambda drawn: {"known_dopplers": 0 * drawn.dopplers}, False),
    ],
)
def test_a_detector_is_told_the_truth_unless_the_known_values_are_changed(change, is_exact):
    link = link_that(change)
    frames = link.frames(range(2))
    assert torch.equal(frames.H.dense(), link.effective_channel(frames.paths).dense()) == is_exact
    assert "Mine channel" in link.describe()


def test_paths_beyond_the_stated_ranges_are_refused():
    def late(drawn):
        return {"delays": drawn.delays + 5}

    def fast(drawn):
        return {"dopplers": drawn.dopplers + 5}

    with pytest.raises(at.InputError, match="larger max_delay"):
        link_that(late).frames([0])
    with pytest.raises(at.InputError, match="larger max_doppler"):
        link_that(fast, pilot_share=0.1).frames([0])
    assert link_that(fast).frames([0]).paths.dopplers.min() > 2
