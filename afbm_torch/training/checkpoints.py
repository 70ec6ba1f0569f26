"""last.ckpt: written atomically, only with finite weights, and on Ctrl-C or SIGTERM."""

import io
import signal
import threading
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.io import CheckpointIO

from afbm_torch import processes
from afbm_torch.errors import InputError, Interrupted, require
from afbm_torch.io.atomic import write_bytes
from afbm_torch.settings.config import Layer, require_version

FORMAT_VERSION = 1
FILE_NAME = "last.ckpt"
_OWN_KEY = "afbm_torch"


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Tensors and plain values only: the file cannot name code to run."""
    remedy = "Restore it from a copy, or delete it to train from the start."
    try:
        with warnings.catch_warnings(action="ignore"):
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch raises many kinds for a damaged file.
        raise InputError(f"{path} is truncated or is not a checkpoint. {remedy}") from error
    require(
        isinstance(checkpoint, dict) and isinstance(checkpoint.get(_OWN_KEY), dict),
        f"{path} is not an afbm_torch checkpoint. {remedy}",
    )
    require_version(checkpoint[_OWN_KEY].get("format_version"), FORMAT_VERSION, path)
    return dict(checkpoint)


def stored_settings(checkpoint: dict[str, Any]) -> Layer:
    return dict(checkpoint[_OWN_KEY]["settings"])


class AtomicCheckpointIO(CheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write_bytes(Path(path), content.getvalue())

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        return read_checkpoint(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class Checkpoints(Callback):
    def __init__(self, path: Path, settings: Layer, every: int) -> None:
        self._path, self._settings, self._every = path, settings, every
        self._signal = 0
        self._handlers: dict[int, Any] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A signal only raises a flag, so that the step in progress ends whole.
        def note(number: int, _: object) -> None:
            self._signal = number

        if threading.current_thread() is threading.main_thread():
            self._handlers = {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM)}

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        finite = all(bool(t.isfinite().all()) for t in (outputs["loss"], *pl_module.parameters()))
        states, step = processes.gather((finite, self._signal)), trainer.global_step
        require(
            all(finite for finite, _ in states),
            f"The loss or a weight is not finite at step {step}; the last checkpoint is intact. "
            "Start a new run with a lower training.learning_rate.",
        )
        stop = max(number for _, number in states)
        if stop or step % self._every == 0 or step == trainer.max_steps:
            trainer.save_checkpoint(self._path, weights_only=False)
        if stop:
            raise Interrupted(stop)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if self._signal:
            raise Interrupted(self._signal)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[_OWN_KEY] = {"format_version": FORMAT_VERSION, "settings": self._settings}
