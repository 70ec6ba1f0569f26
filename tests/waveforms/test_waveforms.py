import numpy as np
import pytest
import reference
import torch
from helpers import WAVEFORMS, Reversal, assert_near
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal.windows import tukey
from torch.func import functional_call

import afbm_torch as at
from afbm_torch.waveforms.metrics import random_symbols

# The check values hold to ±0.1 dB, and a 1 % quantile of a few thousand frames to ±0.05 dB.
PAPR_TOLERANCE = 0.15


@pytest.mark.parametrize(
    ("prototype", "size", "first", "second", "sir", "papr", "emission"),
    [
        ("hermite", 256, 0.56728 - 0.29841j, 0.06879 - 0.21852j, 29.50, 6.0, 0.4),
        ("hermite", 192, 0.62861 - 0.23813j, 0.26355 - 0.49833j, 20.34, 7.6, 62),
        ("phydyas", 256, 0.56290 - 0.29610j, 0.06825 - 0.21682j, 16.12, 6.1, 0.3),
        ("phydyas", 192, 0.62340 - 0.23616j, 0.26137 - 0.49421j, 14.68, 7.7, 118),
    ],
)
def test_check_values(prototype, size, first, second, sir, papr, emission):
    wave = at.AFBM(subcarriers=128, fft_size=256, chirp_size=size, symbols=8, prototype=prototype)
    S, centre = wave.matrix(torch.complex128), len(wave.taps) // 2
    assert S[centre, 0].item() == pytest.approx(first, abs=1e-5)
    assert S[centre + 5, 3].item() == pytest.approx(second, abs=1e-5)
    assert at.sir_db(wave).item() == pytest.approx(sir, abs=0.005)
    assert at.papr_db(wave, 4000).quantile(0.99).item() == pytest.approx(papr, abs=PAPR_TOLERANCE)
    assert -at.emission_db(wave, 112 / 256).item() == pytest.approx(
        emission, abs=0.5 if emission > 1 else 0.05
    )


def test_afdm_check_values():
    assert at.papr_db(at.AFDM(size=512), 8000).quantile(0.99).item() == pytest.approx(
        10.4, abs=PAPR_TOLERANCE
    )
    assert_near(at.AFDM(30).matrix(torch.complex128), reference.daft(30).conj().T, 1e-12)


@given(
    st.integers(1, 4),
    st.integers(1, 4),
    st.integers(0, 3),
    st.integers(1, 4),
    st.sampled_from(["hermite", "phydyas"]),
)
def test_afbm_equals_the_dense_model(quarter, excess, spare, K, name):
    L = 4 * quarter
    P = L + 2 * excess
    N = -(-P // 4) * 4 + 4 * spare
    assert_near(
        at.AFBM(L, N, P, K, name).matrix(torch.complex128),
        reference.afbm(L, N, P, K, name)[0],
        1e-11,
    )


@pytest.mark.parametrize("wave", WAVEFORMS, ids=lambda wave: wave.label)
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex64, 1e-5), (torch.complex128, 1e-12)]
)
def test_identities(wave, dtype, tolerance):
    S = wave.matrix(dtype)
    assert S.dtype == dtype
    assert_near(S.norm(dim=0), torch.ones(wave.size), tolerance)
    assert_near(wave.adjoint(torch.eye(wave.samples, dtype=dtype)), S.conj(), tolerance)
    blocks = torch.eye(wave.size, dtype=dtype).unflatten(1, (wave.window().count, -1))
    assert_near(wave.window().overlap_add(blocks @ wave.basis(dtype).T), S.T, tolerance)


def test_gradients_reach_symbols_taps_chirps_gains_and_dopplers():
    wave, generator = at.AFBM(4, 8, 6, 2), torch.Generator().manual_seed(0)

    class Chain(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.channel = at.DoublyDispersiveChannel(wave)

        def forward(self, x, gains, dopplers):
            paths = at.Paths(gains, torch.tensor([[0, 2]]), dopplers)
            return wave.adjoint(self.channel(wave(x), paths))

    chain = Chain()
    names = [name for name, _ in chain.named_parameters()]
    signals = [torch.randn(1, n, dtype=torch.complex128, generator=generator) for n in (4, 2)]
    inputs = [*signals, torch.tensor([[0.3, -1.2]], dtype=torch.float64), *chain.parameters()]
    inputs = [value.detach().clone().requires_grad_() for value in inputs]

    def received(*values):
        return functional_call(chain, dict(zip(names, values[3:], strict=True)), values[:3])

    assert torch.autograd.gradcheck(received, inputs, eps=1e-7)
    assert all(g.abs().min() > 0 for g in torch.autograd.grad(received(*inputs).real.sum(), inputs))


def test_changed_taps_are_not_served_from_the_cache():
    wave, other = at.AFBM(16, 32, 24, 2), at.AFBM(16, 32, 24, 2, np.hanning(48))
    wave.matrix()
    wave.taps.data.copy_(other.taps)
    assert_near(wave.to(torch.float64).matrix(), other.matrix(), 1e-6)


def test_taper_is_tukey_and_lowers_the_emission():
    plain, tapered = at.AFBM(chirp_size=192), at.AFBM(chirp_size=192, taper=0.2)
    expected = plain.taps.numpy() * tukey(384, 0.2, sym=False)
    assert_near(tapered.taps, expected * np.sqrt(128 / np.sum(expected**2)), 1e-12)
    assert at.emission_db(tapered, 112 / 256).item() == pytest.approx(-93, abs=0.5)


def test_ambiguity_equals_its_definition_in_closed_form():
    # Constant-modulus samples: the zero-delay cut is the Dirichlet kernel.
    dopplers = torch.tensor([0, 0.5, 1.5])
    cuts = at.ambiguity_db(Reversal(64), torch.tensor([0, 16]), dopplers, frames=3000)
    kernel = torch.sinc(dopplers) / torch.sinc(dopplers / 64)
    assert_near(cuts[0], 20 * kernel.abs().log10(), 1e-5)
    assert cuts[1, 0].item() == pytest.approx(10 * np.log10(48 / 64**2), abs=0.3)


def test_oversampling_keeps_the_spectrum_inside_the_band():
    wave = at.AFBM(32, 64, 48, 2, "phydyas")
    (coarse_f, coarse), (fine_f, fine) = at.spectrum_db(wave), at.spectrum_db(wave, 4)
    assert_near(
        10 ** (fine[fine_f.abs() < 0.45] / 20), 10 ** (coarse[coarse_f.abs() < 0.45] / 20), 1e-5
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"subcarriers": 126}, "multiple of 4"),
        ({"chirp_size": 128}, "subcarriers < chirp_size"),
        ({"chirp_size": 258}, "chirp_size <= fft_size"),
        ({"chirp_size": 191}, "even"),
        ({"fft_size": 258}, "multiple of 4"),
        ({"symbols": 0}, "symbols"),
        ({"symbols": 10**12}, "GB"),
        ({"c1": float("nan")}, "c1"),
        ({"prototype": "hermit"}, "'hermite'"),
        ({"prototype": np.ones(383)}, "even number"),
    ],
)
def test_impossible_sizes_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        at.AFBM(**arguments)


def test_the_ambiguity_at_a_fractional_delay_is_that_of_the_band_limited_signal():
    waveform, delays, index = at.AFDM(30), [-2.5, 0.3, 4.0, 45.0], np.arange(30)
    signal = waveform(random_symbols(waveform, 3, 0, "qpsk")).numpy() / 30**0.5
    tone = np.exp(-2j * np.pi * 0.7 * index / 30)
    shifted = (signal @ np.sinc(index - d - index[:, None]) for d in delays)
    expected = [np.mean(abs((signal * one.conj()) @ tone) ** 2) for one in shifted]
    found = at.ambiguity_db(waveform, torch.tensor(delays).double(), [0.7], frames=3)
    assert_near(10 ** (found[:, 0] / 10), expected, 1e-6)
