"""What lets one joint receiver take any link: beams, stopping, fitted feedback and its networks."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import antenna_link, assert_near, perturbed

import afbm_torch as at
from afbm_torch.receivers.beams import find_beams
from afbm_torch.receivers.inner import fitted_iterations
from afbm_torch.receivers.knowledge import Knowledge

pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
OPTIONS = {"network": 4, "memory": True, "tolerance": 1e-3, "any_modulation": True}
OPTIONS |= {"feedback": "auto", "layers": 2, "slots": 3}
CHANNEL = {"paths": 2, "max_delay": 3, "max_doppler": 0.5}


def small(rounds=6, **changes):
    return at.JointReceiver(rounds, **OPTIONS | changes)


def afdm(users=1, rx=1, modulation="qpsk", correlation=None, **more):
    channel = CHANNEL | {"correlation": correlation}
    return antenna_link(users, 1, rx, modulation, channel, at.AFDM(128), pilot_share=0.25, **more)


def test_beams_are_uncorrelated_and_so_is_their_noise():
    link, deviations = afdm(2, 3, correlation="high"), torch.tensor([0.02, 0.1, 0.05]).double()
    frames = link.frames(range(2), dtype=torch.complex128)
    r = frames.air.samples + deviations[:, None] * frames.air.noise
    by_pair = link.antennas.from_receivers(r.flatten(0, 1))
    noise = link.antennas.from_receivers(deviations.square().repeat(2)[:, None])
    beams = find_beams(Knowledge.of(link, r, True), by_pair, noise, is_noise_given=True)
    W, own = beams.weights, link.antennas.receivers_joined(beams.noise)
    assert_near(W @ deviations.square().diag().to(W) @ W.mH, own.diag_embed().to(W), 1e-9)
    covariance = W @ r @ r.mH @ W.mH / 128
    assert_near(covariance, covariance.diagonal(0, 1, 2).diag_embed(), 1e-9)
    assert_near(covariance[:, -1, -1].real - own[:, -1], torch.full((2,), 2.0).double(), 0.01)
    assert_near(link.antennas.receivers_joined(beams.of(by_pair)), (W @ r).flatten(1), 1e-12)
    assert_near(beams.at_antennas(beams.of(by_pair)), by_pair, 1e-9)


@torch.no_grad()
def test_beams_tell_users_on_correlated_antennas_apart():
    class ByAntenna(at.JointReceiver):
        def find_beams(self, known, r, noise, is_noise_given):
            return super().find_beams(known, r, noise, is_noise_given)._make([noise, None, None])

    link = afdm(2, 4, "16qam", "high")
    frames = link.frames(range(6))
    with_beams, without = (
        ((cls(8, modulation="16qam")(*frames.receive(28), link=link).llr > 0) != frames.bits).sum()
        for cls in (at.JointReceiver, ByAntenna)
    )
    assert 5 * with_beams < without


@pytest.mark.parametrize("parts", [{}, {"code_rate": 0.5}, {"users": 2, "rx": 2}])
@torch.no_grad()
def test_a_frame_that_is_done_sits_out_and_does_not_depend_on_its_batch(parts):
    link, receiver, sizes = afdm(**parts, rx_hardware=[at.PhaseNoise(50)]), small(8), []
    receiver.normalise = lambda *given: sizes.clear() or at.JointReceiver.normalise(*given)
    receiver.regression = lambda *given: sizes.append(len(given[1])) or regression(*given)
    regression, pairs = at.JointReceiver.regression, link.antennas.pairs
    r, noise_var = link.frames(range(5)).receive(torch.tensor([30.0, 2, 15, 0, 8]))
    together = receiver.estimates(r, noise_var, link=link)
    assert len(together) == 8 and sizes[0] == sizes[-1] == 5 * pairs > min(sizes)
    alone = [receiver(r[[i]], noise_var[[i]], link=link).llr for i in range(5)]
    assert_near(torch.cat(alone), together[-1].llr, 5e-3)


@torch.no_grad()
def test_stopping_costs_no_accuracy_on_an_easy_link():
    link = afdm(modulation="16qam")
    frames = link.frames(range(8))
    early, late = (small(tolerance=t)(*frames.receive(24), link=link) for t in (1e-3, 0))
    errors = [at.nmse(one.channel, frames).log10().mean() for one in (early, late)]
    assert not torch.equal(early.llr, late.llr) and errors[0] < errors[1] + 0.1


@pytest.mark.parametrize("modulation", ["qpsk", "8psk", "64qam"])
@torch.no_grad()
def test_it_is_the_receiver_that_is_built_for_the_links_modulation_and_code(modulation):
    link, general = afdm(modulation=modulation, code_rate=0.5), perturbed(small(4))
    fixed = small(4, modulation=modulation, any_modulation=False, feedback=[0, 5, 5])
    fixed.load_state_dict(general.state_dict())
    given = link.frames(range(2)).receive(12)
    assert torch.equal(general(*given, link=link).llr, fixed(*given, link=link).llr)
    assert general(*given, link=link).spent == 10
    assert (general.modulation, general.decoder_iterations) == ("qpsk", 0)


@pytest.mark.parametrize("iterations", [1, 2, 20, 80, 500])
def test_fitted_feedback_is_even_and_leaves_a_quarter(iterations):
    code = afdm(code_rate=0.5, decoder_iterations=iterations).code
    first, *counts = fitted_iterations(code, 16)
    assert first == 0 and len(counts) == 14 and max(counts) - min(counts) <= 1
    assert sum(counts) == min(3 * iterations // 4, 70)


@torch.no_grad()
def test_a_codeword_proves_a_lock():
    class Doubtful(at.JointReceiver):
        def lock_evidence(self, *given):
            return super().lock_evidence(*given)._replace(pilot=torch.zeros(2))

    link = afdm(code_rate=0.5)
    r, noise_var = link.frames(range(2)).receive(20)
    r[1] = r[1].flip(0)
    assert Doubtful(4, feedback=4)(r, noise_var, link=link).failed.tolist() == [False, True]


@torch.no_grad()
def test_untrained_networks_change_nothing():
    link = afdm(2, 2)
    given = link.frames(range(2)).receive(10)
    assert_near(small(3)(*given, link=link).llr, small(3, network=0)(*given, link=link).llr, 1e-6)


@pytest.mark.parametrize("decay", [1, 0.5])
def test_every_weight_of_the_networks_and_the_memory_learns(decay):
    link, receiver = afdm(2, 2, code_rate=0.5), perturbed(small(4, gradient_decay=decay))
    r, _ = link.frames(range(2)).receive(6)
    receiver(r, link=link).llr.tanh().sum().backward()
    for weights in (*receiver.networks.parameters(), receiver.weights["memory"]):
        assert weights.grad.isfinite().all() and weights.grad.any()


def test_the_gradient_shrinks_with_each_round_that_it_goes_back():
    link, slopes = afdm(), []
    for decay in (0.5, 0.25):
        receiver = at.JointReceiver(2, layers=1, gradient_decay=decay)
        receiver(*link.frames([0]).receive(6), link=link).llr.tanh().sum().backward()
        slopes.append([one.weights["alpha"].grad for one in receiver.detectors])
    assert_near(slopes[0][0], 2 * slopes[1][0], 1e-4)
    assert_near(slopes[0][1], slopes[1][1], 1e-4)


@torch.no_grad()
def test_it_is_stored_and_its_networks_are_exported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    link, receiver = afdm(modulation="16qam"), perturbed(small(3))
    at.save_detector(receiver, "mine.safetensors", link)
    loaded, given = at.load_receiver("mine.safetensors"), link.frames([0]).receive(15)
    assert_near(loaded(*given).llr, receiver.eval()(*given, link=link).llr, 1e-6)
    at.export_detector(loaded, "mine.json")
    contents = json.loads((tmp_path / "mine.json").read_text())
    own = contents["controls_network"]
    inputs = torch.linspace(-1, 1, len(own["inputs"]))
    found = np.array(own["second"]) @ np.tanh(np.array(own["first"]) @ [1, *inputs])
    assert_near(torch.tensor(found).float(), loaded.networks["controls"](inputs[None])[0], 1e-5)
    assert contents["modulation"] == "16qam" and len(found) == len(contents["controls"])


def test_detect_takes_the_modulation_from_the_file_or_a_flag(afbm):
    at.save_detector(small(), "any.safetensors", afdm())
    afbm(
        "generate",
        "any.safetensors",
        "--modulation",
        "16qam",
        "--snr",
        30,
        "--frames",
        2,
        "--out",
        "a.npz",
    )
    sent = np.load("a.npz")
    np.savez("b.npz", r=sent["r"], noise_var=sent["noise_var"])
    for name, flags in (("a", []), ("b", ["--modulation", "16qam"])):
        afbm("detect", "any.safetensors", f"{name}.npz", *flags, "--out", f"out-{name}.npz")
        assert np.array_equal(np.load(f"out-{name}.npz")["bits"], sent["bits"])


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"off_grid": False, "network": 8}, "off_grid"),
        ({"detector": "gabp", "memory": True}, "memory"),
        ({"feedback": "always"}, "auto"),
        ({"rounds": 2, "feedback": "auto"}, "3 rounds"),
        ({"tolerance": -1}, "tolerance"),
    ],
)
def test_options_that_cannot_work_are_refused(options, said):
    with pytest.raises(at.InputError, match=said):
        at.JointReceiver(**options)


@torch.no_grad()
def test_an_export_masks_the_frames_that_a_call_leaves_out(monkeypatch):
    link, receiver = afdm(2, 2), small(6)
    given = link.frames(range(3)).receive(torch.tensor([30.0, 2, 15]))
    picked = receiver(*given, link=link).llr
    exporting = SimpleNamespace(compiler=SimpleNamespace(is_exporting=lambda: True))
    monkeypatch.setattr("afbm_torch.receivers.stopping.torch", exporting)
    assert_near(receiver(*given, link=link).llr, picked, 5e-3)
