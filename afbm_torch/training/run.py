"""A whole run: claim its folder, train, store the detector, and test it."""

import copy
import itertools
import logging
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from afbm_torch import processes
from afbm_torch.errors import InputError, require
from afbm_torch.evaluation import record
from afbm_torch.evaluation.api import detector_name, finish_sweep, labelled
from afbm_torch.evaluation.case import Case
from afbm_torch.evaluation.results import Results
from afbm_torch.evaluation.sweep import new_record, require_room, resumed_record
from afbm_torch.evaluation.waveform_report import report_waveforms
from afbm_torch.io.atomic import PARTIAL_SUFFIX, is_unused, make_writable_folder
from afbm_torch.io.tables import write_csv
from afbm_torch.io.yaml_files import write_yaml
from afbm_torch.settings import detector_file
from afbm_torch.settings.budget import require_fit
from afbm_torch.settings.components import Allowed
from afbm_torch.settings.config import Config, Layer, build_config, differences, read_config
from afbm_torch.training import checkpoints
from afbm_torch.training.module import DetectorTraining
from afbm_torch.training.monitor import Monitor
from afbm_torch.training.prototype import freeze_prototype, release_prototype

CONFIG_NAME = "config.yaml"


def train(config: Config, folder: Path, *, resume: bool, allowed: Allowed = ()) -> Results:
    settings, start = config.resolved(), copy.deepcopy(config.links[0].waveform)
    if config.training.learn_prototype:
        release_prototype(config)
    _require_trainable(config)
    name = detector_name(config.detector)
    links = labelled(config.links)
    cases = [
        Case(label, link, {name: config.detector}, config.evaluation)
        for label, link in links.items()
    ]
    require_room(cases)
    first_step = processes.from_first(lambda: _claim(folder, settings, resume, allowed))
    for link in config.links:
        processes.say(link.describe())
    processes.say(f"Run folder: {folder}    Watch it: tensorboard --logdir {folder}")
    monitor = Monitor(config, settings, folder, first_step)
    try:
        _fit(config, settings, folder, monitor, first_step)
        if config.training.learn_prototype:
            freeze_prototype(config.links[0].waveform)
            cases[0].label = "afbm-learned"
        if processes.rank() == 0:
            detector_file.save_detector(
                config.detector, folder / detector_file.FILE_NAME, config.links
            )
            if config.training.learn_prototype:
                learned = config.links[0].waveform
                taps = learned.window().taps.tolist()
                write_csv(folder / "prototype.csv", [{"tap": tap} for tap in taps], digits=17)
                report_waveforms({"start": start, "learned": learned}, folder, 4000)
        for part in (config.detector, *config.links):
            part.to(processes.device(config.trainer.accelerator))
        counts = processes.from_first(lambda: _test_record(cases, config.seed, folder))
        results = finish_sweep(cases, counts, folder)
        monitor.log_results(results)
    finally:
        monitor.close()
    return results


def _require_trainable(config: Config) -> None:
    parts = (config.detector, *config.links)
    require(
        any(parameter.requires_grad for part in parts for parameter in part.parameters()),
        f"{detector_name(config.detector)} has nothing to learn. Use `afbm evaluate` for it.",
    )
    require(
        config.training.batch_size >= processes.count(),
        f"training.batch_size counts all processes, so it must be at least {processes.count()}.",
    )
    share = -(-config.training.batch_size // processes.count())
    for link in config.links:
        require_fit(link, config.detector, share, training=True)


def _claim(folder: Path, settings: Layer, resume: bool, allowed: Allowed) -> int:
    """Check that nothing in `folder` will be lost, and return the step to go on from."""
    path, step = folder / checkpoints.FILE_NAME, 0
    if not is_unused(folder):
        earlier = read_config(folder / CONFIG_NAME) if (folder / CONFIG_NAME).is_file() else {}
        is_run = "training" in earlier or path.exists()
        require(
            resume and is_run,
            f"{folder} is not empty. Name a new folder with --out"
            + (", or add --resume to go on with its run." if is_run else "."),
        )
        if path.exists():
            checkpoint = checkpoints.read_checkpoint(path)
            earlier, step = checkpoints.stored_settings(checkpoint), checkpoint["global_step"]
        # Resolving again fills in the keys that an older release did not have.
        _require_same(
            build_config([earlier | {"trainer": {}}], allowed).resolved(), settings, folder
        )
    make_writable_folder(folder)
    for leftover in folder.glob(f".*{PARTIAL_SUFFIX}"):
        leftover.unlink()
    write_yaml(folder / CONFIG_NAME, settings)
    return int(step)


def _require_same(earlier: Layer, settings: Layer, folder: Path) -> None:
    changed = differences(earlier | {"trainer": {}}, settings | {"trainer": {}})
    if settings["training"]["steps"] > earlier["training"]["steps"]:
        del changed["training.steps"]
    require(
        not changed,
        f"Cannot resume {folder} with changed settings: {'; '.join(changed.values())}. Only "
        "training.steps may grow. Drop the changes, or start a new run.",
    )


def _fit(config: Config, settings: Layer, folder: Path, monitor: Monitor, first_step: int) -> None:
    for noisy in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(noisy).setLevel(logging.ERROR)
    path, local = folder / checkpoints.FILE_NAME, processes.local_count()
    strategy: DDPStrategy | str = "auto"
    plugins: list = [checkpoints.AtomicCheckpointIO()]
    if processes.count() > 1:
        strategy = DDPStrategy(broadcast_buffers=False)
    elif "SLURM_NTASKS" in os.environ:
        plugins.append(LightningEnvironment())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        trainer = Trainer(
            accelerator=config.trainer.accelerator,
            devices=local,
            num_nodes=processes.count() // local,
            strategy=strategy,
            plugins=plugins,
            max_steps=config.training.steps,
            gradient_clip_val=config.training.gradient_clip,
            callbacks=[
                checkpoints.Checkpoints(path, settings, config.training.checkpoint_every),
                monitor,
            ],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
        )
        trainer.fit(DetectorTraining(config), _Steps(), ckpt_path=path if first_step else None)


class _Steps:
    """Stands in for a data loader: the module makes each step's frames itself."""

    def __iter__(self) -> Iterator[int]:
        return itertools.count()


def _test_record(cases: list[Case], seed: int, folder: Path) -> record.Record:
    try:
        return resumed_record(cases, seed, folder / record.FILE_NAME)
    except InputError:  # It is the test of this run before it was made longer.
        return new_record(cases, seed)
