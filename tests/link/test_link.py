import numpy as np
import pytest
import reference
import torch
from helpers import assert_near, small_link

import afbm_torch as at

DOMAINS = ("filtered", "time", "affine")


def test_a_frame_depends_only_on_its_key():
    link = small_link()
    batch, alone = link.frames(range(5), seed=3), link.frames([3], seed=3)
    assert torch.equal(batch.bits[3], alone.bits[0])
    assert torch.equal(batch.paths.gains[3], alone.paths.gains[0])
    assert_near(batch.observe(10)[0][3], alone.observe(10)[0][0], 1e-6)
    keys = [
        (0, "train", 1),
        (0, "validation", 1),
        (0, "test", 1),
        (1, "test", 0),
        (2**32, "test", 1),
    ]
    assert (
        len({link.frames([i], seed=s, stream=t).paths.gains[0, 0].item() for s, t, i in keys}) == 5
    )
    other = at.Link(at.AFDM(64), link.channel).frames(range(5), seed=3)
    assert torch.equal(other.paths.gains, batch.paths.gains)


def test_imperfect_knowledge_changes_only_the_receivers_matrix():
    exact, rough = (small_link(domain="time", gain_error=e).frames(range(300)) for e in (0, 0.01))
    assert torch.equal(exact.signal, rough.signal)
    error = (rough.H.dense() - exact.H.dense()).abs().square().sum(1).mean()
    assert error.item() == pytest.approx(0.01, rel=0.12)
    model, rng = at.ChannelModel(doppler_error=0.05), np.random.default_rng(0)
    draws = [model.draw(rng, 2.0, False) for _ in range(500)]
    assert np.std([d.known_dopplers - d.dopplers for d in draws]) == pytest.approx(0.1, rel=0.06)


@pytest.mark.parametrize("domain", DOMAINS)
def test_frames_keep_the_waveform_that_made_them(domain):
    link = small_link(domain=domain)
    frames, expected = link.frames([0]), link.frames([0]).H.dense()
    link.waveform.taps.data[:30] = 0
    link.waveform.chirping.chirps.data += 0.01
    frames.H.dense().zero_()
    assert torch.equal(frames.H.dense(), expected)
    assert_near(frames.H.apply(link.constellation.map(frames.bits)), frames.signal, 2e-6)


def test_a_users_bits_go_through_the_true_channel():
    link = small_link(domain="time", gain_error=0.5)
    random = link.frames(range(2))
    frames = link.frames(range(2), bits=1.0 - random.bits)
    assert torch.equal(frames.bits, 1 - random.bits) and torch.equal(frames.noise, random.noise)
    S = reference.afbm(24, 48, 40, 3, "hermite")[0]
    sent = link.transmit(frames.bits)
    assert_near(sent, link.constellation.map(frames.bits).numpy() @ S.T, 1e-6)
    assert_near(frames.signal, link.propagation(sent, frames.paths), 1e-6)
    for bits, cause in [
        (random.bits[0], "must be"),
        (2 * random.bits, "0 and 1"),
        (random.bits[:1], "index"),
    ]:
        with pytest.raises(ValueError, match=cause):
            link.frames(range(2), bits=bits)
