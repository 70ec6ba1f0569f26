"""A run's Lightning Trainer, inside the process group that the command has set up."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from afbm_torch import processes
from afbm_torch.errors import InputError
from afbm_torch.training.checkpoints import AtomicCheckpointIO
from afbm_torch.training.progress import StepBar
from afbm_torch.training.settings import Training


class _Joined(LightningEnvironment):
    """Shows each process as a node of its own, so Lightning starts none and ignores SLURM."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_port(self) -> int:
        return 0  # The group exists, so nothing will listen.

    def node_rank(self) -> int:
        return processes.rank()

    def local_rank(self) -> int:
        return 0

    def teardown(self) -> None:
        """The variables of the job are not Lightning's to delete."""


def run_trainer(
    settings: Training,
    accelerator: str,
    folder: Path,
    callbacks: Sequence[Callback],
    loggers: Sequence[Logger],
    progress: bool,
) -> Trainer:
    device, shared = processes.device(accelerator), processes.count() > 1
    own_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    plugins: list[Any] = [AtomicCheckpointIO(), _Joined()]
    return Trainer(
        accelerator=device.type,
        devices=1 if device.type == "cpu" else [device.index],
        num_nodes=processes.count(),
        strategy=DDPStrategy(broadcast_buffers=False) if shared else "auto",
        plugins=plugins,
        # Under SLURM, Lightning resumes any hpc_ckpt_*.ckpt that it finds in this folder.
        default_root_dir=folder,
        max_steps=settings.steps,
        gradient_clip_val=settings.gradient_clip,
        val_check_interval=settings.validate_every,
        check_val_every_n_epoch=None,
        num_sanity_val_steps=-1,  # A whole validation of the starting detector.
        callbacks=[*([StepBar()] if progress and not own_bar else []), *callbacks],
        logger=list(loggers),
        log_every_n_steps=1,
        enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
        enable_progress_bar=progress or own_bar,
        enable_model_summary=False,
        use_distributed_sampler=False,
        inference_mode=False,
    )


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Its advice is about settings that a run's user does not have."""
    chatty = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in chatty]
    for logger in chatty:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    except (MisconfigurationException, RuntimeError) as error:
        if isinstance(error, MisconfigurationException) or "Early stopping" in str(error):
            raise InputError(f"A callback or logger does not fit the run: {error}") from error
        raise
    finally:
        for logger, level in zip(chatty, levels, strict=True):
            logger.setLevel(level)
