"""The Monte Carlo loop. Its counts depend on neither interruptions nor the number of processes."""

import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import torch
from tqdm import tqdm

from afbm_torch import processes
from afbm_torch.errors import require
from afbm_torch.evaluation.baselines import with_constants
from afbm_torch.evaluation.case import Case
from afbm_torch.evaluation.damping import DampingSearch, shares_work
from afbm_torch.evaluation.metrics import metric
from afbm_torch.evaluation.tuning import best_constants
from afbm_torch.receivers.known_channel import depth, unwrapped
from afbm_torch.resources import require_memory
from afbm_torch.settings.budget import require_fit
from afbm_torch.settings.components import DETECTORS
from afbm_torch.storage.record import Key, Measured, Point, Record
from afbm_torch.tensors import seeded

_SAVE_EVERY_SECONDS = 5.0
# However large the record grows, saving takes at most this share of the time.
_SAVING_SHARE = 0.02
_FIRST_DAMPING = 0.7
_CHECKS_PER_DOUBLING = 64


def require_room(cases: Sequence[Case]) -> None:
    for case in cases:
        settings, receivers = case.settings, case.receivers_at(Point()).values()
        for receiver in receivers:
            require_fit(case.link, receiver, min(settings.batch_size, settings.frames))
        if settings.precision is None:
            layers = 2 + sum(depth(receiver) or 1 for receiver in receivers)
            cells = settings.frames * len(settings.snr_db) * layers * (1 + len(settings.metrics))
            require_memory(24 * cells, "Keeping every frame's counts", "Reduce evaluation.frames.")


@torch.no_grad()
def try_own_code(cases: Sequence[Case]) -> None:
    """Run a user's receivers and metrics on two frames, so that a slip shows before any tuning."""
    applied = set()
    for case in cases:
        for name, receiver in case.receivers_at(Point()).items():
            if case.settings.metrics or type(unwrapped(receiver)) not in DETECTORS.values():
                frames = case.frames(range(2), stream="validation")[name]
                with seeded(0):
                    measured = case.measure(name, receiver, frames, case.settings.snr_db[0])
                applied |= {key.measure for key, values in measured.items() if values.numel()}
    for name in cases[0].settings.metrics:
        require(name in applied, f"The metric {name} gave None for every detector. Add a return.")


def stopped_by(case: Case, point: Point) -> str | None:
    """Why a point has frames enough, if it has. It goes by the intervals that the tables show."""
    settings, frames = case.settings, point.frames
    if settings.precision is not None and frames >= settings.min_frames and _is_due(case, frames):
        simulated = [name for name in case.targeted if not case.is_bound(name)] or case.targeted
        interval = metric(case.target.metric).interval
        intervals = (interval(case.errors(point, name)) for name in simulated)
        if all(max(high - x, x - low) <= settings.precision * x for x, low, high in intervals):
            return "precision"
    return "frame_limit" if frames >= settings.frames else None


def _is_due(case: Case, frames: int) -> bool:
    """A check reads all of a point's frames, so those of a long sweep lie further apart."""
    batches = frames // case.settings.batch_size
    spacing = 1 << max((batches // _CHECKS_PER_DOUBLING).bit_length() - 1, 0)
    return batches % spacing == 0 or frames >= case.settings.frames


class Countable(Protocol):
    """What the loop needs of a `Case`. Its settings have `frames` and `batch_size`."""

    settings: Any

    @property
    def key(self) -> str: ...

    @property
    def curves(self) -> list[str]: ...

    def record_keys(self, name: str) -> list[Key]: ...

    def count(
        self, indices: range, points: Mapping[int, Point], seed: int, names: Collection[str] | None
    ) -> dict[int, Measured]: ...


class Sweep:
    """Fills a record. With a `path` it saves as it goes, and when it is interrupted."""

    def __init__(self, record: Record, seed: int, path: Path | None, progress: bool) -> None:
        self._record, self._seed, self._path = record, seed, path
        self.quiet = not progress or processes.rank() > 0
        self._next_save = time.monotonic() + _SAVE_EVERY_SECONDS

    @torch.no_grad()
    def run(self, case: Case) -> None:
        self._tune(case)
        self._tune_receivers(case)
        self.fill(case, partial(stopped_by, case))

    def fill(self, case: Countable, has_enough: Callable[[Point], object]) -> None:
        try:
            self._catch_up(case)
            self._count(case, has_enough)
        finally:
            self._save()

    def _tune(self, case: Case) -> None:
        """A walk starts from the damping of the SNR below."""
        for name in case.baselines.with_damping:
            make, damping = partial(case.baselines.damped, name), _FIRST_DAMPING
            search = DampingSearch(make, case.link, case.settings, self._seed)
            for snr_db, point in self._points_to_tune(case, name):
                if name not in point.tuned:
                    if shares_work(make(damping), case.link):
                        self._race(case, name, search)
                    else:
                        point.tuned[name] = search.walk(snr_db, start=damping)
                    self._save()
                damping = point.tuned[name]

    def _race(self, case: Case, name: str, search: DampingSearch) -> None:
        points = zip(case.settings.snr_db, self._record.points[case.key], strict=True)
        due = {snr_db: point for snr_db, point in points if name not in point.tuned}
        for point, damping in zip(due.values(), search.race(list(due)), strict=True):
            point.tuned[name] = damping

    def _tune_receivers(self, case: Case) -> None:
        """Each SNR starts from the constants of the one below."""
        for family in case.baselines.families:
            before = Point()
            for snr_db, point in self._points_to_tune(case, family):
                if not any(key.startswith(f"{family}.") for key in point.tuned):
                    context = replace(case.baselines.context, tuned=before.tuned)
                    inputs = case.link, snr_db, case.settings, self._seed
                    tune = partial(best_constants, with_constants(family, context), *inputs)
                    found = processes.from_first(tune)
                    point.tuned |= {f"{family}.{name}": value for name, value in found.items()}
                    self._save()
                before = point

    def _points_to_tune(self, case: Case, name: str) -> Iterable[tuple[float, Point]]:
        points = list(zip(case.settings.snr_db, self._record.points[case.key], strict=True))
        title = f"{case.key}: tuning {name}"
        return tqdm(points, title, unit="point", disable=self.quiet, leave=False)

    def _catch_up(self, case: Countable) -> None:
        """Run the curves that are new to a point, or lack a metric, on the frames that it has."""
        points, size = self._record.points[case.key], case.settings.batch_size
        lacking = {
            (index, name): counted
            for index, point in enumerate(points)
            for name in case.curves
            if (counted := point.counted(case.record_keys(name))) < point.frames
        }
        if not lacking:
            return
        end = min(max(points[index].frames for index, _ in lacking), case.settings.frames)
        firsts = range(min(lacking.values()) // size * size, end, size * processes.count())
        title = f"{case.key}: adding {', '.join(dict.fromkeys(name for _, name in lacking))}"
        for first in tqdm(firsts, title, unit="batch", disable=self.quiet, mininterval=1):
            start = first + processes.rank() * size
            indices = range(start, min(start + size, end))
            due = [
                (index, name)
                for (index, name), counted in lacking.items()
                if counted < indices.stop and start < points[index].frames
            ]
            some, names = {index: points[index] for index, _ in due}, {name for _, name in due}
            own = case.count(indices, some, self._seed, names) if due else {}
            for start, batch in processes.gather((indices.start, own)):
                for index, measured in batch.items():
                    room = points[index].frames - start
                    points[index].extend(start, {k: v[:room] for k, v in measured.items()})
            if time.monotonic() > self._next_save:
                self._save()

    def _count(self, case: Countable, has_enough: Callable[[Point], object]) -> None:
        points, size = self._record.points[case.key], case.settings.batch_size
        active = {i: point for i, point in enumerate(points) if not has_enough(point)}
        done = min((point.frames for point in active.values()), default=case.settings.frames)
        bar = tqdm(
            desc=case.key,
            total=case.settings.frames,
            initial=done,
            unit="frame",
            disable=self.quiet,
            mininterval=1,
        )
        with bar:
            while active:
                first = (done // size + processes.rank()) * size
                indices = range(first, min(first + size, case.settings.frames))
                due = {i: point for i, point in active.items() if point.frames < indices.stop}
                own = case.count(indices, due, self._seed, None) if indices and due else {}
                # Batches are taken in order, and those beyond a point's stop are dropped.
                for batch in processes.gather(own):
                    start = done // size * size
                    for index in batch.keys() & active.keys():
                        active[index].extend(start, batch[index])
                        if has_enough(points[index]):
                            del active[index]
                    done = min(start + size, case.settings.frames)
                bar.set_postfix(points=len(active), refresh=False)
                bar.update(done - bar.n)
                if time.monotonic() > self._next_save:
                    self._save()

    def _save(self) -> None:
        start = time.monotonic()
        if self._path and processes.rank() == 0:
            self._record.save(self._path)
        self._next_save = start + max(
            _SAVE_EVERY_SECONDS, (time.monotonic() - start) / _SAVING_SHARE
        )
