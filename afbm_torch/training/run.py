"""A whole run: claim its folder, train, store the detector, and test it."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean

import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger
from torch import nn

from afbm_torch import processes
from afbm_torch.detectors.calling import approximation
from afbm_torch.detectors.gabp.classic import GaBP
from afbm_torch.detectors.lmmse import LMMSE
from afbm_torch.errors import InputError, require
from afbm_torch.evaluation.batches import LARGEST_BATCH, USUAL_BATCH
from afbm_torch.evaluation.case import Case
from afbm_torch.evaluation.identity import signed_record
from afbm_torch.evaluation.resuming import resumed_record
from afbm_torch.evaluation.sweep import require_room, try_own_code
from afbm_torch.experiments.evaluate import finish_sweep
from afbm_torch.io.locks import locked_folder
from afbm_torch.io.text import shell_line
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Receiver
from afbm_torch.receivers.known_channel import as_receiver
from afbm_torch.receivers.learned import adopt_design
from afbm_torch.reports.results import Results
from afbm_torch.reports.transmitter import report_transmitter
from afbm_torch.settings.budget import largest_batch, needed_memory, require_fit, require_on
from afbm_torch.settings.classes import Allowed
from afbm_torch.settings.random_links import RANDOM
from afbm_torch.storage import checkpoint, detector_file, record
from afbm_torch.storage.detector_file import DetectorFile
from afbm_torch.storage.seen_channels import note_links
from afbm_torch.tensors import seeded
from afbm_torch.training.best import BestDetector
from afbm_torch.training.checkpoints import Checkpoints
from afbm_torch.training.data import FrameData, MixedIn
from afbm_torch.training.fitting import quiet_lightning, run_trainer
from afbm_torch.training.folder import Claim, claim
from afbm_torch.training.functions import Behaviour, behaviour
from afbm_torch.training.losses import Loss
from afbm_torch.training.module import DetectorModule
from afbm_torch.training.monitor import Monitor
from afbm_torch.training.optimizers import OptimizerFactory, is_optimizer_class
from afbm_torch.training.random_data import RandomlyMixedIn
from afbm_torch.training.settings import RunSettings, Training
from afbm_torch.training.slowness import slowness, use_of_gpu
from afbm_torch.training.start import first_detector
from afbm_torch.training.transmitter import LearnedTransmitter
from afbm_torch.training.transmitter_loss import TransmitterModule

_ENDLESS = 2**53


@dataclass
class Run:
    detector: nn.Module
    links: dict[str, Link]
    settings: RunSettings
    folder: Path
    loss: Loss
    optimizer: OptimizerFactory
    callbacks: Sequence[Callback]
    loggers: Sequence[Logger]
    progress: bool
    has_begun: bool = False

    def __post_init__(self) -> None:
        self.receiver, self.first_link = as_receiver(self.detector), next(iter(self.links.values()))
        self.device = processes.device(self.settings.trainer.accelerator)

    def execute(self, first: DetectorFile | None, resume: bool, allowed: Allowed) -> Results:
        """`first` holds the starting weights, unless the settings alone give them."""
        folder, training, name = self.folder, self.settings.training, self.receiver.label
        if resume and (last := folder / checkpoint.FILE_NAME).is_file():
            weights = checkpoint.read_checkpoint(last)["state_dict"]
            adopt_design(self.detector, weights, "detector")
        stored = self.settings.stored(self.links, self.detector)
        with ExitStack() as stack:
            with LearnedTransmitter(self.links, self.receiver, training) as transmitter:
                self._move(self.device)
                baselines = self._baselines()
                module, data = self._module(), self._data(allowed, baselines)
                self._require_trainable(module, data)
                cases = self._cases({name: self.receiver})
                require_room(cases)
                try_own_code(cases)
                stack.enter_context(processes.held_by_first(locked_folder(folder)))
                functions = behaviour(module, self.first_link)
                found = processes.from_first(
                    lambda: claim(folder, stored, functions, first, resume, allowed)
                )
                self.has_begun = True
                note_links(self.detector, data.all_links)
                self._announce()
                untrained = self._untrained(name, found)
                transmitter.share_points(*untrained.values())
                rivals = baselines | untrained
                monitor = Monitor(folder, name, data, rivals, found.step, transmitter.start)
                stack.callback(monitor.close)
                concern = self._fit(module, data, monitor, found, functions)
            self._move(torch.device("cpu"))  # Where Lightning leaves them, if it has run.
            if parts := training.learned_parts:
                start = transmitter.start
                processes.from_first(lambda: report_transmitter(start, self.links, parts, folder))
            self.receiver.link = self.first_link
            path = folder / detector_file.FILE_NAME
            processes.from_first(
                lambda: detector_file.save_detector(
                    self.detector, path, self.links, snr_db=training.snr_db
                )
            )
            results = self._test({name: self.receiver} | untrained)
            monitor.log_results(results, found.settings)
        if concern and processes.rank() == 0:
            warnings.warn(concern, stacklevel=3)
        return results

    def _move(self, device: torch.device) -> None:
        for part in (self.detector, *self.links.values()):
            part.to(device)

    def _module(self) -> DetectorModule:
        training = self.settings.training
        rates = {key: vars(training)[key] for key in ("learning_rate", "learning_rate_half_life")}
        if not is_optimizer_class(self.optimizer):  # The module refuses a rate that would be idle.
            rates = {key: rate for key, rate in rates.items() if rate != getattr(Training, key)}
        module = TransmitterModule(
            self.detector,
            self.loss,
            self.optimizer,
            optimizer_options={k: v for k, v in training.optimizer.items() if k != "type"},
            loss_layers=training.loss_layers,
            loss_exponent=training.loss_exponent or 1,
            link=self.links,
            link_learning_rate=training.prototype_learning_rate,
            channel_weight=training.channel_weight,
            **rates,
        )
        module.settings = training
        return module

    def _data(self, allowed: Allowed, baselines: dict[str, Receiver]) -> FrameData:
        training = self.settings.training
        data = FrameData(
            self.links,
            training.batch_size,
            training.snr_db,
            self.settings.training_seed,
            snr_weight=training.snr_weight,
            importance_sampling=training.importance_sampling,
            frames_per_turn=training.frames_per_turn,
            unknown_noise=training.unknown_noise,
            batches_per_epoch=_ENDLESS,
            validation_frames=training.validation_frames,
            validation_snr_db=training.validation_snr_db,
            validation_seed=self.settings.seed,
            validation_batch_size=self._validation_batch([self.receiver, *baselines.values()]),
        )
        if training.other_links == [RANDOM]:
            data.mixed_in = RandomlyMixedIn(
                self.receiver,
                self.first_link.constellation,
                self.settings.training_seed,
                self.device,
                training.frames_per_turn,
                training.unknown_noise,
                training.other_frames,
                training.other_weight,
            )
            data.mixed_in.link(0)  # For its refusals, before anything is written.
        elif others := self.settings.other_links(self.first_link.constellation, allowed):
            plain = FrameData(
                {label: link.to(self.device) for label, link in others.items()},
                snr_db=training.other_snr_db,
                seed=self.settings.training_seed,
                snr_weight=0,
                importance_sampling=False,
                frames_per_turn=training.frames_per_turn,
                unknown_noise=training.unknown_noise,
            )
            data.mixed_in = MixedIn(plain, training.other_frames, training.other_weight)
        return data

    def _validation_batch(self, receivers: list[Receiver]) -> int:
        def require_batch(size: int) -> None:
            for link, receiver in product(self.links.values(), receivers):
                require_fit(link, receiver, min(size, self.settings.training.validation_frames))

        most = USUAL_BATCH if self.device.type == "cpu" else LARGEST_BATCH
        size = self.settings.evaluation.batch_size or largest_batch(require_batch, most)
        return min(processes.gather(size))

    def _cases(self, receivers: dict[str, Receiver]) -> list[Case]:
        links = self.links.items()
        return [Case(label, link, receivers, self.settings.evaluation) for label, link in links]

    def _untrained(self, name: str, found: Claim) -> dict[str, Receiver]:
        settings, source = self.settings, found.settings["training"]["start_from"]
        if not settings.training.show_untrained:
            return {}
        first = first_detector(self.detector, settings.training_seed, self.folder, source)
        label = f"{name}_start" if source else f"{name}_untrained"
        return {label: as_receiver(first.to(self.device))}

    def _baselines(self) -> dict[str, Receiver]:
        settings, modulation = self.settings.evaluation, self.first_link.constellation
        classic = GaBP(settings.gabp_iterations, settings.gabp_damping, modulation)
        # Beside a receiver, their names say what they have over it.
        note = "" if self.receiver.is_given_channel else "_given_channel"
        # Without its kernel, GaBP would take longer than the training.
        found = [classic] * modulation.is_square + [LMMSE(modulation)]
        return {f"baseline_{one.label}{note}": as_receiver(one).to(self.device) for one in found}

    def _require_trainable(self, module: DetectorModule, data: FrameData) -> None:
        module.configure_optimizers()  # For its refusals, before anything is written.
        size, count = self.settings.training.batch_size, processes.count()
        require(
            size >= count,
            f"training.batch_size counts all processes, so it must be at least {count}.",
        )
        share = -(-size // count)
        for label, link in self.links.items():
            require(
                link.channel.distinct_frames("train"),
                f"The split of {label} leaves no channel to train on. Raise its first share.",
            )
            require_fit(link, self.receiver, share, training=True)
        if isinstance(data.mixed_in, MixedIn):  # A step holds all its parts at once.
            needed = partial(needed_memory, receiver=self.receiver, training=True)
            more, others = share * data.mixed_in.frames, data.mixed_in.links
            require_on(
                self.device,
                max(needed(link, batch=share) for link in self.links.values())
                + fmean(needed(link, batch=more) for link in others),
                f"Training on {share} frames and {more} of other_links",
                "Reduce training.batch_size or training.other_frames.",
            )

    def _announce(self) -> None:
        if self.progress:
            training = self.settings.training
            snr_db = " to ".join(f"{snr:g}" for snr in training.snr_db)
            origin = f", from {training.start_from}" if training.start_from else ""
            for link in self.links.values():
                processes.say(link.describe())
            what = self.receiver.label + approximation(self.detector)
            processes.say(f"Training {what}, at SNRs of {snr_db} dB{origin}.")
            if notice := use_of_gpu(self.device, training):
                processes.say(notice)
            is_on_cpu = self.device.type == "cpu"
            if is_on_cpu and (notice := slowness(self.detector, self.links.values(), training)):
                processes.say(notice)
            watch = shell_line(["tensorboard", "--logdir", str(self.folder)])
            processes.say(f"The run is in {self.folder}. Watch it with: {watch}")

    def _fit(
        self,
        module: DetectorModule,
        data: FrameData,
        monitor: Monitor,
        found: Claim,
        functions: Behaviour,
    ) -> str | None:
        """Train, and return any concern about the last detector."""
        path, training = self.folder / checkpoint.FILE_NAME, self.settings.training
        best = BestDetector(self.folder, self.links, training.snr_db)
        if found.is_finished:
            stored = checkpoint.read_checkpoint(path)
            module.load_state_dict(stored["state_dict"])
            best.load_state_dict(stored["callbacks"].get(best.state_key, {}))
            return best.concern()
        saving = Checkpoints(path, found.settings, functions, training.checkpoint_every, found.step)
        callbacks = [monitor, best, *self.callbacks, saving]
        with quiet_lightning(), seeded(self.settings.training_seed), saving.deferring_signals():
            trainer = run_trainer(
                training,
                self.settings.trainer.accelerator,
                self.folder,
                callbacks,
                [monitor.board, *self.loggers],
                self.progress,
            )
            trainer.fit(module, data, ckpt_path=path if found.step else None)
        if self.progress and trainer.global_step < training.steps:
            processes.say(f"A callback ended the training at step {trainer.global_step}.")
        return best.concern()

    def _test(self, receivers: dict[str, Receiver]) -> Results:
        self._move(self.device)
        cases = self._cases(receivers)
        if self.settings.training.learn_prototype:
            cases[0].label = "afbm-learned"

        def counts_so_far() -> record.Record:
            try:
                return resumed_record(cases, self.settings.seed, self.folder / record.FILE_NAME)
            except InputError:  # It is the test of this run before it was made longer.
                return signed_record(cases, self.settings.seed)

        counts = processes.from_first(counts_so_far)
        return finish_sweep(cases, counts, self.folder, progress=self.progress)
