"""What a run shows while it trains: a progress bar and TensorBoard."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from matplotlib.backends.backend_agg import FigureCanvasAgg
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams
from tqdm import tqdm

from afbm_torch import processes
from afbm_torch.detectors.exact import LMMSE
from afbm_torch.detectors.gabp import GaBP
from afbm_torch.evaluation.api import detector_name, labelled
from afbm_torch.evaluation.counting import AnyDetector, count_errors
from afbm_torch.evaluation.figures import ber_figure
from afbm_torch.evaluation.results import Results
from afbm_torch.link.link import Link
from afbm_torch.settings.config import Config, Layer


class Monitor(Callback):
    """Baselines are TensorBoard runs of their own, so that they share the detector's charts."""

    def __init__(self, config: Config, settings: Layer, folder: Path, first_step: int) -> None:
        self._config, self._settings, self._folder = config, settings, folder / "tensorboard"
        self._first_step, self._name = first_step, detector_name(config.detector)
        self._writers: dict[str, SummaryWriter] = {}
        self._baselines: dict[tuple[str, str], float] = {}
        self._links = labelled(config.links)
        self._shown: dict[str, str] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        evaluation, modulation = self._config.evaluation, self._config.links[0].constellation.name
        classic = GaBP(evaluation.gabp_iterations, evaluation.gabp_damping, modulation)
        self._bar = tqdm(
            desc="training",
            total=trainer.max_steps,
            initial=self._first_step,
            unit="step",
            disable=processes.rank() > 0,
            mininterval=1,
        )
        for label, link in self._links.items():
            for baseline in (classic, LMMSE(modulation)):
                self._baselines[baseline.label, label] = self._validation_ber(link, baseline)
        if self._first_step == 0:
            self._validate(0)
        self._log_schedule(self._first_step)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        step = trainer.global_step
        loss = float(np.mean(processes.gather(outputs["loss"].item())))
        self._scalar(self._name, "loss/train", loss, step)
        self._log_schedule(step)
        if step % self._config.training.validate_every == 0 or step == trainer.max_steps:
            self._validate(step)
        self._bar.set_postfix({"loss": f"{loss:.2e}"} | self._shown, refresh=False)
        self._bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.close()

    def on_exception(self, *_: Any, **__: Any) -> None:
        if hasattr(self, "_bar"):
            self._bar.close()

    def log_results(self, results: Results) -> None:
        if processes.rank() > 0:
            return
        writer, step = self._writer(self._name), self._config.training.steps
        canvas = FigureCanvasAgg(ber_figure(results.rows))
        canvas.figure.set_dpi(150)
        canvas.draw()
        writer.add_image(
            "test/curves", np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC"
        )
        middle = self._config.evaluation.snr_db[len(self._config.evaluation.snr_db) // 2]
        metrics = {
            f"test/ber, {row['waveform']} at {middle:g} dB": row["ber"]
            for row in results.rows
            if row["detector"] == self._name and row["snr_db"] == middle
        }
        # add_hparams would open a run of its own.
        for summary in hparams(_flattened(self._settings), metrics):
            writer._get_file_writer().add_summary(summary)
        for tag, value in metrics.items():
            writer.add_scalar(tag, value, step)

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()

    def _validate(self, step: int) -> None:
        for label, link in self._links.items():
            tag = f"ber/validation, {label} at {self._snr_db:g} dB"
            self._config.detector.eval()
            ber = self._validation_ber(link, self._config.detector)
            self._config.detector.train()
            self._shown[label] = f"{ber:.2e}"
            self._scalar(self._name, tag, ber, step)
            for name in ("gabp", "lmmse"):
                self._scalar(f"baseline_{name}", tag, self._baselines[name, label], step)
        for writer in self._writers.values():
            writer.flush()

    @property
    def _snr_db(self) -> float:
        training = self._config.training
        chosen = training.validation_snr_db
        return float(np.mean(training.snr_db)) if chosen is None else chosen

    @torch.no_grad()
    def _validation_ber(self, link: Link, detector: AnyDetector) -> float:
        count, size = self._config.training.validation_frames, self._config.evaluation.batch_size
        errors = 0.0
        for first in range(0, count, size)[processes.rank() :: processes.count()]:
            indices = range(first, min(first + size, count))
            frames = link.frames(
                indices, seed=self._config.seed, stream="validation", importance_sampling=True
            )
            counts = count_errors(detector, frames, self._snr_db, detector_name(detector))
            errors += float((counts[:, -1] * frames.weight).sum())
        return sum(processes.gather(errors)) / (
            count * link.waveform.size * link.constellation.bits
        )

    @torch.no_grad()
    def _log_schedule(self, step: int) -> None:
        """Each layer is a run too, so that one chart shows a control in all layers."""
        for name, values in getattr(self._config.detector, "schedule", dict)().items():
            for layer, value in enumerate(values.tolist(), start=1):
                self._scalar(f"layer_{layer:02}", f"schedule/{name}", value, step)

    def _scalar(self, run: str, tag: str, value: float, step: int) -> None:
        if processes.rank() == 0:
            self._writer(run).add_scalar(tag, value, step)

    def _writer(self, run: str) -> SummaryWriter:
        if run not in self._writers:
            # Steps that a killed run logged after its last checkpoint are about to be repeated.
            purge = self._first_step + 1 if self._first_step else None
            self._writers[run] = SummaryWriter(
                str(self._folder / run), purge_step=purge, flush_secs=10
            )
        return self._writers[run]


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping):
            flat |= _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            flat[prefix + key] = f"{value!s:.60}" if isinstance(value, list) else value
    return flat
