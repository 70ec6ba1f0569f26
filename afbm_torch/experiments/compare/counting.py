"""An entry's test frames. Every frame is decoded at every SNR that is counted."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from afbm_torch import processes
from afbm_torch.evaluation.case import Case
from afbm_torch.evaluation.resuming import resumed_record
from afbm_torch.evaluation.settings import Evaluation
from afbm_torch.evaluation.statistics import Weighted, has_few_errors, resampled_means, snr_at
from afbm_torch.evaluation.sweep import Sweep
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Receiver
from afbm_torch.storage.record import FILE_NAME, stored_identity

_WIDEST_DB, _MOST_SNRS, _OPEN_SHARE = 16, 12, 0.005
# Where the log of the BLER falls by d over h dB, interpolating it is off by up to 0.035·h·d dB.
_COARSEST, _FINEST_DB = 1.5, 1 / 16

Counts = dict[float, Weighted]
"""By E_s/N_0: the share of the users whose word is wrong, [frames]."""


@dataclass
class Counter:
    """Each SNR has a record of its own, so that a new one costs no check of the others."""

    name: str
    link: Link
    receivers: Mapping[str, Receiver]
    folder: Path
    seed: int

    def at(self, esn0_db: float, frames: int, purpose: str) -> Counts:
        path = self.folder / f"{purpose}{esn0_db:+g}.npz"
        return self._counted(path, frames, [esn0_db])

    def around(self, target: float, start_db: float, frames: int) -> Counts:
        """The SNRs that bracket `target`, as far as any do."""
        counts, path = {}, self.folder / FILE_NAME
        if path.exists():  # The net gain kept all SNRs in one record.
            counts = self._counted(path, frames, stored_identity(path)["evaluation"]["snr_db"])
        while (snr := _next_snr(counts, target) if counts else round(start_db)) is not None:
            counts = dict(sorted((counts | self.at(snr, frames, "test")).items()))
        return counts

    def _counted(self, path: Path, frames: int, snrs: list[float]) -> Counts:
        settings = Evaluation(snrs, frames, baselines=[], metric="bler")
        case = Case(self.name, self.link, self.receivers, settings)
        record = processes.from_first(lambda: resumed_record([case], self.seed, path))
        Sweep(record, self.seed, path, progress=False).run(case)
        rates = map(case.target_rates, record.points[case.key])
        by_frame = (one._replace(values=one.values[:, 0].astype(float)) for one in rates)
        return dict(zip(settings.snr_db, by_frame, strict=True))


def crossings(counts: Counts, target: float) -> np.ndarray:
    """The E_s/N_0 for `target` and then its resamples, which all entries pair by frame; or NaN."""
    return snr_at(np.array(list(counts)), _curves(counts), target)


def _curves(counts: Counts) -> np.ndarray:
    """The BLER, [1 + resamples, SNRs]. No error counts as half a one, which has a logarithm."""
    points = [one._replace(values=one.values[:, None]) for one in counts.values()]
    return resampled_means(points)[..., 0].clip(min=0.5 / len(points[0].values))


def _next_snr(counts: Counts, target: float) -> float | None:
    """First a bracket, then one that is narrow enough, then one that holds nearly all resamples."""
    snrs, curves = list(counts), _curves(counts)
    bler, span = curves[0], snrs[-1] - snrs[0]
    if bler[0] < target or bler.min() >= target:
        step = max(span - 1, 1)
        return (
            None if span > _WIDEST_DB else snrs[0] - step if bler[0] < target else snrs[-1] + step
        )
    after = int((bler < target).argmax())
    gap, has_errors = snrs[after] - snrs[after - 1], counts[snrs[after]].values.any()
    if gap > 1:
        return snrs[after - 1] + max(gap // 2, 1)
    is_coarse = not has_errors or gap * math.log(bler[after - 1] / bler[after]) > _COARSEST
    # With few errors the resamples scatter widely, and fine steps would only spend frames.
    is_rough = has_few_errors(len(counts[snrs[0]].values), target)
    if is_coarse and gap > (4 * _FINEST_DB if is_rough else _FINEST_DB):
        return snrs[after - 1] + gap / 2
    is_open = np.isnan(snr_at(np.array(snrs), curves, target))
    downward, upward = (
        np.mean(is_open & side) for side in (curves[:, 0] < target, curves[:, -1] >= target)
    )
    if max(downward, upward) < _OPEN_SHARE or len(snrs) >= _MOST_SNRS:
        return None
    step = 2 if is_rough else 1
    return snrs[0] - step if downward > upward else snrs[-1] + step
