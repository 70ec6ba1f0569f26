import math

import pytest
import torch
from helpers import assert_near, scene_link

import afbm_torch as at


@pytest.mark.parametrize(
    "waveform",
    [None, at.AFDM(96, max_doppler=0.5), at.OFDM(32, 4, 10)],
    ids=["afbm", "afdm", "ofdm"],
)
def test_against_finite_differences_of_the_channel(waveform):
    link, step, noise_var = scene_link(waveform=waveform), 1e-4, 0.03
    frames = link.frames(range(1))
    sent, (gains, delays, dopplers) = link.transmit(frames.bits).cdouble(), frames.paths

    def samples(unknowns):
        real, imaginary, *places = unknowns.reshape(4, 1, 3)
        return link.propagation(sent, at.Paths(torch.complex(real, imaginary), *places))[0]

    true = torch.cat([gains.real, gains.imag, delays, dopplers], 1)[0].double()
    steps = step * torch.eye(12, dtype=torch.float64)
    J = torch.stack([samples(true + one) - samples(true - one) for one in steps], 1) / (2 * step)
    expected = torch.linalg.inv(2 / noise_var * (J.mH @ J).real).diagonal().sqrt()
    least = at.cramer_rao(link, sent, frames.paths, noise_var)
    assert_near(least.delays[0], expected[6:9], 1e-3)
    assert_near(least.dopplers[0], expected[9:], 1e-3)


def test_the_closed_form_for_the_frequency_of_a_constant_envelope():
    """Rife and Boorstyn: var ω = 6σ²/(M·(M² − 1)), in radians a sample."""
    link, size = scene_link(waveform=at.OTFS(32, 8)), 256
    turns = torch.randint(4, (1, size), generator=torch.Generator().manual_seed(0))
    paths = at.Paths(torch.ones(1, 1) + 0j, torch.zeros(1, 1), torch.zeros(1, 1))
    expected = math.sqrt(6 * 0.1 / (size * (size**2 - 1))) * size / (2 * math.pi)
    least = at.cramer_rao(link, 1j**turns, paths, 0.1)
    assert least.dopplers.item() == pytest.approx(expected, rel=5e-3)


def test_its_gradient_by_the_sent_samples():
    link = scene_link(waveform=at.OTFS(16, 2))
    frames = link.frames(range(1))
    sent = link.transmit(frames.bits).cdouble().requires_grad_()
    bound = lambda s: at.cramer_rao(link, s, frames.paths, 0.1)  # noqa: E731
    assert torch.autograd.gradcheck(bound, sent, atol=1e-4, fast_mode=True)


def test_what_cannot_be_estimated_has_an_infinite_bound():
    link = scene_link()
    sent = link.transmit(link.frames(range(1)).bits)
    gains, delays = torch.tensor([[1, 0j], [1, 1]]), torch.full((2, 2), 2.5)
    least = at.cramer_rao(link, sent, at.Paths(gains, delays, 0 * delays), 0.1)
    assert least.delays.isinf().tolist() == [[False, True], [True, True]]
    alone = at.cramer_rao(
        link, sent, at.Paths(gains[:1, :1], delays[:1, :1], torch.zeros(1, 1)), 0.1
    )
    assert least.delays[0, 0] == pytest.approx(alone.delays.item())
