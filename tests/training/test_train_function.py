"""at.train, fine-tuning, and what a config can choose."""

import signal
import warnings
from pathlib import Path

import pytest
import torch
from helpers import TINY, assert_near, read_rows, small_link, weights
from lightning.pytorch import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import afbm_torch as at
from afbm_torch.io.yaml_files import read_yaml
from afbm_torch.storage.checkpoint import read_checkpoint

TEST = {"snr_db": [10], "frames": 16, "baselines": ["lmmse"], "importance_sampling": False}
QUICK = {"steps": 4, "batch_size": 4, "validation_frames": 8, "evaluation": TEST, "progress": False}
QUICK |= {"snr_db": [6, 16], "show_untrained": False}
SMALL_WAVE = ["--link.waveform.subcarriers", 32, "--link.waveform.fft_size", 64, "--chirp-size", 64]
SHORT = ["--steps", 2, "--training.batch_size", 4, "--training.validation_frames", 8]
SHORT += ["--snr", 10, "--frames", 16, "--baselines", "lmmse"]


class Overshoot(at.UnfoldedGaBP):
    def __init__(self, *arguments, start=0.2, **options):
        super().__init__(*arguments, **options)
        self.extra = torch.nn.Parameter(torch.tensor(start))

    def damp(self, old, new, control):
        damped = super().damp(old, new, control)
        return at.Gaussian(damped.mean + self.extra * (new.mean - old.mean), damped.variance)


class Noisy(at.UnfoldedGaBP):
    def denoise(self, belief):
        kept = torch.nn.functional.dropout(torch.ones_like(belief.precision), 0.2, self.training)
        return super().denoise(belief.scaled(kept))


def mean_softplus(llr, bits):
    return torch.nn.functional.softplus(llr * (1 - 2 * bits)).mean()


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_changed_stage_is_trained_stored_and_evaluated_under_its_name(afbm):
    detector, link = Overshoot(3, damping=0.6, modulation="16qam"), small_link("16qam")
    results = at.train(detector, link, out="a", loss=mean_softplus, **QUICK)
    loaded = at.load_detector("a", classes=[Overshoot])
    assert (loaded.layers, loaded.damping) == (3, 0.6) and loaded.extra == detector.extra != 0.2
    assert (results.rows[0]["detector"], results.folder) == ("Overshoot", Path("a"))
    assert at.evaluate("a", classes=[Overshoot], progress=False, **TEST).rows == results.rows
    afbm("train", "--config", "a/config.yaml", "--out", "b")
    assert at.load_detector("b", classes=[Overshoot]).extra == detector.extra


def test_a_notebooks_class_may_move_but_not_change():
    def defined(share, module):
        def damp(self, old, new, control):
            return at.Gaussian(old.mean + share * (new.mean - old.mean), new.variance)

        return type("Mine", (at.UnfoldedGaBP,), {"damp": damp, "__module__": module})

    with pytest.warns(UserWarning, match="No gradient reaches weights.mean_damping"):
        at.train(defined(0.5, "__main__")(2), small_link(), out="a", **QUICK)
    with warnings.catch_warnings(action="error"):
        assert at.load_detector("a", classes=defined(0.5, "moved")).layers == 2
    with pytest.warns(UserWarning, match="its code has changed"):
        at.load_detector("a", classes=[defined(0.9, "__main__")])
    with pytest.raises(ValueError, match="its code has changed"):
        at.train(defined(0.9, "__main__")(2), out="a", resume=True, steps=6)


@pytest.mark.renders
def test_ctrl_c_and_resume_give_the_same_last_and_best_detector():
    class Interrupt(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step in (2, 4):  # The first ends on a validation, the second not.
                signal.raise_signal(signal.SIGINT)

    settings, detector = QUICK | {"steps": 7, "validate_every": 3}, Noisy(3)
    at.train(Noisy(3), small_link(), out="whole", **settings)
    for resume in (False, True):
        with pytest.raises(KeyboardInterrupt):
            at.train(
                detector, small_link(), out="a", resume=resume, callbacks=[Interrupt()], **settings
            )
    at.train(detector, out="a", resume=True, progress=False)
    for name in ("detector", "best"):
        one, other = (
            at.load_detector(f"{run}/{name}.safetensors", classes=[Noisy]) for run in ("a", "whole")
        )
        assert torch.equal(one.weights["alpha"], other.weights["alpha"])
    board = EventAccumulator("a/tensorboard/Noisy").Reload()
    assert [event.step for event in board.Scalars("loss/validation")] == [0, 3, 6, 7]
    for tag in ("loss/train", "optimizer/learning_rate", "optimizer/gradient_norm"):
        assert [event.step for event in board.Scalars(tag)] == list(range(1, 8))
    assert {"schedule/by_layer", "test/curves"} == set(board.Tags()["images"])


def test_a_run_keeps_its_best_detector_and_says_when_the_last_is_worse():
    settings = QUICK | {
        "learning_rate": 3,
        "validation_frames": 64,
        "loss": lambda *x: -mean_softplus(*x),
    }
    for more in ({}, {"steps": 5, "resume": True}):
        with pytest.warns(UserWarning, match="clearly worse than that of step 0"):
            at.train(at.UnfoldedGaBP(3), small_link(), out="a", **settings | more)
        assert not weights("a/best.safetensors").any() and weights("a").all()


def test_the_training_seed_leaves_the_test_frames(afbm):
    for seed in (1, 2):
        afbm("train", *TINY, *SHORT, "--training-seed", seed, "--out", seed)
    assert not torch.equal(weights("1"), weights("2"))
    assert read_rows("1/results.csv")[1] == read_rows("2/results.csv")[1]


@pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
def test_fine_tuning_starts_from_the_stored_detector_and_its_link(afbm):
    tuning = ["--from", "phydyas-16qam", "--profile", "tdl-c", *SMALL_WAVE, *SHORT]
    afbm("train", *tuning, "--training.learning_rate", 1e-6, "--out", "a")
    assert_near(weights("a"), weights("phydyas-16qam"), 1e-4)
    link, training = at.load_link("a"), read_yaml(Path("a/config.yaml"))["training"]
    assert (link.waveform.label, link.channel.name) == ("afbm-phydyas", "tdl-c")
    assert (training["start_from"], training["snr_db"]) == ("phydyas-16qam", [19, 28])
    assert "Keep its settings" in afbm("train", *tuning, "--layers", 3, fails=True)
    afbm("train", "--from", "a", "--detector", f"{__name__}.Overshoot", *SHORT, "--out", "b")
    assert at.load_detector("b", classes=[Overshoot]).layers == 8


def test_a_run_from_trained_weights_repeats_and_resumes_without_their_file(afbm):
    detector = at.UnfoldedGaBP(3)
    at.train(detector, small_link(), out="a", **QUICK)
    at.train(detector, small_link(), out="b", **QUICK)
    at.train("a", out="c", **QUICK | {"steps": 2})
    Path("a/detector.safetensors").unlink()
    afbm("train", "--out", "c", "--resume", "--steps", 4)
    afbm("train", "--config", "b/config.yaml", "--out", "d")
    assert torch.equal(weights("b"), weights("c")) and torch.equal(weights("b"), weights("d"))
    with pytest.raises(ValueError, match="learning_rate"):
        at.train(detector, out="b", resume=True, learning_rate=1.0)
    assert torch.equal(detector.weights["alpha"], at.load_detector("b").weights["alpha"])


@pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
def test_a_config_chooses_links_loss_optimizer_callbacks_and_loggers(afbm):
    Path("mixed.yaml").write_text(
        "links:\n"
        "  - {name: sparse, channel: {paths: [1, 2], max_doppler: [0, 2]}}\n"
        "  - {name: afdm, waveform: {type: afdm, size: 64}, channel.profile: epa}\n"
        "training:\n"
        "  {loss: squared_error, loss_layers: all, validate_every: 1,\n"
        "   optimizer: {type: sgd, momentum: 0.9}}\n"
        "trainer:\n"
        "  callbacks:\n"
        "    - {type: early_stopping, monitor: val_loss, min_delta: 1, patience: 2}\n"
        "    - model_checkpoint\n"
        "  loggers: [csv]\n"
    )
    assert "step 3" in afbm("train", *TINY, "--config", "mixed.yaml", "--out", "a")
    assert {row["waveform"] for row in read_rows("a/results.csv")} == {"sparse", "afdm"}
    assert at.load_link("a", index=1).channel.name == "epa"
    assert list(Path("a").glob("*/*/metrics.csv")) and list(Path("a").glob("checkpoints/*.ckpt"))
    afbm("train", "--out", "a", "--resume")
    stored = read_checkpoint(Path("a/last.ckpt"))
    assert stored["global_step"] == 3
    assert stored["optimizer_states"][0]["param_groups"][0]["momentum"] == 0.9
    afbm("train", "--config", "a/config.yaml", "--out", "b")
    assert torch.equal(weights("a"), weights("b"))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"step": 3}, "Did you mean 'steps'"),
        ({"loss": "entropy"}, "Unknown loss"),
        ({"optimizer": {"type": "adam", "momentum": 1}}, "momentum"),
        ({"optimizer": lambda p: torch.optim.SGD(p), "learning_rate": 0.5}, "no effect"),
        ({"trainer": {"callbacks": ["early_stopping"]}}, "monitor"),
        ({"trainer": {"devices": 2}}, "starts no processes"),
        ({"loss": torch.nn.BCEWithLogitsLoss}, "Pass an instance"),
        ({"resume": True}, "no run to resume"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(settings, cause):
    with pytest.raises(at.InputError, match=cause):
        at.train(at.UnfoldedGaBP(3), small_link(), out="a", **QUICK | settings)
    assert not Path("a").exists()


def test_slurms_stray_checkpoint_is_ignored(afbm, monkeypatch):
    afbm("train", *TINY, *SHORT, "--seed", 1, "--out", "other")
    afbm("train", *TINY, *SHORT, "--out", "a")
    Path("hpc_ckpt_1.ckpt").write_bytes(Path("other/last.ckpt").read_bytes())
    for name, value in {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "job", "SLURM_JOB_ID": "7"}.items():
        monkeypatch.setenv(name, value)
    afbm("train", *TINY, *SHORT, "--out", "b")
    assert torch.equal(weights("a"), weights("b"))


def scheduled(rate, end):
    def optimizer(parameters):
        adam = torch.optim.Adam(parameters, rate)
        return [adam], [torch.optim.lr_scheduler.LambdaLR(adam, lambda step: 1 / (1 + step // end))]

    return optimizer


def penalised(detector, weight):
    return lambda llr, bits: mean_softplus(llr, bits) + weight * detector.weights["alpha"].sum()


def test_a_run_resumes_only_with_functions_that_do_the_same():
    detector, link = at.UnfoldedGaBP(2), small_link()

    def run(weight=0.1, rate=0.01, end=50, **options):
        functions = {"loss": penalised(detector, weight), "optimizer": scheduled(rate, end)}
        return at.train(detector, link, out="run", **functions, **QUICK | options)

    run()
    for key, change in (
        ("loss", {"weight": 0.2}),
        ("optimizer", {"rate": 0.02}),
        ("optimizer", {"end": 200}),
    ):
        with pytest.raises(at.InputError, match=rf"training.{key} \(the function"):
            run(steps=5, resume=True, **change)
    run(steps=5, resume=True)
    assert read_checkpoint(Path("run/last.ckpt"))["global_step"] == 5
