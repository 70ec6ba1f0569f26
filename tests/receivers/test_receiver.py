"""The pilot, and the joint receiver's mathematics."""

import numpy as np
import pytest
import reference
import reference_receiver
import torch
from helpers import assert_near, perturbed, pilot_link
from hypothesis import given, settings
from hypothesis import strategies as st

import afbm_torch as at
from afbm_torch.link.effective import EffectiveChannel
from afbm_torch.link.fast import EstimatedChannel
from afbm_torch.receivers.knowledge import Knowledge
from afbm_torch.receivers.on_grid import OnGrid

pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
WAVEFORMS = [at.AFBM(64, 128, 96, 8, "phydyas"), at.AFDM(256), at.OFDM(32, 8, 4), at.OTFS(32, 8)]


def ber(estimate, frames):
    return ((estimate.llr > 0) != frames.bits).float().mean().item()


def test_the_pilot_is_superimposed_and_leaves_the_energy_and_the_other_draws():
    link = pilot_link(share=0.3)
    frames, plain = link.frames(range(200)), link.without_pilot().frames(range(200))
    S, p = torch.tensor(reference.afbm(24, 48, 40, 8, "hermite")[0]), link.pilot.sequence
    x = link.constellation.map(frames.bits, torch.cdouble)
    sent = link.transmit(frames.bits)
    assert_near(sent, (0.7**0.5 * x + 0.3**0.5 * p) @ S.T, 1e-6)
    assert_near(p.square().square(), -torch.ones(96), 1e-12)
    energy = link.without_pilot().transmit(frames.bits).abs().square().sum()
    assert sent.abs().square().sum().item() == pytest.approx(energy.item(), rel=0.02)
    assert_near(
        frames.receive(7)[0], link.propagation(sent, plain.paths) + plain.noise / 10**0.35, 1e-5
    )
    assert_near(frames.signal, 0.7**0.5 * plain.signal, 1e-5)
    assert_near(frames.H.dense(), 0.7**0.5 * plain.H.dense(), 1e-5)


def test_the_pilot_starts_as_3gpps_gold_sequence():
    x1, x2 = 1, 1
    bits = []
    for _ in range(1600 + 192):
        bits.append((x1 ^ x2) & 1)
        x1 = x1 >> 1 | (x1 ^ x1 >> 3) % 2 << 30
        x2 = x2 >> 1 | (x2 ^ x2 >> 1 ^ x2 >> 2 ^ x2 >> 3) % 2 << 30
    signs = 1 - 2 * np.reshape(bits[1600:], (96, 2))
    assert_near(pilot_link().pilot.sequence, signs @ [1, 1j] / 2**0.5, 1e-12)


def test_a_detector_and_the_bound_pay_for_the_pilot():
    link = at.Link(at.AFDM(64), at.ChannelModel("awgn"), pilot_share=0.5)
    rows = at.evaluate(link=link, snr_db=[7], baselines=["lmmse", "mf_bound"], progress=False).rows
    expected = link.constellation.awgn_ber(torch.tensor(10**0.7 / 2)).item()
    assert rows[0]["ber_low"] < expected < rows[0]["ber_high"]
    assert rows[1]["ber"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("fractional", [False, True])
@pytest.mark.parametrize("wave", WAVEFORMS, ids=lambda wave: wave.label)
def test_the_expansion_spans_every_allowed_channel(wave, fractional):
    model = at.ChannelModel(max_delay=4, fractional_delays=fractional, sinusoids=2)
    link = at.Link(wave, model, domain="time", pilot_share=0.1)
    frames = link.frames(range(4), dtype=torch.cdouble)
    known, true = Knowledge.of(link, frames.signal), frames.air.channel.taps
    space, at_lag = known.expansion, true.lags[:, None] == known.expansion.lags[:, None]
    raw, _ = link.propagation.by_lag(frames.paths, torch.cdouble)
    gains = at_lag.cdouble() @ raw * known.envelope / known.envelope.sum()
    fitted = known.channel(space.delay_modes.T.cdouble() @ space.projected(gains))
    assert at.nmse(fitted, frames).max() < 2e-4
    assert_near(torch.einsum("f,fqq->", space.jakes.cdouble(), space.cells), 1, 0.01)


class WithLMMSE(at.JointReceiver):
    def make_detector(self, index, layers):
        return at.LMMSE(self.modulation)


@pytest.mark.parametrize(("modulation", "fractional"), [("qpsk", True), ("16qam", False)])
def test_the_receiver_on_a_grid_equals_the_dense_model(modulation, fractional):
    link = pilot_link(modulation, symbols=4, fractional_delays=fractional, max_delay=2)
    receiver = perturbed(WithLMMSE(3, modulation=modulation, solver_steps=25, off_grid=False))
    r, noise_var = link.frames([0], dtype=torch.cdouble).receive(14)
    known = Knowledge.of(link, r)
    space, S = known.expansion, reference.afbm(24, 48, 40, 4, "hermite")[0]
    with torch.no_grad():
        estimate, weights = receiver(r, noise_var, link=link), receiver.coefficients().double()
        profile = torch.cat(OnGrid(receiver).delay_profile(space.delay_modes.shape[1]), 1).numpy()
    parts = space.delay_modes, space.slow, space.tones, space.cells, space.jakes
    llr, H = reference_receiver.receive(
        *(r[0].numpy(), noise_var.item(), S, link.pilot.sequence.numpy(), 0.2),
        [reference.delay(len(S), 7 / 80, lag) for lag in space.lags.tolist()],
        (*(part.numpy() for part in parts), 2, 1),
        *(known.smoothing_windows.numpy(), known.segments.argmax(1).numpy()),
        *(dict(zip(receiver.constants, weights.numpy().swapaxes(0, 1), strict=True)), profile),
        modulation,
    )
    assert known.segments.shape[1] > 1
    assert_near(estimate.channel.dense()[0], H, 1e-4)
    assert_near(estimate.llr[0], llr, 1e-3)


@pytest.mark.parametrize(
    "wave", [at.AFBM(24, 48, 40, 4, "phydyas"), at.OFDM(20, 3, 4)], ids=lambda w: w.label
)
def test_the_kernels_gradients_to_the_taps_equal_torchs(wave):
    taps = at.Link(wave, at.ChannelModel(max_delay=3, fractional_delays=True)).frames([0, 1]).H.taps
    found = []
    for kind in (EstimatedChannel, EffectiveChannel):
        torch.manual_seed(0)
        factor = torch.ones_like(taps.gains, requires_grad=True)
        x = torch.randn(2, 2, wave.size, dtype=torch.cfloat, requires_grad=True)
        H = kind(wave, taps.times(factor), "time")
        _, values, row_energy = H.strong_edges(3)
        outputs = [H.normal(x), H.column_energy, values, row_energy]
        losses = [(part * torch.randn(part.shape, dtype=part.dtype)).real.sum() for part in outputs]
        found.append([torch.autograd.grad(one, factor, retain_graph=True)[0] for one in losses])
        found[-1] += [*outputs, torch.autograd.grad(losses[0], x)[0]]
    for ours, theirs in zip(*found, strict=True):
        assert_near(ours, theirs, 1e-4)


@pytest.mark.parametrize("inner", ["ep", "gabp"])
def test_the_gradient_through_all_rounds_and_the_transmitter_is_the_slope_of_the_loss(inner):
    link, receiver = pilot_link(symbols=4), perturbed(at.JointReceiver(2, inner, layers=2)).double()
    receiver.discount = lambda estimates, _: estimates  # Its factor passes no gradient.
    parameters = [*link.pilot.requires_grad_().parameters(), *receiver.parameters()]

    def loss(dtype):
        frames = link.frames(range(2), dtype=dtype)
        llr = receiver(*frames.receive(8), link=link).llr
        return torch.nn.functional.softplus(llr * (1 - 2.0 * frames.bits)).mean()

    single, double = (
        torch.autograd.grad(loss(t), parameters) for t in (torch.cfloat, torch.cdouble)
    )
    assert_near(*(torch.cat([g.flatten() for g in one]) for one in (single, double)), 2e-3)
    torch.manual_seed(0)
    directions, ends = [torch.randn_like(p) for p in parameters], []
    for step in (1e-6, -2e-6):
        for parameter, direction in zip(parameters, directions, strict=True):
            parameter.data += step * direction
        ends.append(loss(torch.cdouble).item())
    slope = sum((g * d).sum().item() for g, d in zip(double, directions, strict=True))
    assert (ends[0] - ends[1]) / 2e-6 == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize(
    ("wave", "inner"),
    [(WAVEFORMS[0], "gabp"), *((wave, "ep") for wave in WAVEFORMS)],
    ids=lambda value: getattr(value, "label", value),
)
@torch.no_grad()
def test_it_finds_the_channel_and_the_noise_under_any_waveform(wave, inner):
    link = at.Link(wave, at.ChannelModel(max_delay=3, max_doppler=1), pilot_share=0.2)
    frames, receiver = link.frames(range(8)), at.JointReceiver(detector=inner)
    r, noise_var = frames.receive(20)
    for given_noise in (noise_var, None):
        first, *_, last = receiver.estimates(r, given_noise, link=link)
        assert (
            at.nmse(last.channel, frames).median() < 0.005
            and ber(last, frames) < ber(first, frames) / 3
        )
        assert last.noise_var.median().item() == pytest.approx(0.01, rel=0.35)


@pytest.mark.parametrize("modulation", ["qpsk", "16qam"])
@pytest.mark.parametrize(("phase", "offset"), [(0, 0), (np.pi / 2, 0), (-np.pi / 4, 1.75)])
def test_a_common_phase_and_doppler_are_found_and_undone(modulation, phase, offset):
    link, receiver = pilot_link(modulation, symbols=24), at.JointReceiver(modulation=modulation)
    x = link.constellation.map(link.frames([0]).bits, torch.cdouble)
    known, precision = Knowledge.of(link, x), torch.full_like(x.real, 100)
    turn, pilot = (
        torch.exp(1j * (phase + 2 * np.pi * offset * known.symbol_times)),
        link.pilot.sequence / 2,
    )
    belief = at.Belief(precision * ((x + pilot) * turn - pilot), precision)
    slip = receiver.find_slip(known, belief)
    assert [value.item() for value in slip] == pytest.approx([phase, offset])
    tone = known.expansion.tones[None, -2:]
    belief, coefficients = receiver.undo_slip(known, slip, belief, tone)
    assert_near(belief.mean, x, 1e-9)
    expected = known.expansion.in_time(tone) * slip.at(known.sample_times)
    assert_near(known.expansion.in_time(coefficients)[..., 40:-40], expected[..., 40:-40], 0.02)


@settings(max_examples=6)
@given(st.floats(-18, 18), st.floats(-3, 3), st.booleans())
@torch.no_grad()
def test_neither_the_samples_scale_and_phase_nor_the_batch_matter(exponent, phase, told):
    link, receiver, factor = pilot_link(), at.JointReceiver(2), 10**exponent * np.exp(1j * phase)
    r, noise_var = link.frames(range(2)).receive(10)
    expected = receiver(r, noise_var if told else None, link=link)
    found = receiver(r[1:] * complex(factor), 0.1 * abs(factor) ** 2 if told else None, link=link)
    assert_near(found.llr[0], expected.llr[1], 2e-3)
    assert_near(found.channel.taps.gains[0], expected.channel.taps.gains[1] * complex(factor), 2e-3)


@pytest.mark.parametrize("noise_var", [None, 0.0, 1e6])
@pytest.mark.parametrize("channel", [{}, {"max_doppler": 0, "max_delay": 0, "paths": 1}])
@torch.no_grad()
def test_silence_and_extreme_noise_give_finite_llrs(channel, noise_var):
    link = pilot_link(**channel)
    r = link.frames(range(3)).receive(200)[0] * torch.tensor([[0.0], [1], [1e-22]])
    llr = at.JointReceiver(2)(r, noise_var, link=link).llr
    assert llr.isfinite().all() and llr[0].abs().max() < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r, link: at.JointReceiver()(r), "needs an at.Link"),
        (lambda r, link: at.JointReceiver()(r, link=link.without_pilot()), "pilot_share"),
        (lambda r, link: at.JointReceiver()(r[:, 1:], link=link), r"r must be \[B, 240\]"),
        (lambda r, link: at.JointReceiver()(r * torch.nan, link=link), "NaN"),
        (lambda r, link: at.JointReceiver()(r, -1.0, link=link), "not negative"),
        (lambda r, link: at.JointReceiver(modulation="16qam")(r, link=link), "sends qpsk"),
        (lambda r, link: at.JointReceiver(3, layers=[1, 2]), "one for each round"),
        (lambda r, link: at.JointReceiver(detector_options={"step": 2}), "'steps'"),
        (lambda r, link: pilot_link(share=1), "below 1"),
        (lambda r, link: at.Link(link.waveform, pilot_share=0.1, pilot_sequence=[1]), "96 finite"),
        (lambda r, link: at.load_detector("hermite-qpsk-joint"), "load_receiver"),
        (lambda r, link: at.load_receiver("hermite-qpsk"), "load_detector"),
    ],
)
def test_bad_input_names_its_remedy(call, message):
    link = pilot_link()
    with pytest.raises(at.InputError, match=message):
        call(link.frames([0]).receive(10)[0], link)


@pytest.mark.parametrize("name", ["hermite-qpsk-joint", "phydyas-qpsk-joint"])
def test_the_shipped_taps_stay_bounded_in_a_deep_fade(name):
    frames = at.load_link(name).frames(range(3), stream="validation")
    faded_to_4_db = 4 - 10 * frames.air.channel.column_energy.mean(1).log10()
    with torch.no_grad():
        estimate = at.load_receiver(name)(*frames.receive(faded_to_4_db))
    assert at.nmse(estimate.channel, frames).max() < 0.3
