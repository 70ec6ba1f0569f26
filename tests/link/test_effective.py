import pytest
import reference
import torch
from helpers import WAVEFORMS, assert_near, small_link

import afbm_torch as at
from afbm_torch.link.effective import EffectiveChannel
from afbm_torch.operators.block_cholesky import multiply

DOMAINS = ("filtered", "time", "affine")


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("prototype", ["hermite", "phydyas"])
def test_effective_channel_equals_the_dense_model(domain, prototype):
    link = small_link(domain=domain, prototype=prototype)
    frames = link.frames([4], dtype=torch.complex128)
    S, G = reference.afbm(24, 48, 40, 3, prototype)
    A = reference.channel(len(S), 7 / 80, *(field[0].numpy() for field in frames.paths)) @ S
    expected = {"filtered": G.T @ A, "time": A, "affine": S.conj().T @ A}[domain]
    assert_near(frames.H.dense()[0], expected, 1e-10)
    assert_near(
        frames.signal[0],
        expected @ link.constellation.map(frames.bits[0], torch.complex128).numpy(),
        1e-10,
    )


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("wave", WAVEFORMS, ids=lambda wave: wave.label)
@pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
def test_every_fast_path_equals_the_dense_matrix(wave, domain):
    frames = at.Link(wave, at.ChannelModel(max_delay=4), domain=domain).frames(range(3))
    H, (y, noise_var) = frames.H, frames.observe(8)
    dense, x = H.dense(), H.adjoint(y)
    normal = (dense.mH @ dense @ x[..., None])[..., 0]
    assert_near(x, (dense.mH @ y[..., None])[..., 0], 1e-5)
    assert_near(H.normal(x), normal, 1e-5)
    assert_near(multiply(H.gram, x), normal, 1e-5)
    assert_near(H.column_energy, dense.abs().square().sum(1), 1e-5)
    frozen_ep = at.UnfoldedEP(3, 5).requires_grad_(False)  # Solves in the kernel.
    for detector in (at.GaBP(4), at.LMMSE(), at.EP(3), at.UnfoldedEP(3, 3), frozen_ep):
        assert_near(detector(y, H, noise_var), detector(y.cdouble(), dense, noise_var), 1e-3)


def test_long_frames_use_the_band_and_never_a_dense_matrix(monkeypatch):
    frames = small_link(domain="time", symbols=12).frames(range(2))
    y, noise_var = frames.observe(12)
    expected = at.LMMSE()(
        y.cdouble(), small_link(domain="time", symbols=12).frames(range(2)).H.dense(), noise_var
    )
    monkeypatch.delattr(EffectiveChannel, "_column_blocks")
    assert len(frames.H.gram) <= 12 * 4
    assert_near(at.LMMSE()(y, frames.H, noise_var), expected, 1e-4)
    for detector in (at.UnfoldedGaBP(frame_adaptive=True), at.UnfoldedEP()):
        llr = detector(y, frames.H, noise_var)
        llr.sum().backward()
        assert ((llr > 0) != frames.bits).float().mean() < 0.1


def test_prefix_phase_check_value():
    wave = at.AFBM(chirp_size=192)
    paths = at.Paths(torch.ones(1, 1), torch.tensor([[2]]), torch.zeros(1, 1))
    received = at.DoublyDispersiveChannel(wave)(torch.ones(1, 1280, dtype=torch.complex64), paths)
    assert received[0, 0].item() == pytest.approx(-0.5 - 0.866j, abs=1e-4)
    assert received[0, 2].item() == 1


def test_ofdm_equals_a_channel_on_explicit_prefixes():
    wave = at.OFDM(8, 3, 4)
    signal = wave(torch.arange(24.0).cdouble())
    blocks = signal.reshape(3, 8)
    sent = torch.cat([blocks[:, -4:], blocks], 1).flatten()
    received = sent.roll(3) * torch.exp(
        -2j * torch.pi * 0.7 * (torch.arange(36.0).double() - 4) / 24
    )
    paths = at.Paths(
        torch.ones(1, 1), torch.tensor([[3]]), torch.tensor([[0.7]], dtype=torch.float64)
    )
    assert_near(
        at.DoublyDispersiveChannel(wave)(signal[None], paths)[0],
        received.reshape(3, 12)[:, 4:].flatten(),
        1e-12,
    )
    with pytest.raises(ValueError, match="lengthen the symbols"):
        at.Link(wave, at.ChannelModel(max_delay=8))


def test_unfolded_ep_has_the_same_gradients_through_a_link_and_a_tensor():
    frames = small_link("16qam").frames(range(2))
    y, noise_var = frames.observe(15)
    detector = at.UnfoldedEP(3, 3, "16qam")
    linked, plain = (
        torch.cat(
            torch.autograd.grad(detector(y, H, noise_var).tanh().sum(), list(detector.parameters()))
        )
        for H in (frames.H, frames.H.dense())
    )
    assert_near(linked, plain, 1e-3)


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize(
    "wave", [*WAVEFORMS, at.AFBM(8, 16, 12, 14), at.AFBM(8, 16, 12, 1)], ids=lambda wave: wave.label
)
@pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
def test_column_energies_off_the_kernels(wave, domain):
    longest = wave.prefix().length or 19
    link = at.Link(wave, at.ChannelModel(paths=4, max_delay=longest), domain=domain)
    H = link.frames(range(6), dtype=torch.complex128).H
    assert_near(H.column_energy, H.dense().abs().square().sum(1), 1e-10)


@pytest.mark.parametrize("link", [small_link(), small_link(domain="time"), at.Link(at.AFDM(128))])
def test_unfolded_ep_builds_no_column_off_the_kernels(link, monkeypatch):
    frames = link.frames(range(2), dtype=torch.complex128)
    y, noise_var = frames.observe(12)
    expected = at.UnfoldedEP(2, 2)(y, frames.H.dense(), noise_var)
    monkeypatch.delattr(EffectiveChannel, "_column_blocks")
    H = link.effective_channel(frames.paths)
    assert_near(at.UnfoldedEP(2, 2)(y, H, noise_var), expected, 1e-9)


@pytest.mark.parametrize("detector", [at.LMMSE(), at.GaBP(2), at.UnfoldedEP(2, 2)])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_use_without_gradients_leaves_the_next_gradient_right(detector, mode):
    link, gradients = small_link(domain="time"), []
    link.waveform.requires_grad_()
    for peek in (False, True):
        frames = link.frames(range(2))
        y, noise_var = frames.observe(8)
        if peek:
            with mode():
                detector(y, frames.H, noise_var), frames.H.dense(), frames.H.gram
        loss = detector(y, frames.H, noise_var).tanh().square().sum()
        gradients += torch.autograd.grad(loss, link.waveform.taps)
    assert_near(*gradients, 1e-6)


def test_the_filters_gradient_through_an_operator_is_that_through_its_matrix():
    link, gradients = small_link(prototype="phydyas"), []
    link.waveform.requires_grad_()
    for dense in (False, True):
        frames = link.frames(range(2), dtype=torch.complex128)
        y, noise_var = frames.observe(8)
        llr = at.UnfoldedEP(2, 2)(y, frames.H.dense() if dense else frames.H, noise_var)
        gradients += torch.autograd.grad(llr.tanh().square().sum(), link.waveform.taps)
    assert_near(*gradients, 1e-8)
