"""`at.train`, which `afbm train` calls too."""

import copy
import os
import signal
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger
from torch import nn

from afbm_torch import processes
from afbm_torch.detectors.calling import uncompiled
from afbm_torch.errors import InputError, Interrupted, require, require_integer
from afbm_torch.evaluation.results import Results
from afbm_torch.experiments.evaluate import output_folder, own_links, plain_settings
from afbm_torch.experiments.variation import rebuilt, varied_links
from afbm_torch.link.link import Link
from afbm_torch.receivers.calling import is_receiver
from afbm_torch.settings.budget import require_fit
from afbm_torch.settings.building import build
from afbm_torch.settings.classes import Allowed, class_path, find, listed
from afbm_torch.settings.components import own_class
from afbm_torch.settings.config import FILE_NAME, Config, build_config, read_config
from afbm_torch.settings.grid import checked_over
from afbm_torch.settings.layers import Layer, stacked
from afbm_torch.settings.links import Links, describe_link, labelled, link_classes
from afbm_torch.settings.sections import Evaluation, Trainer, Training, with_default_baselines
from afbm_torch.storage.detector_file import (
    START_NAME,
    DetectorFile,
    Source,
    read_detector_file,
    same_weights,
    stored_form,
)
from afbm_torch.training import start
from afbm_torch.training.extras import build_callbacks, build_loggers
from afbm_torch.training.folder import require_run
from afbm_torch.training.losses import LOSSES, Loss
from afbm_torch.training.module import require_parts
from afbm_torch.training.optimizers import OPTIMIZERS, OptimizerFactory
from afbm_torch.training.over import Trainee, stored_over, train_each
from afbm_torch.training.run import Run


def train(
    detector: nn.Module | Source,
    link: Links | None = None,
    *,
    out: Source | None = None,
    resume: bool = False,
    seed: int | None = None,
    training_seed: int | None = None,
    loss: Loss | str | None = None,
    optimizer: OptimizerFactory | Mapping[str, Any] | str | None = None,
    callbacks: Sequence[Callback] = (),
    loggers: Sequence[Logger] = (),
    evaluation: Mapping[str, Any] | None = None,
    trainer: Mapping[str, Any] | None = None,
    classes: Allowed = (),
    progress: bool = True,
    over: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Results:
    """Train a detector or receiver in place, store it in a run's folder, and test it.

    Args:
        detector: A module, trained from its present weights; or a detector file, a run's folder or
            a shipped name, to fine-tune.
        link: One link, or a list or dict of links. By default the receiver's or the
            stored detector's own, or else the paper's with both filters.
        out: The run's folder; by default a new one under runs/.
        resume: Go on with the run in `out`. Settings that are not given are that run's.
        seed: Of all frames; 0 by default.
        training_seed: Of the training frames alone, so that validation and test stay the same.
        loss, optimizer: As for `DetectorModule`, or as in a config.
        callbacks, loggers: Lightning's or your own, beside those of the run.
        evaluation, trainer: The keys of those sections of a config.
        classes: Your own classes that a stored detector or run may name.
        over: Settings to sweep, as in `{"detector.layers": [3, 5], "training.seed": [0, 1]}`. Each
            point trains a copy of `detector`, in a folder of its own under `out`.
        settings: The keys of a config's `training` section, such as `steps` and `snr_db`.
    """
    require(out or not resume, "resume needs the run's folder. Give it as out.")
    folder, layers = output_folder(None if out is None else Path(out), "train"), []
    if swept := checked_over(over) or (stored_over(folder) if resume else {}):
        shared: dict[str, Any] = {"seed": seed, "training_seed": training_seed, "loss": loss}
        shared |= {"optimizer": optimizer, "callbacks": callbacks, "loggers": loggers}
        shared |= {"evaluation": evaluation, "trainer": trainer, "classes": classes}
        prepare = partial(_varied, detector, link, shared | settings | {"progress": progress})
        # Without any entry, this config would pass for the paper's link.
        stored = {"link": "built in Python, where the call resumes it", "training": {}}
        return train_each(prepare, stored, swept, folder, resume, progress)
    if isinstance(detector, str | os.PathLike):
        settings = {"start_from": os.fspath(detector)} | settings
        detector = read_detector_file(detector).build(classes)
    require(isinstance(detector, nn.Module), "detector must be a torch.nn.Module, or a stored one.")
    if settings.get("start_from"):
        layers.append(start.stored_layer(settings["start_from"]))
    if resume:
        require_run(folder)
        layers.append(read_config(folder / FILE_NAME) if (folder / FILE_NAME).is_file() else {})
        layers.append({"trainer": {"devices": 1, "num_nodes": 1}})  # The caller has its own.
    require_parts(loss, optimizer)
    if others := _as_links(settings.get("other_links")):
        settings["other_links"] = list(map(describe_link, others))
        classes = [*listed(classes), *link_classes(others)]
    named = {"seed": training_seed, "loss": _named(loss), "optimizer": _named(optimizer)}
    given = {
        "training": plain_settings(settings | {k: v for k, v in named.items() if v is not None}),
        "evaluation": plain_settings(evaluation or {}),
        "trainer": plain_settings(trainer or {}),
    }
    layers.append(given if seed is None else given | {"seed": seed})
    config = _config(detector, link, stacked(layers), classes)
    allowed = [own_class(detector), *link_classes(config.links), *listed(classes)]
    chosen = config.training.optimizer["type"]
    factory = optimizer if callable(optimizer) else find(chosen, OPTIMIZERS, allowed, "optimizer")
    require(callable(factory), f"{chosen} is no optimizer. Name a class or a function.")
    measure = loss if callable(loss) else find(config.training.loss, LOSSES, allowed, "loss")
    callbacks = [*build_callbacks(config.trainer.callbacks, folder, allowed), *callbacks]
    loggers = [*build_loggers(config.trainer.loggers, folder, allowed), *loggers]
    run = Run(config, folder, measure, factory, callbacks, loggers, progress)
    with _as_a_function_call(run):
        return run.execute(_first_weights(config, folder), resume, allowed)


def _varied(
    detector: nn.Module | Source, link: Links | None, arguments: dict[str, Any], change: Layer
) -> Trainee:
    """The same call for a point of a sweep."""
    own = {"training_seed" if k == "seed" else k: v for k, v in change.get("training", {}).items()}
    arguments = arguments | own | {key: change[key] for key in change.keys() & {"seed"}}
    build(Training, change.get("training"), "training")
    classes, stored_links = arguments["classes"], Layer()
    if isinstance(detector, str | os.PathLike):
        stored, arguments = read_detector_file(detector), {"start_from": detector} | arguments
        detector, stored_links = stored.build(classes), stored.links
    require(isinstance(detector, nn.Module), "detector must be a torch.nn.Module, or a stored one.")
    link = link or getattr(uncompiled(detector), "link", None)
    link = link or build_config([own_links({"": detector}, stored_links)], classes).named_links
    links = copy.deepcopy(varied_links(labelled(link), change.get("link", {}), classes))
    twin = copy.deepcopy(detector)
    if "detector" in change:  # Its weights may not fit other settings.
        seeds = [arguments[key] for key in ("training_seed", "seed") if arguments[key] is not None]
        twin = rebuilt(uncompiled(detector), change["detector"], [*seeds, 0][0])
    arguments["callbacks"] = copy.deepcopy(arguments["callbacks"])
    return lambda folder, resume: train(twin, links, out=folder, resume=resume, **arguments)


@contextmanager
def _as_a_function_call(run: Run) -> Iterator[None]:
    """An early refusal leaves the caller's weights alone, and a signal does what Python's would."""
    config, folder = run.config, run.folder
    threads, weights = torch.get_num_threads(), copy.deepcopy(config.detector.state_dict())
    torch.set_num_threads(config.trainer.threads or threads)
    try:
        yield
    except InputError:
        if not run.has_begun:
            config.detector.load_state_dict(weights)
        raise
    except Interrupted as stop:
        if signal.getsignal(stop.signal) is signal.default_int_handler:
            raise KeyboardInterrupt(f"Go on with out={str(folder)!r} and resume=True.") from None
        if signal.getsignal(stop.signal) is signal.SIG_DFL:
            raise SystemExit(128 + stop.signal) from None
        raise
    finally:
        torch.set_num_threads(threads)


def _as_links(given: Any) -> list[Link]:
    """`other_links`, if they are objects and not a config's sections or names."""
    several = list(given.values()) if isinstance(given, Mapping) else given
    several = several if isinstance(several, list | tuple) else [several]
    has_links = any(isinstance(one, Link) for one in several)
    return list(labelled(several).values()) if has_links else []


def _named(given: object) -> object:
    """A function as config.yaml names it."""
    ours: dict[str, Any] = LOSSES | OPTIMIZERS
    name = next((name for name, known in ours.items() if known is given), None)
    return name or (class_path(given) if callable(given) else given)


def _config(detector: nn.Module, link: Links | None, settings: Layer, classes: Allowed) -> Config:
    seed = settings.get("seed", 0)
    require_integer("seed", seed, 0)
    if link is None and is_receiver(detector):
        link = uncompiled(detector).link
    if link is None:
        stored = {key: settings[key] for key in ("link", "links") if settings.get(key)}
        link = build_config([own_links({"": detector}, stored)], classes).named_links
    trainer = build(Trainer, settings["trainer"], "trainer")
    require(
        trainer.devices * trainer.num_nodes == 1 or processes.count() > 1,
        "at.train starts no processes. Use `afbm train`, or start a torch.distributed group first.",
    )
    require(
        trainer.accelerator == "cpu" or torch.cuda.is_available(),
        "trainer.accelerator asks for a GPU, and torch sees none. Use cpu.",
    )
    training = build(Training, settings["training"], "training")
    given = with_default_baselines(settings["evaluation"], is_receiver(detector))
    evaluation = build(Evaluation, given, "evaluation")
    return Config(seed, labelled(link), detector, training, evaluation, trainer)


def _first_weights(config: Config, folder: Path) -> DetectorFile | None:
    """Load any stored start, and refuse now what could not be stored after the training."""
    for link in config.links:  # The check below makes frames.
        require_fit(link, config.detector, 1, training=True)
    source = config.training.start_from
    stored = read_detector_file(source) if source else None
    if stored:
        start.load_start(config.detector, stored)
    own = stored_form(config.detector, config.named_links, folder / START_NAME)
    if stored and same_weights(stored.weights, own.weights):
        return stored if stored.shipped_name and not own.attributes else own
    return None if start.is_as_built(config.detector, own, config.training_seed) else own
