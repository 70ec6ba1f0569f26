"""One link of a sweep, with the detectors and baselines that run on it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from afbm_torch.channels.importance import MAX_WEIGHT
from afbm_torch.detectors.calling import AnyDetector, evaluating, uncompiled
from afbm_torch.errors import require
from afbm_torch.evaluation.baselines import BOUND as BOUND
from afbm_torch.evaluation.baselines import TRUE_CHANNEL, Baselines
from afbm_torch.evaluation.counting import (
    bound_errors,
    column_energies,
    count_errors,
    decoded_bound_errors,
)
from afbm_torch.evaluation.statistics import Estimate, ber_interval, share_interval
from afbm_torch.link.frames import Frames
from afbm_torch.link.link import Link
from afbm_torch.modulation import constellation
from afbm_torch.receivers.calling import (
    Outcome,
    feedback_iterations,
    is_receiver,
    run,
    shows_layers,
)
from afbm_torch.receivers.joint import JointReceiver
from afbm_torch.receivers.knowledge import require_code, require_pilot
from afbm_torch.settings.budget import require_fit
from afbm_torch.settings.components import DETECTORS
from afbm_torch.settings.sections import Evaluation, Target
from afbm_torch.storage.record import Point
from afbm_torch.storage.seen_channels import require_unseen
from afbm_torch.tensors import seeded


def require_modulation(name: str, detector: object, link: Link) -> None:
    sent = link.constellation.name
    own = getattr(detector, "modulation", sent)
    require(
        not isinstance(own, str) or constellation(own).name == sent,
        f"{name} detects {own}, but the link sends {sent}. Change one of them.",
    )


@dataclass
class Case:
    label: str
    link: Link
    detectors: Mapping[str, AnyDetector]
    settings: Evaluation
    swept: Mapping[str, Any] = field(default_factory=dict)
    """The value of each setting that the sweep varies."""

    def __post_init__(self) -> None:
        settings = self.settings
        for name, detector in self.detectors.items():
            require_modulation(name, detector, self.link)
            require_unseen(name, detector, self.link)
            require(name not in settings.baselines, f"{name!r} names a baseline. Use another name.")
            if is_receiver(detector):
                require_pilot(name, self.link)
            if spent := feedback_iterations(detector):
                require_code(name, self.link.code).left_after(spent)
        self.target = Target.of(settings, self.link.code is not None)
        self.baselines = Baselines(self.link, self.detectors, settings)
        everything = self.detectors_at(Point())
        require(
            any(map(is_receiver, everything.values())) or not settings.estimate_noise,
            "estimate_noise applies only to receivers. Remove it.",
        )
        if TRUE_CHANNEL in settings.baselines:
            require_modulation("true_channel_detector", everything[TRUE_CHANNEL], self.link)
            require_unseen("true_channel_detector", everything[TRUE_CHANNEL], self.link)
        layouts = {name: self._layout(name, one) for name, one in everything.items()}
        self._depths = {name: depth for name, (depth, _) in layouts.items()}
        if self.link.code:  # Decoding every layer would take many times as long as the rest.
            self._depths = dict.fromkeys(self._depths, 1)
        self.layers = {name: depth for name, (depth, _) in layouts.items()}
        """Of each detector, whether they are counted or not."""
        self._estimating = [name for name, (_, has_nmse) in layouts.items() if has_nmse]
        if BOUND in settings.baselines:
            self._depths[BOUND] = 1
        require(self._depths, "There is nothing to evaluate. Name a detector or a baseline.")

    @property
    def key(self) -> str:
        """Its name in the record and in messages."""
        return ", ".join([self.label, *(f"{key}={value}" for key, value in self.swept.items())])

    @property
    def columns(self) -> dict[str, range]:
        """Each curve's columns in a point's table, one for each layer."""
        columns, start = {}, 1
        for name, depth in self._depths.items():
            columns[name] = range(start, start := start + depth)
        return columns

    @property
    def nmse_columns(self) -> dict[str, range]:
        """Those of each receiver's NMSE, which follow."""
        columns, start = {}, 1 + sum(self._depths.values())
        for name in self._estimating:
            columns[name] = range(start, start := start + self._depths[name])
        return columns

    def places(self, names: Sequence[str]) -> list[int]:
        """Where the columns of a table of only these curves lie in the whole one."""
        kinds = self.columns, self.nmse_columns
        return [0, *(column for kind in kinds for name in names for column in kind.get(name, ()))]

    def is_bound(self, name: str) -> bool:
        return name == BOUND and name not in self.detectors

    def has_bler(self, name: str) -> bool:
        """Without a code, the bound is a mean of bit errors, and has no wrong frames."""
        return self.link.code is not None or not self.is_bound(name)

    @property
    def measured(self) -> dict[str, int]:
        """The curves that have the target's metric, each with its last column."""
        names = (n for n in self._depths if self.target.metric == "ber" or self.has_bler(n))
        return {name: self.columns[name][-1] for name in names}

    def kind(self, name: str) -> str | None:
        """What a curve is, whatever its name: a baseline's family, or the type of one of ours."""
        if name not in self.detectors:
            return "gabp_tuned" if name.startswith("gabp_tuned") else name
        ours = {cls: label for label, cls in DETECTORS.items()}
        return ours.get(type(uncompiled(self.detectors[name])))

    @property
    def width(self) -> int:
        return 1 + sum(map(len, [*self.columns.values(), *self.nmse_columns.values()]))

    def count_only_last_layer(self, name: str) -> None:
        self._depths[name] = 1

    @property
    def frame_bits(self) -> int:
        return self.link.information_bits

    @property
    def max_weight(self) -> float:
        return MAX_WEIGHT if self.settings.importance_sampling else 1.0

    def repeats_channels(self, frames: int) -> bool:
        return frames > self.link.channel.distinct_frames("test")

    def by_channel(self, values: np.ndarray) -> np.ndarray:
        """Figures [frames, ...] as independent samples with the same mean.

        Frames that share one of a file's channels are not independent, and count as one sample.
        """
        if not self.repeats_channels(len(values)):
            return values
        count = int(self.link.channel.distinct_frames("test"))
        sums = np.zeros((count, *values.shape[1:]))
        np.add.at(sums, np.arange(len(values)) % count, values)
        return sums * (count / len(values))

    def rates(self, point: Point, columns: list[int], first: int = 0) -> np.ndarray:
        """The weighted errors in the target's metric from frame `first` on, [samples, columns]."""
        weight, errors = point.table()[first:, :1], point.table()[first:, columns]
        rates = errors > 0 if self.target.metric == "bler" else errors / self.frame_bits
        return self.by_channel(weight * rates)

    def ber(self, point: Point, column: int) -> Estimate:
        table = point.table()
        rates = table[:, 0] * table[:, column] / self.frame_bits
        return ber_interval(self.by_channel(rates), self.max_weight)

    def bler(self, point: Point, column: int) -> Estimate:
        return self.share(point, point.table()[:, column] > 0)

    def share(self, point: Point, hits: np.ndarray) -> Estimate:
        """That of the point's frames which are `hits`."""
        weight = point.table()[:, 0]
        hit, missed = (self.by_channel(weight * frames) for frames in (hits, ~hits))
        return share_interval(hit, missed, self.max_weight)

    def detectors_at(self, point: Point) -> dict[str, AnyDetector]:
        return {**self.detectors} | self.baselines.at(point.dampings)

    def frames(self, indices: Sequence[int], **options: Any) -> dict[str, Frames]:
        """Each curve's frames. They are the same, but the true channel has no pilot or error."""
        found = dict.fromkeys(self._depths, self.link.frames(indices, **options))
        if TRUE_CHANNEL in self.settings.baselines:
            link = self.link.without_pilot() if self.link.pilot else self.link
            plain = link.frames(indices, **options)
            found[TRUE_CHANNEL] = replace(plain, H=link.effective_channel(plain.paths))
        return found

    def run(
        self, name: str, detector: AnyDetector, frames: Frames, snr_db: Any, layers: bool = False
    ) -> Outcome:
        blind = self.settings.estimate_noise
        with evaluating([detector]):
            return run(detector, frames, snr_db, name, layers=layers, estimate_noise=blind)

    @torch.no_grad()
    def count(
        self,
        indices: range,
        points: dict[int, Point],
        seed: int,
        names: Collection[str] | None = None,
    ) -> dict[int, np.ndarray]:
        """The rows that the test frames `indices` add to `points`, which are keyed by SNR index.

        With `names`, the other curves' columns are NaN.
        """
        sampling, tables = self.settings.importance_sampling, {}
        wanted = [name for name in self._depths if names is None or name in names]
        frames = self.frames(indices, seed=seed, importance_sampling=sampling)
        energies = None
        if any(map(self.is_bound, wanted)):
            energies = column_energies(self.link, frames[BOUND])
        for index, point in points.items():
            snr_db, nmses, detectors = self.settings.snr_db[index], [], self.detectors_at(point)
            columns = [next(iter(frames.values())).weight[:, None]]
            for name in (name for name in wanted if name in detectors):
                depth, detector = self._depths[name], detectors[name]
                # A detector that draws from torch's generator gets the same numbers on a resume.
                with seeded(indices.start):
                    llrs, nmse = self.run(name, detector, frames[name], snr_db, layers=depth > 1)
                require(
                    len(llrs) == depth,
                    f"{name} showed {depth} layers, then {len(llrs)}. Repeat the last layer's LLRs "
                    "where it stops early.",
                )
                columns.append(count_errors(llrs, frames[name], snr_db, name, detector))
                nmses += [] if nmse is None else [nmse.T]
            if energies is not None and self.link.code:
                columns.append(decoded_bound_errors(self.link, energies, snr_db, frames[BOUND]))
            elif energies is not None:
                columns.append(bound_errors(self.link, energies, snr_db))
            tables[index] = np.full((len(indices), self.width), np.nan)
            tables[index][:, self.places(wanted)] = torch.cat(columns + nmses, 1).cpu().numpy()
        return tables

    @torch.no_grad()
    def _layout(self, name: str, detector: AnyDetector) -> tuple[int, bool]:
        """The layers that it shows, and whether it has an NMSE."""
        if type(detector) is JointReceiver:
            return detector.rounds, True
        if type(detector) in DETECTORS.values():
            return getattr(detector, "layers", getattr(detector, "iterations", 1)), False
        if not shows_layers(detector):
            return 1, False
        require_fit(self.link, detector, 1)
        frames = self.link.frames([0], stream="validation")
        with seeded(0):
            llrs, nmse = self.run(name, detector, frames, self.settings.snr_db[0], layers=True)
        return len(llrs), nmse is not None


def share_target(cases: Sequence[Case]) -> None:
    """Coded and uncoded links of one sweep are compared by one metric."""
    is_coded = any(case.link.code for case in cases)
    for case in cases:
        case.target = Target.of(case.settings, is_coded)
        require(case.measured, f"Without a code, {BOUND} has no BLER. Name a detector too.")
