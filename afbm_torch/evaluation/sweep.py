"""The Monte Carlo loop. Its counts depend on neither interruptions nor the number of processes."""

import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from afbm_torch import processes
from afbm_torch.evaluation.case import BOUND as BOUND  # Version 0.1.0 had it here.
from afbm_torch.evaluation.case import Case
from afbm_torch.evaluation.statistics import Estimate, Tally
from afbm_torch.evaluation.tuning import best_constants, best_damping
from afbm_torch.resources import require_memory
from afbm_torch.settings.budget import require_fit
from afbm_torch.storage.record import Point, Record

_SAVE_EVERY_SECONDS = 5.0
# However large the record grows, saving takes at most this share of the time.
_SAVING_SHARE = 0.02
_FIRST_DAMPING = 0.7


def require_room(cases: Sequence[Case]) -> None:
    for case in cases:
        settings = case.settings
        for detector in case.detectors_at(Point()).values():
            require_fit(case.link, detector, min(settings.batch_size, settings.frames))
        if settings.precision is None:
            cells = settings.frames * len(settings.snr_db) * case.width
            require_memory(24 * cells, "Keeping every frame's counts", "Reduce evaluation.frames.")


class StoppingRule:
    """Whether a point has frames enough. Each call reads only the frames that are new."""

    def __init__(self, case: Case, point: Point) -> None:
        self._case, self._point, finals = case, point, case.measured
        simulated = [name for name in finals if not case.is_bound(name)]
        self._tallies = {finals[name]: Tally() for name in simulated or finals}

    def reason(self) -> str | None:
        settings, frames = self._case.settings, self._point.frames
        if settings.precision is not None and frames >= settings.min_frames:
            estimates = map(self._estimate, self._tallies)
            if all(high - low <= 2 * settings.precision * rate for rate, low, high in estimates):
                return "precision"
        return "frame_limit" if frames >= settings.frames else None

    def _estimate(self, column: int) -> Estimate:
        case, point, tally = self._case, self._point, self._tallies[column]
        if case.target.metric == "bler":
            return case.bler(point, column)
        if case.repeats_channels(point.frames):
            return case.ber(point, column)
        tally.add(case.rates(point, [column], tally.frames)[:, 0])
        return tally.interval(case.max_weight)


class Sweep:
    """Fills a record. With a `path` it saves as it goes, and when it is interrupted."""

    def __init__(self, record: Record, seed: int, path: Path | None, progress: bool) -> None:
        self._record, self._seed, self._path = record, seed, path
        self._quiet = not progress or processes.rank() > 0
        self._next_save = time.monotonic() + _SAVE_EVERY_SECONDS

    @torch.no_grad()
    def run(self, case: Case) -> None:
        try:
            self._tune(case)
            self._tune_receivers(case)
            self._catch_up(case)
            self._count(case)
        finally:
            self._save()

    def _tune(self, case: Case) -> None:
        settings = case.settings
        points = list(zip(settings.snr_db, self._record.points[case.key], strict=True))
        for name, iterations in case.baselines.iterations.items():
            damping = _FIRST_DAMPING
            title = f"{case.key}: tuning {name}"
            for snr_db, point in tqdm(
                points, title, unit="point", disable=self._quiet, leave=False
            ):
                if name not in point.dampings:
                    point.dampings[name] = best_damping(
                        case.link,
                        iterations,
                        snr_db,
                        frames=settings.tuning_frames,
                        batch=settings.batch_size,
                        seed=self._seed,
                        start=damping,
                        make=partial(case.baselines.with_damping, name),
                    )
                    self._save()
                damping = point.dampings[name]

    def _tune_receivers(self, case: Case) -> None:
        """Each SNR starts from the constants of the one below."""
        points = list(zip(case.settings.snr_db, self._record.points[case.key], strict=True))
        for family in case.baselines.receivers:
            title, before = f"{case.key}: tuning {family}", Point()
            for snr_db, point in tqdm(
                points, title, unit="point", disable=self._quiet, leave=False
            ):
                if not any(key.startswith(f"{family}.") for key in point.dampings):
                    start = case.baselines.with_constants(family, before.dampings)
                    tune = partial(
                        best_constants, start, case.link, snr_db, case.settings, self._seed
                    )
                    found = processes.from_first(tune)
                    point.dampings |= {f"{family}.{name}": value for name, value in found.items()}
                    self._save()
                before = point

    def _catch_up(self, case: Case) -> None:
        """Run the curves that are new to a point on the frames that it already has."""
        points, size = self._record.points[case.key], case.settings.batch_size
        lacking = {
            (index, name): first
            for index, point in enumerate(points)
            for name, columns in case.columns.items()
            if (first := point.lacks(columns[-1])) is not None
        }
        if not lacking:
            return
        end = max(points[index].frames for index, _ in lacking)
        firsts = range(min(lacking.values()) // size * size, end, size * processes.count())
        title = f"{case.key}: adding {', '.join(dict.fromkeys(name for _, name in lacking))}"
        for first in tqdm(firsts, title, unit="batch", disable=self._quiet, mininterval=1):
            start = first + processes.rank() * size
            indices = range(start, min(start + size, end))
            due = [
                (index, name)
                for (index, name), lacks in lacking.items()
                if lacks < indices.stop and start < points[index].frames
            ]
            some, names = {index: points[index] for index, _ in due}, {name for _, name in due}
            own = case.count(indices, some, self._seed, names) if due else {}
            for start, tables in processes.gather((indices.start, own)):
                for index, table in tables.items():
                    rows = points[index].table()[start : start + size]
                    np.copyto(rows, table[: len(rows)], where=np.isnan(rows))
            if time.monotonic() > self._next_save:
                self._save()

    def _count(self, case: Case) -> None:
        points, size = self._record.points[case.key], case.settings.batch_size
        rules = [StoppingRule(case, point) for point in points]
        active = {i: point for i, point in enumerate(points) if not rules[i].reason()}
        done = min((point.frames for point in active.values()), default=case.settings.frames)
        bar = tqdm(
            desc=case.key,
            total=case.settings.frames,
            initial=done,
            unit="frame",
            disable=self._quiet,
            mininterval=1,
        )
        with bar:
            while active:
                first = (done // size + processes.rank()) * size
                indices = range(first, min(first + size, case.settings.frames))
                due = {i: point for i, point in active.items() if point.frames < indices.stop}
                own = case.count(indices, due, self._seed) if indices and due else {}
                # Batches are taken in order, and those beyond a point's stop are dropped.
                for tables in processes.gather(own):
                    start = done // size * size
                    for index in tables.keys() & active.keys():
                        point = active[index]
                        point.append(tables[index][max(point.frames - start, 0) :])
                        if rules[index].reason():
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
