"""The formulas of docs/reference/complexity.md against the count of what torch executes."""

import numpy as np
import pytest
import torch
from helpers import MODULATIONS, pilot_link, small_link
from torch.utils.flop_counter import FlopCounterMode

import afbm_torch as at
from afbm_torch import threads
from afbm_torch.evaluation.case import Case
from afbm_torch.evaluation.complexity import UncountedWarning, counting, operations_per_frame
from afbm_torch.evaluation.settings import Evaluation
from afbm_torch.link.fast import link_kernels
from afbm_torch.receivers.knowledge import Knowledge
from afbm_torch.receivers.known_channel import as_receiver

pytestmark = pytest.mark.costs
Q = {"qpsk": 28, "16qam": 120, "64qam": 224}
QUICK = {"snr_db": [8], "frames": 4, "baselines": [], "progress": False}


def operations(detector, link):
    receiver = as_receiver(detector)
    case = Case("link", link, {"own": receiver}, Evaluation(baselines=[], batch_size=2))
    return operations_per_frame(case, "own", receiver, 8, seed=0)


def counted(function, *inputs):
    with counting() as count:
        function(*inputs)
    assert count.obstacle is None
    return count.operations


def test_the_rules():
    z, x, A = (torch.ones(shape) for shape in ((16,), (16,), (4, 4)))
    z, A = z + 1j, A + 5 * torch.eye(4) + 0j
    for function, expected in [
        (lambda: x * x + x.exp(), 3 * 16),
        (lambda: z + z * x, 4 * 16),
        (lambda: z * z.conj(), 6 * 16),
        (lambda: A @ A, 8 * 64),
        (lambda: torch.fft.fft(z), 5 * 16 * 4),
        (lambda: torch.linalg.cholesky(A), 4 * 64 / 3),
        (lambda: torch.linalg.solve_triangular(A, A, upper=True), 4 * 64),
        (lambda: torch.linalg.inv(A), 8 * 64),
        (lambda: torch.linalg.eigh(A), 36 * 64),
        (lambda: (-x).clamp(min=0).sort(), 0),
    ]:
        assert counted(function) == pytest.approx(expected)


def test_a_networks_count_is_torchs_own():
    parts = torch.nn.Conv1d(3, 5, 3), torch.nn.ReLU(), torch.nn.Linear(18, 7)
    network, x = torch.nn.Sequential(*parts), torch.ones(2, 3, 20)
    with FlopCounterMode(display=False) as peer:
        network(x)
    assert counted(network, x) == pytest.approx(peer.get_total_flops(), rel=0.02)


@pytest.mark.parametrize("modulation", MODULATIONS)
@pytest.mark.parametrize("adaptive", [False, True])
def test_gabps_kernel_states_what_its_stages_execute(modulation, adaptive):
    link, edges, layers = at.MatrixLink(200, 150, modulation), 200 * 150, 3
    options = dict.fromkeys(("residual_adaptive", "frame_adaptive"), adaptive)
    per_edge = (
        4 + 5 + 28 * layers + Q[modulation] * (layers - 1) + adaptive * (10 * layers + 16 * 8)
    )
    per_edge += 8 * 8  # The check of the residual.
    for backend in ("fused", "torch"):
        detector = at.UnfoldedGaBP(layers, 0.5, modulation, backend=backend, **options)
        assert operations(detector, link) == pytest.approx(edges * per_edge, rel=0.01)


@pytest.mark.parametrize("modulation", ["qpsk", "16qam"])
def test_the_other_detectors_formulas(modulation):
    n, m, T, k, s, q = 96, 64, 3, 8, 4, Q[modulation]
    A, D, S, G, C = 8 * n * m, 4 * n * m, 8 * n * m, 8 * n * m**2, 16 * m**3 / 3
    strong = D + S + T * (2 * A + m * ((k + 1) * (47 + q) + 70)) - (k + 1) * q * m
    for detector, expected in [
        (at.GaBP(T, 0.5, modulation, strong_edges=k), strong),
        (
            at.UnfoldedEP(T, s, modulation),
            D + 9 * A + T * (4 * A * (s + 1) + m * (72 * s + 148 + q)),
        ),
        (at.LMMSE(modulation), D + G + C),
        (at.EP(T, 0.5, modulation), D + G + 2 * T * C),
        (at.OAMP(T, 0.5, modulation), D + G + 36 * m**3 + 24 * T * m**2),
        (at.MRC(T, 0.5, modulation), D + G + C + 16 * T * m**2),
        (at.OAMPNet(T, modulation), D + 2 * m * A + 36 * m**3 + 16 * T * m**2),
    ]:
        found = operations(detector, at.MatrixLink(n, m, modulation))
        assert found == pytest.approx(expected, rel=0.07), detector.label


def test_a_links_kernels_count_its_non_zero_entries():
    wave = at.AFDM(32)  # One block, every row of which has one term a path.
    H = at.Link(wave, at.ChannelModel(paths=2, max_delay=2), domain="time").frames([0]).H
    entries = link_kernels(H).entries
    assert (entries.edge_count, entries.edge_operations) == (32 * 32, 8 * 2 * 32 * 32)
    assert counted(lambda: H.gram) == 2 * (8 * 2 * 32 * 32) + 8 * 32**3
    H = small_link(symbols=6).frames([0]).H
    assert link_kernels(H).entries.edge_count == H.dense().count_nonzero() < H.dense().numel()


def test_the_receivers_formula():
    class Estimating(at.JointReceiver):
        def detect(self, detector, known, r, coefficients, noise):
            return at.Belief(r[:, :512], noise[:, :512])

    link = at.load_link("hermite-qpsk-joint")
    size = np.prod(Knowledge.of(link, torch.zeros(1) + 0j, True).expansion.shape) * 1280
    one, two, more = (
        operations(Estimating(rounds, solver_steps=steps), link)
        for rounds, steps in ((1, 2), (2, 2), (1, 3))
    )
    assert ((two - one) / size, (more - one) / size) == pytest.approx((220, 19), rel=0.05)


@pytest.mark.parametrize(
    "detector",
    [
        at.GaBP(2, strong_edges=4, backend="fused"),
        at.UnfoldedEP(2, 2, safeguards=True),
        at.UnfoldedEP(2, 2, exact_up_to=1000),
        at.JointReceiver(2, "ep", layers=2),
        at.JointReceiver(2, "gabp", layers=2),
    ],
    ids=lambda detector: detector.label,
)
def test_no_kernel_runs_uncounted(detector, monkeypatch):
    monkeypatch.setattr(threads, "_run_on_threads", lambda *_: pytest.fail("A kernel ran."))
    assert operations(detector, pilot_link(fractional_delays=True)) > 0


def test_a_users_detector_is_counted_or_left_empty():
    def in_torch(y, H, noise_var):
        return -torch.view_as_real((H.mH @ y[..., None])[..., 0])

    def in_numpy(y, H, noise_var):
        return torch.view_as_real(torch.tensor(np.einsum("bnm,bn->bm", H.conj().resolve_conj(), y)))

    def unusual(y, H, noise_var):
        return torch.special.i0(in_torch(y, H, noise_var))

    detectors = [in_torch, in_numpy, unusual, at.UnfoldedGaBP(3)]
    with pytest.warns(UncountedWarning) as caught:
        results = at.evaluate(
            detectors, at.MatrixLink(12, 8), **QUICK | {"baselines": ["mf_bound"]}
        )
    assert ["out of torch" in str(one.message) for one in caught] == [True, False]
    found = [(row["flops"], row["parameters"]) for row in results.summary]
    assert found[:3] == [(8 * 12 * 8, None), (None, None), (None, None)]
    assert found[3][1] == 5 and found[4] == (None, None)
    assert all(row["ms_per_frame"] > 0 for row in results.summary[:4])


def test_a_users_integer_arithmetic_counts():
    matrix = torch.ones(4, 5, dtype=torch.int32)
    assert counted(lambda: matrix @ matrix.T + 1) == 2 * 4 * 4 * 5 + 16
