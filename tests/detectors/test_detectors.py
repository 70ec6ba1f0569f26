import numpy as np
import pytest
import reference
import torch
from helpers import ALL_OPTIONS, MODULATIONS, assert_near, perturbed, random_problem, small_link
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfc

import afbm_torch as at
from afbm_torch.modulation import constellation

DETECTORS = {
    "lmmse": lambda modulation: at.LMMSE(modulation),
    "ep": lambda modulation: at.EP(4, modulation=modulation),
    "oamp": lambda modulation: at.OAMP(4, modulation=modulation),
    "mrc": lambda modulation: at.MRC(20, 0.2, modulation),
    "oamp-net": lambda modulation: at.OAMPNet(4, modulation),
    "gabp": lambda modulation: at.GaBP(10, modulation=modulation),
    "gabp-torch": lambda modulation: at.GaBP(10, modulation=modulation, backend="torch"),
    "unfolded-gabp": lambda modulation: perturbed(
        at.UnfoldedGaBP(5, 0.5, modulation, **ALL_OPTIONS)
    ),
    "unfolded-ep": lambda modulation: perturbed(at.UnfoldedEP(4, 4, modulation, group_size=8)),
    "gabp-strong": lambda modulation: at.GaBP(10, modulation=modulation, strong_edges=3),
    "guarded-ep": lambda modulation: perturbed(
        at.UnfoldedEP(4, 4, modulation, group_size=8, safeguards=True, exact_up_to=16)
    ),
}
every_detector = pytest.mark.parametrize("make", DETECTORS.values(), ids=DETECTORS)
every_modulation = pytest.mark.parametrize("modulation", MODULATIONS)


@every_modulation
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex64, 2e-5), (torch.complex128, 1e-7)]
)
def test_detectors_equal_the_literal_equations(modulation, dtype, tolerance):
    noise = 2.0 / 2 ** constellation(modulation).bits
    y, H, _ = random_problem(1, 12, 7, modulation, noise, dtype)
    problem = (y[0].cdouble().numpy(), H[0].cdouble().numpy(), noise)
    unfolded = perturbed(at.UnfoldedGaBP(4, modulation=modulation))
    schedule = {name: values.tolist() for name, values in unfolded.schedule().items()}
    for detector, expected, slack in [
        (at.LMMSE(modulation), reference.lmmse(*problem, modulation), 1),
        (at.GaBP(4, 0.3, modulation), reference.gabp(*problem, [0.3] * 3, [1] * 4, modulation), 1),
        (
            unfolded,
            reference.gabp(*problem, schedule["mean_damping"], schedule["alpha"], modulation),
            5,
        ),
        (at.EP(3, 0.4, modulation), reference.ep(*problem, 3, 0.4, modulation), 100),
        (at.OAMP(3, 0.4, modulation), reference.oamp(*problem, 3, 0.4, modulation), 100),
        (at.MRC(3, 0.4, modulation), reference.mrc(*problem, 3, 0.4, modulation), 5),
    ]:
        assert_near(detector(y, H, noise)[0], expected, tolerance * slack)


@every_modulation
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex64, 1e-4), (torch.complex128, 1e-6)]
)
def test_learned_detectors_equal_the_literal_equations(modulation, dtype, tolerance):
    noise = 4.0 / 2 ** constellation(modulation).bits
    y, H, _ = random_problem(1, 14, 11, modulation, noise / 4, dtype)
    problem = (2 * y[0].cdouble().numpy(), 2 * H[0].cdouble().numpy(), noise)
    gabp = perturbed(at.UnfoldedGaBP(4, 0.6, modulation, **ALL_OPTIONS))
    weights = {name: values.detach().double().numpy() for name, values in gabp.weights.items()}
    expected = reference.adaptive_gabp(*problem, weights, 0.6, modulation)
    assert_near(gabp(2 * y, 2 * H, noise)[0], expected, tolerance)
    ep = perturbed(at.UnfoldedEP(4, 3, modulation, group_size=4))
    schedule = {name: values.tolist() for name, values in ep.schedule().items()}
    expected = reference.unfolded_ep(*problem, schedule, 3, 4, modulation)
    assert_near(ep(2 * y, 2 * H, noise)[0], expected, tolerance)


@every_modulation
@pytest.mark.parametrize(("safeguards", "exact"), [(True, False), (True, True), (False, True)])
@pytest.mark.parametrize("noise", [0.1, 0.002])
def test_the_safeguards_of_ep_equal_the_literal_equations(modulation, safeguards, exact, noise):
    y, H, _ = random_problem(1, 12, 11, modulation, 2 * noise, torch.complex128)
    options = {"group_size": 4, "safeguards": safeguards, "exact_up_to": 10 + exact}
    ep = perturbed(at.UnfoldedEP(4, 3, modulation, **options))
    schedule = {name: values.tolist() for name, values in ep.schedule().items()}
    problem = y[0].numpy(), H[0].numpy(), noise
    expected = reference.unfolded_ep(*problem, schedule, 3, 4, modulation, exact)
    assert_near(ep(y, H, noise)[0], expected, 1e-6)


def test_a_noise_floor_is_the_least_noise_that_is_assumed():
    y, H, _ = random_problem(2, 30, 20, "16qam")
    floored, plain = (
        perturbed(at.UnfoldedGaBP(3, 0.5, "16qam", **ALL_OPTIONS, noise_floor=x)) for x in (0.02, 0)
    )
    floor = 0.02 * H.abs().square().sum(1).mean(1)
    assert_near(floored(y, H, 1e-6), plain(y, H, floor), 1e-5)
    assert torch.equal(floored(y, H, 0.1), plain(y, H, 0.1))


@pytest.mark.parametrize("options", [{}, ALL_OPTIONS])
def test_untrained_unfolded_gabp_is_the_classic_one(options):
    y, H, _ = random_problem(2, 30, 20)
    assert_near(at.UnfoldedGaBP(layers=5, **options)(y, H, 0.1), at.GaBP(5, 0.5)(y, H, 0.1), 1e-6)


def test_every_weight_has_an_effect():
    y, H, _ = random_problem(4, 24, 20, "16qam", 0.05)
    assert sum(p.numel() for p in at.UnfoldedGaBP(layers=5).parameters()) == 4 + 5
    for detector in (at.UnfoldedGaBP(3, 0.5, "16qam", **ALL_OPTIONS), at.UnfoldedEP(4, 2, "16qam")):
        detector(y, H, 0.05).square().sum().backward()
        assert all((p.grad.abs() > 0).all() for p in detector.parameters())


@every_modulation
@pytest.mark.parametrize("source", ["link", "tensor"])
def test_back_ends_agree_in_values_and_gradients(modulation, source):
    frames = small_link(modulation).frames(range(3))
    y, noise_var = frames.observe(torch.tensor([5.0, 12, 18]))
    outcomes = []
    for backend, observed in (("fused", y), ("torch", y.cdouble())):
        detector = perturbed(at.UnfoldedGaBP(4, 0.6, modulation, backend=backend, **ALL_OPTIONS))
        H = frames.H if (source, backend) == ("link", "fused") else frames.H.dense()
        llr = detector.layer_llrs(observed, H, noise_var)
        torch.nn.functional.softplus(llr * (1 - 2.0 * frames.bits)).mean().backward()
        outcomes.append([llr, *(p.grad for p in detector.parameters())])
    for fused, plain in zip(*outcomes, strict=True):
        assert_near(fused, plain, 1e-4)


@given(st.integers(1, 20), st.integers(1, 40), st.floats(0, 0.9), st.sampled_from(MODULATIONS))
def test_back_ends_agree_on_any_shape_and_sparsity(n, m, sparsity, modulation):
    y, H, _ = random_problem(2, n, m, modulation)
    H = H * (torch.rand(H.shape, generator=torch.Generator().manual_seed(n)) > sparsity)
    fused, plain = (at.GaBP(3, 0.7, modulation, backend=b)(y, H, 0.1) for b in ("fused", "torch"))
    assert_near(fused, plain, 1e-4)


@pytest.mark.parametrize("openmp", [True, False])
def test_thread_count_changes_nothing(openmp, monkeypatch):
    if not openmp:
        monkeypatch.setattr("afbm_torch.threads._openmp_team", lambda: None)
    y, H, _ = random_problem(7, 40, 33)
    threads, outputs = torch.get_num_threads(), []
    for count in (1, 3):
        torch.set_num_threads(count)
        outputs.append(at.GaBP(5)(y, H, 0.1))
    torch.set_num_threads(threads)
    assert torch.equal(*outputs)


@every_detector
def test_gradients_reach_y_h_and_the_noise(make):
    y, H, _ = random_problem(1, 6, 4, "16qam", dtype=torch.complex128)
    inputs = [x.requires_grad_() for x in (y, H, torch.tensor([0.4], dtype=torch.float64))]
    assert torch.autograd.gradcheck(make("16qam"), inputs, fast_mode=True, atol=1e-4)


@every_detector
@every_modulation
@pytest.mark.parametrize("shape", [(24, 16), (8, 20), (1, 1)])
def test_llrs_stay_finite(make, modulation, shape):
    detector = make(modulation)
    for noise_var in (1e3, 1e-4, 1e-7, 1e-10, 0.0):
        y, H, _ = random_problem(4, *shape, modulation, noise_var)
        H[1, 0], H[2, :, 0], H[3] = 0, 0, 0
        llr = detector(y, H, noise_var)
        assert llr.isfinite().all()
        assert llr[2, 0].abs().max() < 1e-3
        assert llr[3].abs().max() < 1e-3


@every_detector
@every_modulation
def test_a_clean_channel_gives_no_errors(make, modulation):
    y, H, bits = random_problem(2, 200, 8, modulation, 0.0)
    assert torch.equal(make(modulation)(y, H, 0.0) > 0, bits.bool())
    identity = torch.eye(8, dtype=torch.complex64).expand(2, 8, 8)
    assert torch.equal(
        make(modulation)(constellation(modulation).map(bits), identity, 0) > 0, bits.bool()
    )


@every_detector
@pytest.mark.parametrize(
    ("scale", "dtype"),
    [(scale, torch.complex64) for scale in (1e-30, 1e-19, 1e-6, 1e6, 1e25)]
    + [(scale, torch.complex128) for scale in (1e-150, 1e-19, 1e150)],
)
def test_scale_changes_nothing(make, scale, dtype):
    y, H, _ = random_problem(3, 48, 24, "16qam", 0.03, dtype)
    detector = make("16qam")
    assert_near(detector(y * scale, H * scale, 0.03 * scale**2), detector(y, H, 0.03), 1e-4)


@every_detector
def test_views_real_input_and_empty_batches(make):
    y, H, _ = random_problem(2, 20, 16)
    detector = make("qpsk")
    assert_near(
        detector(y.conj().resolve_conj().conj(), H.mH.contiguous().mH, 0.1),
        detector(y, H, 0.1),
        1e-4,
    )
    assert_near(
        detector(y.real, H.real, 0.1),
        detector(y.real + 0j, H.real + 0j, torch.full((2,), 0.1)),
        1e-5,
    )
    assert detector(y[:0], H[:0], 0.1).shape == (0, 16, 2)


@every_detector
def test_bad_arguments_are_named(make):
    y, H, _ = random_problem(2, 6, 4)
    for name, arguments in [
        ("y", (y * np.nan, H, 0.1)),
        ("y", (y[0], H, 0.1)),
        ("H", (y, H * np.nan, 0.1)),
        ("H", (y, H.mT, 0.1)),
        ("H", (y, "H", 0.1)),
        ("noise_var", (y, H, np.nan)),
        ("noise_var", (y, H, -1)),
        ("noise_var", (y, H, torch.ones(3))),
    ]:
        with pytest.raises(ValueError, match=f"^{name} "):
            make("qpsk")(*arguments)


def test_unfolded_ep_starts_at_lmmse_and_ends_near_exact_ep():
    y, H, bits = random_problem(40, 96, 64, "16qam", 0.02)
    errors = {
        name: ((detector(y, H, 0.02) > 0) != bits).sum().item()
        for name, detector in {
            "lmmse": at.LMMSE("16qam"),
            "first layer": at.UnfoldedEP(1, 30, "16qam"),
            "unfolded": at.UnfoldedEP(6, 12, "16qam"),
            "exact": at.EP(modulation="16qam"),
        }.items()
    }
    assert errors["first layer"] == pytest.approx(errors["lmmse"], rel=0.15)
    assert errors["unfolded"] - errors["exact"] < 0.3 * (errors["lmmse"] - errors["exact"])


def test_the_torch_back_end_keeps_only_each_layers_state():
    y, H, _ = random_problem(1, 64, 32, "16qam")
    kept = {}

    def keep(tensor):
        kept[tensor.data_ptr()] = tensor
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        at.UnfoldedGaBP(10, 0.5, "16qam", backend="torch")(y, H, 0.1)
    assert sum(tensor.numel() for tensor in kept.values()) < 10 * 5 * H.numel()


def test_awgn_closed_forms():
    snr = np.array([0.5, 4.0, 30.0])

    def q(x):
        return erfc(x / np.sqrt(2)) / 2

    d = np.sqrt(snr / 5)
    assert_near(constellation("qpsk").awgn_ber(torch.tensor(snr)), q(np.sqrt(snr)), 1e-12)
    assert_near(
        constellation("16qam").awgn_ber(torch.tensor(snr)),
        (3 * q(d) + 2 * q(3 * d) - q(5 * d)) / 4,
        1e-12,
    )
