"""DetectorModule and FrameData under a user's own Trainer."""

import subprocess
import sys
from types import SimpleNamespace

import lightning
import pytest
import torch
from helpers import ROOT, assert_near, read_rows, small_link
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.nn.functional import binary_cross_entropy_with_logits

import afbm_torch as at

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "num_sanity_val_steps": 0}


def data(batch_size=4, **options):
    defaults = {"validation_frames": 8, "batches_per_epoch": 4}
    return at.FrameData(small_link(), batch_size, **defaults | options)


def fitted(module, frames, ckpt_path=None, **options):
    defaults = {"logger": False, "enable_checkpointing": "callbacks" in options}
    trainer = lightning.Trainer(**QUIET | defaults | options)
    trainer.fit(module, frames, ckpt_path=ckpt_path)
    return trainer


def flat(module):
    return torch.cat([parameter.detach().flatten() for parameter in module.parameters()])


def weights_after(frames, steps=6, trainer=None, **options):
    module = at.DetectorModule(at.UnfoldedGaBP(3), **options)
    fitted(module, frames, max_steps=steps, **trainer or {})
    return flat(module.detector)


def test_stock_callbacks_and_loggers(tmp_path):
    saving = ModelCheckpoint(tmp_path, monitor="val_ber")
    stopping = EarlyStopping("val_loss", min_delta=1, patience=1)
    logger, module = CSVLogger(tmp_path), at.DetectorModule(at.UnfoldedGaBP(3))
    trainer = fitted(
        module,
        data(),
        max_steps=99,
        callbacks=[saving, stopping],
        logger=logger,
        log_every_n_steps=1,
    )
    assert trainer.global_step == 8
    logged = read_rows(f"{logger.log_dir}/metrics.csv")
    assert {"train_loss", "val_loss", "val_ber/afbm-hermite", "gradient_norm"} < logged[0].keys()
    rates = [float(row["learning_rate"]) for row in logged if row["learning_rate"]]
    assert rates == pytest.approx([0.03 * 0.5 ** (step / 80) for step in range(8)])
    best = at.DetectorModule.load_from_checkpoint(
        saving.best_model_path, detector=at.UnfoldedGaBP(3)
    )
    frames = small_link().frames(range(8), stream="validation", importance_sampling=True)
    y, noise_var = frames.observe(11)
    rates = ((best(y, frames.H, noise_var) > 0) != frames.bits).double().mean((1, 2))
    usual = (frames.weight.square() @ rates) / frames.weight.square().sum()
    expected = (rates * frames.weight).mean() + (1 - frames.weight.mean()) * usual
    assert expected.item() == pytest.approx(saving.best_model_score.item())


def test_accumulation_and_epochs_see_the_frames_of_one_large_batch():
    large = weights_after(data(8, batches_per_epoch=100))
    assert_near(weights_after(data(4), trainer={"accumulate_grad_batches": 2}), large, 1e-4)


def test_a_second_fit_sees_the_same_frames_and_another_seed_others():
    frames = data()
    assert torch.equal(weights_after(frames), weights_after(frames))
    assert not torch.equal(weights_after(frames), weights_after(data(seed=1)))


@pytest.mark.parametrize("when", [{"every_n_train_steps": 3}, {"every_n_epochs": 1}])
def test_a_stock_checkpoint_resumes_exactly(tmp_path, when):
    saving = ModelCheckpoint(tmp_path, save_top_k=-1, **when)
    whole = weights_after(data(), 10, {"callbacks": [saving]})
    first = min(tmp_path.glob("epoch=0*"))
    assert torch.equal(weights_after(data(), 10, {"ckpt_path": first}), whole)


def test_a_users_loss_keeps_the_frames_weights():
    expected = weights_after(data())
    assert_near(weights_after(data(), loss=binary_cross_entropy_with_logits), expected, 1e-4)
    assert not torch.allclose(weights_after(data(), loss="squared_error"), expected)


def test_the_loss_over_all_layers_is_their_mean():
    detector = at.UnfoldedGaBP(3)
    (part,) = data().training_parts(range(4))
    y, noise_var = part.frames.observe(part.snr_db)
    wrongness = detector.layer_llrs(y, part.frames.H, noise_var) * (1 - 2.0 * part.frames.bits)
    expected = part.weight * wrongness.exp().log1p().mean((0, 2, 3))
    assert_near(at.DetectorModule(detector, loss_layers="all").detect(part)[1], expected, 1e-5)


def test_a_users_optimizer_and_scheduler():
    def factory(parameters):
        optimizer = torch.optim.SGD(parameters, lr=1.0)
        scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    trainer = fitted(at.DetectorModule(at.UnfoldedGaBP(3), optimizer=factory), data(), max_steps=3)
    assert trainer.optimizers[0].param_groups[0]["lr"] == 0.125


def test_links_take_turns():
    links = {"near": small_link(), "far": small_link(paths=1)}
    batch = next(iter(at.FrameData(links, 5).train_dataloader()))
    assert [(p.label, p.indices, p.frames.paths.gains.shape[1]) for p in batch.parts] == [
        ("near", [0, 2, 4], 3),
        ("far", [1, 3], 1),
    ]


def test_an_unfrozen_link_is_learned_or_refused():
    link = small_link(domain="time")
    start = link.waveform.taps.requires_grad_().clone()
    frames = at.FrameData(link, 2)
    with pytest.raises(ValueError, match="unfrozen"):
        fitted(at.DetectorModule(at.UnfoldedEP(2, 2)), frames, max_steps=2)
    fitted(at.DetectorModule(at.UnfoldedEP(2, 2), link=link), frames, max_steps=2)
    assert not torch.equal(link.waveform.taps, start)


TWO_PROCESSES = """
import os, sys
sys.path[:0] = [sys.argv[1], os.path.join(sys.argv[1], "training")]
os.environ.update(MASTER_ADDR="127.0.0.1", GLOO_SOCKET_IFNAME="lo")
from test_lightning import *
module = at.DetectorModule(WithSpare(3))
trainer = fitted(module, data(5), max_steps=6, strategy="ddp", devices=2)
if trainer.is_global_zero:
    torch.save((flat(module), module.validation.mean("ber")), "result.pt")
"""


class WithSpare(at.UnfoldedGaBP):
    def __init__(self, layers):
        super().__init__(layers)
        self.unused = torch.nn.Parameter(torch.zeros(()))


@pytest.mark.skipif(sys.platform != "linux", reason="The loopback interface's name is Linux's")
@pytest.mark.slow
def test_ddp_gives_the_same_weights_even_with_an_unused_parameter(tmp_path):
    (tmp_path / "fit.py").write_text(TWO_PROCESSES)
    subprocess.run(
        [sys.executable, "fit.py", ROOT / "tests"], cwd=tmp_path, check=True, timeout=200
    )
    module = at.DetectorModule(WithSpare(3))
    fitted(module, data(5), max_steps=6)
    weights, ber = torch.load(tmp_path / "result.pt")
    assert_near(weights, flat(module), 1e-4)
    assert ber == pytest.approx(module.validation.mean("ber"))


def test_half_precision_never_rounds_the_link():
    frames = data()
    (link,) = frames.links.values()
    with pytest.raises(at.InputError, match="32-true"):
        fitted(at.DetectorModule(at.UnfoldedGaBP(2), link=link), frames, precision="bf16-true")
    assert link.waveform.taps.dtype == torch.float64
    with pytest.raises(at.InputError, match="has been rounded"):
        link.to(torch.bfloat16).frames([0])


def test_apples_gpu_is_refused_with_the_remedy():
    module = at.DetectorModule(at.UnfoldedGaBP(2))
    module.trainer = SimpleNamespace(strategy=SimpleNamespace(root_device=torch.device("mps")))
    with pytest.raises(at.InputError, match='accelerator="cpu"'):
        module.setup("fit")
