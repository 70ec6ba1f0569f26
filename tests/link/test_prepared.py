"""What is worked out once for a link is kept while that stands, and never longer."""

import copy
import pickle
import sys

import numpy as np
import pytest
import torch
from helpers import WAVEFORMS, assert_near, pilot_link, small_link

import afbm_torch as at
from afbm_torch.link.prepared import prepared
from afbm_torch.waveforms import daft
from afbm_torch.waveforms.base import Window

GAIN = 1.0


def stepped(link, _):
    optimizer = torch.optim.SGD(link.pilot.parameters(), 0.1)
    link.pilot.share_change.grad = torch.ones_like(link.pilot.share_change)
    optimizer.step()


CHANGES = {
    "a step": stepped,
    "data": lambda link, _: link.waveform.taps.data.mul_(2),
    "numpy": lambda link, _: link.waveform.chirping.chirps.numpy().fill(0.1),
    "an attribute": lambda link, _: setattr(link.waveform, "bandwidth", 0.5),
    "a part": lambda link, _: setattr(link.transmitter, "amplifier", at.Amplifier()),
    "a list": lambda link, _: link.waveform.chirping._first_chirps.append(1.0),
    "precision": lambda link, _: link.float(),
    "a state": lambda link, _: link.load_state_dict(
        {k: v + 1 for k, v in link.state_dict().items()}
    ),
    "a hook": lambda link, _: link.waveform.register_forward_hook(lambda *_: None),
    "an instance": lambda link, patch: patch.setattr(link.pilot, "forward", lambda x: x),
    "a class": lambda _, patch: patch.setattr(Window, "fold", None),
    "an override": lambda _, patch: patch.setattr(at.AFBM, "matrix", lambda *_: None),
    "a function": lambda _, patch: patch.setattr(daft, "phasor", None),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_it_is_built_again_after_a_change_and_only_then(change, monkeypatch):
    link = pilot_link()
    first = prepared(link, "key", object)
    frames = link.frames(range(2))
    frames.H.dense(), copy.deepcopy(link)
    assert prepared(link, "key", object) is first is not prepared(link, "other", object)
    change(link, monkeypatch)
    second = prepared(link, "key", object)
    assert second is not first and prepared(link, "key", object) is second


def test_nothing_is_kept_while_a_gradient_is_wanted():
    link = pilot_link()
    link.pilot.requires_grad_()
    with torch.no_grad():
        kept = prepared(link, "key", lambda: link.pilot.share)
        assert prepared(link, "key", object) is kept
    for _ in range(2):
        prepared(link, "key", lambda: link.pilot.share).backward()
    assert link.pilot.share_change.grad == pytest.approx(2 * 4 * 0.2 * 0.8)


def test_what_inference_prepared_serves_training():
    link, detector = small_link(), at.UnfoldedGaBP(2, strong_edges=4)
    for mode in (torch.inference_mode, torch.enable_grad):
        with mode():
            frames = link.frames(range(2), dtype=torch.complex128)
            y, noise_var = frames.observe(10)
            paths = frames.paths._replace(gains=frames.paths.gains.clone().requires_grad_())
            llr = detector(y, link.effective_channel(paths), noise_var)
    llr.sum().backward()
    assert paths.gains.grad.abs().min() > 0


@pytest.mark.parametrize("twin_of", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_copy_starts_afresh_and_an_operator_keeps_its_waveform(twin_of):
    link = small_link(domain="time")
    frames = link.frames([0])
    before, twin = frames.H.dense(), twin_of(link.waveform)
    assert prepared(twin, "snapshot", lambda: None) is None
    link.waveform.taps.data[3] += 1
    assert torch.equal(frames.H.in_domain("affine").in_domain("time").dense(), before)
    assert (link.effective_channel(frames.paths).dense() - before).abs().max() > 0.01


@pytest.mark.parametrize("is_used", [False, True])
def test_an_export_leaves_nothing_of_its_tracer_behind(is_used):
    class Normal(torch.nn.Module):
        def forward(self, x):
            return H.adjoint(H.apply(x))

    H, x = small_link().frames([0]).H, torch.ones(1, 36) + 0j
    if is_used:
        H.normal(x)
    exported = torch.export.export(Normal(), (x,)).module()(x)
    assert_near(Normal()(x), exported, 1e-5)


def test_a_users_waveform_may_read_a_global_variable(monkeypatch):
    class Scaled(at.Waveform):
        def forward(self, x):
            return GAIN * x

    link, x = at.Link(Scaled(16, 16), at.ChannelModel(max_delay=2)), torch.ones(1, 16) + 0j
    before = link.frames([0]).H.normal(x)
    monkeypatch.setattr(sys.modules[__name__], "GAIN", 2.0)
    assert_near(link.frames([0]).H.normal(x), 4 * before, 1e-5)


def test_a_parameter_that_only_forward_uses_gets_its_gradient():
    class Amplified(at.OFDM):
        def __init__(self):
            super().__init__(8, 2, 4)
            self.gain = torch.nn.Parameter(torch.ones(()))

        def forward(self, x):
            return self.gain * super().forward(x)

    link = at.Link(Amplified(), at.ChannelModel(max_delay=2), domain="time")
    energy = link.frames([0]).H.apply(torch.ones(1, 16) + 0j).abs().square().sum()
    energy.backward()
    assert link.waveform.gain.grad.item() == pytest.approx(2 * energy.item())


@pytest.mark.parametrize("wave", WAVEFORMS, ids=lambda wave: wave.label)
@pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
def test_the_products_are_the_waveforms_matrix(wave):
    structure = at.Link(wave, at.ChannelModel("awgn")).frames([0], dtype=torch.cdouble).H.structure
    S, (samples, size) = wave.matrix(torch.cdouble), (wave.samples, wave.size)
    assert_near(structure.modulate(torch.eye(size).cdouble()[None])[0], S.T, 1e-12)
    assert_near(structure.demodulate(torch.eye(samples).cdouble()[None])[0], S.conj(), 1e-12)


@pytest.mark.parametrize("domain", ["time", "filtered"])
@pytest.mark.parametrize("wave", [at.AFBM(8, 16, 12, 6, np.hanning(38)), at.OFDM(20, 3, 2)])
@pytest.mark.parametrize("fractional", [False, True])
@pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
def test_taps_and_blocks_in_several_runs_give_the_dense_matrix(
    wave, domain, fractional, monkeypatch
):
    monkeypatch.setattr("afbm_torch.link.bands._AT_ONCE", 100)
    monkeypatch.setattr("afbm_torch.channels.propagation._AT_ONCE", 2)
    model = at.ChannelModel(max_delay=4, fractional_delays=fractional)
    frames = at.Link(wave, model, domain=domain).frames(range(2), dtype=torch.cdouble)
    H, y, dense = frames.H, frames.noise, frames.H.dense()
    rows, values, row_energy = H.strong_edges(3)
    assert_near(H.adjoint(y), (dense.mH @ y[..., None])[..., 0], 1e-12)
    assert_near(H.column_energy, dense.abs().square().sum(1), 1e-12)
    assert_near(row_energy, dense.abs().square().sum(2), 1e-12)
    assert_near(values, dense.gather(1, rows), 1e-12)
