"""The Monte Carlo loop. Its counts depend on neither interruptions nor the number of processes."""

import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from afbm_torch import processes
from afbm_torch.errors import require
from afbm_torch.evaluation.case import BOUND, Case
from afbm_torch.evaluation.counting import bound_errors, column_energies, count_errors, detect
from afbm_torch.evaluation.record import Point, Record
from afbm_torch.evaluation.statistics import ber_interval
from afbm_torch.evaluation.tuning import best_damping
from afbm_torch.resources import require_memory
from afbm_torch.settings.budget import require_fit
from afbm_torch.settings.config import differences

_SAVE_EVERY_SECONDS = 5.0
_FIRST_DAMPING = 0.7


def require_room(cases: Sequence[Case]) -> None:
    for case in cases:
        settings = case.settings
        for detector in case.detectors_at(Point()).values():
            require_fit(case.link, detector, min(settings.batch_size, settings.frames))
        if settings.precision is None:
            cells = settings.frames * len(settings.snr_db) * sum(map(len, case.columns.values()))
            require_memory(24 * cells, "Keeping every frame's counts", "Reduce evaluation.frames.")


def new_record(cases: Sequence[Case], seed: int) -> Record:
    settings = cases[0].settings
    # These two change no count that is already made.
    fixed = {k: v for k, v in asdict(settings).items() if k not in ("frames", "target_ber")}
    identity = {"seed": seed, "evaluation": fixed} | {c.label: c.identity() for c in cases}
    return Record(identity, {case.label: [Point() for _ in settings.snr_db] for case in cases})


def resumed_record(cases: Sequence[Case], seed: int, path: Path) -> Record:
    """The record at `path` if there is one, which must be of this very sweep."""
    record = new_record(cases, seed)
    if not path.exists():
        return record
    stored = Record.load(path)
    changed = list(differences(stored.identity, record.identity).values())
    done = max(point.frames for points in stored.points.values() for point in points)
    if done > cases[0].settings.frames:
        changed.append(f"evaluation.frames ({done} are already run)")
    require(
        not changed,
        f"{path.parent} holds a sweep with other settings: {'; '.join(changed[:4])}. "
        "Use another --out.",
    )
    return stored


def stop_reason(case: Case, point: Point) -> str | None:
    settings, frames = case.settings, point.frames
    if settings.precision is not None and frames >= settings.min_frames:
        finals = [
            c[-1] for name, c in case.columns.items() if name != BOUND or len(case.columns) == 1
        ]
        estimates = (ber_interval(case.rates(point, [c])[:, 0], case.max_weight) for c in finals)
        if all(high - low <= 2 * settings.precision * ber for ber, low, high in estimates):
            return "precision"
    return "frame_limit" if frames >= settings.frames else None


class Sweep:
    """Fills a record. With a `path` it saves as it goes, and when it is interrupted."""

    def __init__(self, record: Record, seed: int, path: Path | None, progress: bool) -> None:
        self._record, self._seed, self._path = record, seed, path
        self._quiet = not progress or processes.rank() > 0
        self._saved_at = time.monotonic()

    @torch.no_grad()
    def run(self, case: Case) -> None:
        try:
            self._tune(case)
            self._count(case)
        finally:
            self._save()

    def _tune(self, case: Case) -> None:
        settings = case.settings
        points = list(zip(settings.snr_db, self._record.points[case.label], strict=True))
        for name, iterations in case.tuned.items():
            damping = _FIRST_DAMPING
            title = f"{case.label}: tuning {name}"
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
                    )
                    self._save()
                damping = point.dampings[name]

    def _count(self, case: Case) -> None:
        points, size = self._record.points[case.label], case.settings.batch_size
        active = {i: point for i, point in enumerate(points) if not stop_reason(case, point)}
        done = min((point.frames for point in active.values()), default=case.settings.frames)
        bar = tqdm(
            desc=case.label,
            total=case.settings.frames,
            initial=done,
            unit="frame",
            disable=self._quiet,
            mininterval=1,
        )
        with bar:
            while active:
                first = (done // size + processes.rank()) * size
                # Batches are taken in order, and those beyond a point's stop are dropped.
                for tables in processes.gather(self._batch(case, active, first)):
                    start = done // size * size
                    for index in tables.keys() & active.keys():
                        point = active[index]
                        point.batches.append(tables[index][max(point.frames - start, 0) :])
                        if stop_reason(case, point):
                            del active[index]
                    done = min(start + size, case.settings.frames)
                bar.set_postfix(points=len(active), refresh=False)
                bar.update(done - bar.n)
                if time.monotonic() - self._saved_at > _SAVE_EVERY_SECONDS:
                    self._save()

    def _batch(self, case: Case, points: dict[int, Point], first: int) -> dict[int, np.ndarray]:
        settings = case.settings
        indices = range(first, min(first + settings.batch_size, settings.frames))
        if not indices:
            return {}
        sampling = settings.importance_sampling
        frames = case.link.frames(indices, seed=self._seed, importance_sampling=sampling)
        energies = column_energies(case.link, frames) if BOUND in case.columns else None
        tables = {}
        for index, point in points.items():
            snr_db, columns = settings.snr_db[index], [frames.weight[:, None]]
            for name, detector in case.detectors_at(point).items():
                columns.append(count_errors(detector, frames, snr_db, name))
            if energies is not None:
                columns.append(bound_errors(case.link, energies, snr_db))
            tables[index] = torch.cat(columns, 1).cpu().numpy()
        return tables

    def _save(self) -> None:
        if self._path and processes.rank() == 0:
            self._record.save(self._path)
        self._saved_at = time.monotonic()


@torch.no_grad()
def milliseconds_a_frame(case: Case, point: Point, snr_db: float, seed: int) -> dict[str, float]:
    """Each detector's time from the paths to the LLRs: the best of two batches, nothing reused."""
    size = min(case.settings.batch_size, case.settings.frames)
    frames, times = case.link.frames(range(size), seed=seed), {}
    for name, detector in case.detectors_at(point).items():
        runs = []
        for _ in range(2):
            fresh = replace(frames, H=case.link.effective_channel(frames.paths))
            start = time.perf_counter()
            detect(detector, fresh, snr_db, name).cpu()
            runs.append(time.perf_counter() - start)
        times[name] = 1e3 * min(runs) / size
    return times
