"""A subclass's own controls, features and rounds."""

import pytest
import torch
from helpers import assert_near, pilot_link

import afbm_torch as at

pytestmark = pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
SHORT = {"steps": 2, "batch_size": 2, "validation_frames": 2, "show_untrained": False}
SHORT |= {"evaluation": {"snr_db": [10], "frames": 2, "baselines": []}, "progress": False}


class Peaky(at.JointReceiver):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.scale = torch.nn.Parameter(torch.ones(()))

    def features(self, known, fit, noise, symbols, index):
        energy = fit.residual.abs().square()
        peak = (energy.amax(1, keepdim=True) / energy.mean(1, keepdim=True)).log10()
        return torch.cat(
            [super().features(known, fit, noise, symbols, index), self.scale * peak], 1
        )


class Wary(at.JointReceiver):
    controls = at.JointReceiver.controls | {"caution": at.Constant(1.0, "More noise.", most=1.5)}

    def detector_noise(self, known, fit, noise, tap_error, control):
        return control.caution * super().detector_noise(known, fit, noise, tap_error, control)


@pytest.mark.parametrize("cls", [Peaky, Wary])
@pytest.mark.parametrize("off_grid", [True, False])
def test_an_added_feature_or_control_starts_as_its_parent_learns_and_is_stored(
    cls, off_grid, tmp_path
):
    link, parent = pilot_link(), at.JointReceiver(2, layers=1, off_grid=off_grid)
    for weights in parent.parameters():
        weights.data.normal_(0, 0.1, generator=torch.Generator().manual_seed(0))
    mine, given = cls(2, layers=1, off_grid=off_grid), link.frames([0]).receive(10)
    mine.load_state_dict(parent.state_dict(), strict=False)
    assert_near(mine(*given, link=link).llr, parent(*given, link=link).llr, 1e-3)

    at.train(mine, link, out=tmp_path, **SHORT)
    loaded = at.load_receiver(tmp_path, classes=[cls])
    assert (loaded.added_slopes if cls is Peaky else loaded.weights["caution"]).any()
    assert_near(loaded(*given).llr, mine(*given, link=link).llr, 1e-5)


def test_no_weights_take_an_added_control_beyond_its_limit():
    receiver = Wary(2)
    receiver.weights["caution"].data += 5
    assert receiver.schedule()["caution"].tolist() == [1.5, 1.5]


def test_features_whose_number_changes_are_refused():
    class Growing(at.JointReceiver):
        def features(self, known, fit, noise, symbols, index):
            return super().features(known, fit, noise, symbols, index).repeat(1, index + 1)

    link = pilot_link()
    with pytest.raises(at.InputError, match="as many columns in every round"):
        Growing(2)(*link.frames([0]).receive(10), link=link)


@torch.no_grad()
def test_a_round_is_a_function_of_the_state():
    class Twice(at.JointReceiver):
        def round(self, known, r, state, index):
            super().round(known, r, state, index)
            return super().round(known, r, state, index)

    link = pilot_link()
    r, _ = link.frames([0]).receive(10)
    assert torch.equal(Twice(3)(r, link=link).llr, at.JointReceiver(3)(r, link=link).llr)
    with pytest.raises(at.InputError, match=r"its own round\. Build it with off_grid=True"):
        Twice(off_grid=False)(r, link=link)


@torch.no_grad()
def test_a_changed_stage_of_the_grid_needs_the_grid():
    class Flat(at.JointReceiver):
        def doppler_map(self, *inputs):
            return torch.ones_like(super().doppler_map(*inputs)) / 50

    link = pilot_link()
    given = link.frames([0]).receive(10)
    with pytest.raises(at.InputError, match=r"its own doppler_map\. Build it with off_grid=False"):
        Flat(2)(*given, link=link)
    flat, ours = (cls(2, off_grid=False)(*given, link=link) for cls in (Flat, at.JointReceiver))
    assert flat.paths is None and not torch.equal(flat.llr, ours.llr)


@pytest.mark.parametrize(
    ("body", "remedy"),
    [
        ({"controls": at.JointReceiver.controls | {"mix": 0.5}}, "at.Constant"),
        ({"controls": {"mix": at.Constant(0.5)}}, "parent's controls"),
        ({"features": lambda self, known, fit, noise, *_: noise[:, 0]}, r"\[B, columns\]"),
        ({"features": lambda self, known, fit, noise, *_: noise}, r"super\(\)\.features"),
        ({"round": lambda *_: None}, "return the new state"),
    ],
)
def test_a_slip_in_a_subclass_is_named(body, remedy):
    link = pilot_link()
    with pytest.raises(at.InputError, match=remedy):
        type("Mine", (at.JointReceiver,), body)(2)(*link.frames([0]).receive(10), link=link)


def test_loading_names_the_control_that_the_class_has_lost(tmp_path):
    at.save_detector(Wary(2), tmp_path / "w.safetensors")
    edited = type("Wary", (at.JointReceiver,), {"__module__": Wary.__module__})
    with pytest.raises(at.InputError, match=r"differs in weights\.caution"):
        at.load_receiver(tmp_path / "w.safetensors", classes=[edited])
