"""One link of a sweep, with the receivers and baselines that run on it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afbm_torch.detectors.calling import evaluating
from afbm_torch.errors import require
from afbm_torch.evaluation.baselines import BOUND, TRUE_CHANNEL, Baselines, Context, kind_of
from afbm_torch.evaluation.bound import bound_errors, column_energies
from afbm_torch.evaluation.metrics import (
    BIT_ERRORS,
    OF_RECEIVERS,
    Sample,
    measures,
    metric,
    series_names,
    user_errors,
)
from afbm_torch.evaluation.sampling import is_sampled
from afbm_torch.evaluation.settings import Evaluation, Target
from afbm_torch.evaluation.statistics import Weighted
from afbm_torch.link.frames import Frames
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Estimate, Receiver
from afbm_torch.receivers.known_channel import unwrapped
from afbm_torch.settings.components import DETECTORS
from afbm_torch.storage.record import WEIGHT, Key, Measured, Point
from afbm_torch.storage.seen_channels import require_unseen
from afbm_torch.tensors import seeded


@dataclass
class Case:
    label: str
    link: Link
    receivers: Mapping[str, Receiver]
    settings: Evaluation
    swept: Mapping[str, Any] = field(default_factory=dict)
    """The value of each setting that the sweep varies."""

    def __post_init__(self) -> None:
        settings = self.settings
        for name in self.receivers:
            require(name not in settings.baselines, f"{name!r} names a baseline. Use another name.")
        require(self.curves, "There is nothing to evaluate. Name a detector or a baseline.")
        self.target = Target.of(settings, self.link.code is not None)
        self.baselines = Baselines(settings.baselines, Context(self.link, settings, self.receivers))
        self._require_runnable(self.receivers)
        baselines = self.baselines.at({})
        self._require_runnable(baselines)
        everything = {**self.receivers, **baselines}
        self.estimating = [name for name, one in everything.items() if not one.is_given_channel]
        """The curves that are not given the channel."""
        require(
            not settings.estimate_noise or self.estimating,
            "estimate_noise applies only to receivers. Remove it.",
        )

    @property
    def key(self) -> str:
        """Its name in the record and in messages."""
        return ", ".join([self.label, *(f"{key}={value}" for key, value in self.swept.items())])

    @property
    def curves(self) -> list[str]:
        """The receivers, then the baselines, with the bound last."""
        return [*self.receivers, *sorted(self.settings.baselines, key=lambda name: name == BOUND)]

    @property
    def targeted(self) -> list[str]:
        """The curves that have the target's metric."""
        return [name for name in self.curves if self._can_have(name, self.target.metric)]

    def is_bound(self, name: str) -> bool:
        return name == BOUND and name not in self.receivers

    def kind(self, name: str) -> str | None:
        """What a curve is, whatever its name: a baseline's family, or the type of one of ours."""
        if name not in self.receivers:
            return kind_of(name)
        ours = {cls: label for label, cls in DETECTORS.items()}
        return ours.get(type(unwrapped(self.receivers[name])))

    def channel_knowledge(self, name: str) -> str:
        """Whether a curve's channel is "estimated", or else given: "perfect" or "imperfect"."""
        if name in self.estimating:
            return "estimated"
        has_errors = self.link.channel.gain_error or self.link.channel.doppler_error
        is_spared = name in self.settings.baselines and name in (BOUND, TRUE_CHANNEL)
        return "imperfect" if has_errors and not is_spared else "perfect"

    def receivers_at(self, point: Point) -> dict[str, Receiver]:
        """With the baselines, as they are tuned for `point`."""
        return {**self.receivers, **self.baselines.at(point.tuned)}

    def record_keys(self, name: str) -> list[Key]:
        """What the record keeps of a curve."""
        kept = [BIT_ERRORS, *([] if self.is_bound(name) else measures(self.settings.metrics))]
        kept = [one for one in kept if name in self.estimating or one not in OF_RECEIVERS]
        names = [BIT_ERRORS, *(n for one in kept for n in self._series_names(one))]
        return [Key(name, one) for one in dict.fromkeys(names)]

    def sample(self, point: Point, name: str, of: str, layer: int = -1) -> Sample | None:
        """The frames behind the metric `of`, if the curve has it."""
        by_user = [point.values(Key(name, one)) for one in self._series_names(metric(of).measure)]
        if not by_user[0].size or not self._can_have(name, of):
            return None
        values = np.stack([one[:, layer] for one in by_user], 1)
        return Sample(values, point.values(WEIGHT)[:, 0], self.link)

    def errors(self, point: Point, name: str) -> Sample:
        """A curve's bit errors after its last layer."""
        sample = self.sample(point, name, "ber")
        assert sample is not None
        return sample

    def target_rates(self, point: Point) -> Weighted:
        """The errors in the target's metric, with the values [samples, `targeted` curves]."""
        curves = [self.errors(point, n).error_rates(self.target.metric) for n in self.targeted]
        return curves[0]._replace(values=np.stack([curve.values for curve in curves], 1))

    def frames(self, indices: Sequence[int], **options: Any) -> dict[str, Frames]:
        """Each curve's frames. They are the same, but the true channel has no pilot or error."""
        found = dict.fromkeys(self.curves, self.link.frames(indices, **options))
        if TRUE_CHANNEL in self.settings.baselines:
            link = self.link.without_pilot() if self.link.pilot else self.link
            plain = link.frames(indices, **options)
            true = link.for_data(plain.air.channel.in_domain(link.domain)) if plain.air else plain.H
            found[TRUE_CHANNEL] = replace(plain, H=true)
        return found

    def run(
        self, receiver: Receiver, frames: Frames, snr_db: float | Tensor, every_round: bool = False
    ) -> list[Estimate]:
        blind = self.settings.estimate_noise
        with evaluating([receiver]):
            return receiver.on_frames(
                self.link, frames, snr_db, every_round=every_round, estimate_noise=blind
            )

    @torch.no_grad()
    def count(
        self,
        indices: range,
        points: Mapping[int, Point],
        seed: int,
        names: Collection[str] | None = None,
    ) -> dict[int, Measured]:
        """What the test frames `indices` add to `points`, which are keyed by their SNR's index.

        With `names`, only those curves run.
        """
        wanted = [name for name in self.curves if names is None or name in names]
        sampling = is_sampled(self.link, self.settings.importance_sampling)
        frames = self.frames(indices, seed=seed, importance_sampling=sampling)
        has_bound = any(map(self.is_bound, wanted))
        energies = column_energies(self.link, frames[BOUND]) if has_bound else None
        found = {}
        for index, point in points.items():
            snr_db, receivers = self.settings.snr_db[index], self.receivers_at(point)
            measured = {WEIGHT: frames[self.curves[0]].weight[:, None]}
            for name in (name for name in wanted if name in receivers):
                # A detector that draws from torch's generator gets the same numbers on a resume.
                with seeded(indices.start):
                    measured |= self.measure(name, receivers[name], frames[name], snr_db)
            if energies is not None:
                errors = bound_errors(self.link, energies, snr_db, frames[BOUND])
                measured |= self._error_series(BOUND, errors[:, None])
            found[index] = {key: values.double().cpu().numpy() for key, values in measured.items()}
        return found

    def measure(
        self, name: str, receiver: Receiver, frames: Frames, snr_db: float
    ) -> dict[Key, Tensor]:
        """Each measure as [B, layers]. One that does not apply has no layers."""
        # Decoding every layer would take many times as long as the rest.
        estimates = self.run(receiver, frames, snr_db, every_round=self.link.code is None)
        require(
            not any(estimate.llr.isnan().any() for estimate in estimates),
            f"{name} gave NaN LLRs at {snr_db:g} dB, so it has no BER. Fix the detector.",
        )
        errors = [user_errors(estimate, frames, self.link.antennas.users) for estimate in estimates]
        found = self._error_series(name, torch.stack(errors, 1))
        for key, measure in measures(self.settings.metrics).items():
            layers = [measure(estimate, frames) for estimate in estimates]
            given = [values for values in layers if values is not None]
            if len(given) == len(layers):
                found |= self._series(name, key, torch.stack(given, 1))
            else:
                found |= {Key(name, one): frames.bits[:, :0, 0] for one in self._series_names(key)}
        return found

    def _series_names(self, measure: str) -> list[str]:
        return series_names(measure, self.link.antennas.users)

    def _series(self, curve: str, measure: str, values: Tensor) -> dict[Key, Tensor]:
        """From [B, layers], or [B, layers, users]."""
        by_user = values.reshape(*values.shape[:2], -1).unbind(2)
        names = self._series_names(measure)
        return {Key(curve, name): own for name, own in zip(names, by_user, strict=True)}

    def _error_series(self, curve: str, errors: Tensor) -> dict[Key, Tensor]:
        """The record keeps the sum over the users too."""
        return {Key(curve, BIT_ERRORS): errors.sum(2)} | self._series(curve, BIT_ERRORS, errors)

    def _require_runnable(self, receivers: Mapping[str, Receiver]) -> None:
        for name, receiver in receivers.items():
            name = "true_channel_detector" if name == TRUE_CHANNEL else name
            receiver.require_link(name, self.link)
            if self.settings.estimate_noise:
                receiver.require_unknown_noise(name, self.link)
            require_unseen(name, unwrapped(receiver), self.link)

    def _can_have(self, name: str, of: str) -> bool:
        """Without a code, the bound is a mean of bit errors, and has no wrong frames."""
        return not (metric(of).counts_frames and self.is_bound(name) and self.link.code is None)


def share_target(cases: Sequence[Case]) -> None:
    """Coded and uncoded links of one sweep are compared by one metric."""
    is_coded = any(case.link.code for case in cases)
    for case in cases:
        case.target = Target.of(case.settings, is_coded)
        require(case.targeted, f"Without a code, {BOUND} has no BLER. Name a detector too.")
