"""A training for each point of a sweep over settings, with one set of tables for them all."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from afbm_torch import processes
from afbm_torch.errors import InputError, require
from afbm_torch.evaluation.rows import averages, cells, filled, shown
from afbm_torch.io.atomic import is_unused
from afbm_torch.io.locks import locked_folder
from afbm_torch.io.yaml_files import write_yaml
from afbm_torch.reports.results import Results
from afbm_torch.reports.tables import write_results
from afbm_torch.settings import config
from afbm_torch.settings.former_correlations import with_former_correlations
from afbm_torch.settings.layers import Layer
from afbm_torch.settings.sweep_points import Over, as_layer, joined, points_of

Trainee = Callable[[Path, bool], Results]
"""Trains in a folder, and is told whether to resume there."""
_MOST_KEYS = 3
_LONGEST_VALUE = 40
_CORRELATION = "link.channel.correlation"


def stored_sweep(folder: Path) -> tuple[Layer, Over]:
    """The settings of the trainings in `folder`, and what they sweep. One run sweeps nothing."""
    path = folder / config.FILE_NAME
    (settings,), over = config.without_over([config.read_config(path) if path.is_file() else {}])
    return settings, over


def train_each(
    prepare: Callable[[Layer], Trainee],
    settings: Layer,
    over: Over,
    folder: Path,
    resume: bool,
    progress: bool = True,
) -> Results:
    """`prepare` checks a point's change to the `settings`, which all runs share."""
    with processes.held_by_first(locked_folder(folder)):
        earlier = processes.from_first(lambda: _earlier(folder, over, resume))
        over = joined(earlier, over)
        runs, is_older = [], settings.get("format_version", config.FORMAT_VERSION) < 5
        if is_older:
            _require_former_correlations(folder, settings | {"over": over})
        for point in points_of(over, _MOST_KEYS):
            name = _older_folder_name(folder, point) if is_older else _folder_name(point)
            try:
                runs.append((point, folder / name, prepare(as_layer(point))))
            except InputError as error:
                raise InputError(f"At {name}: {error}") from error

        def keep_settings() -> None:
            # An older sweep keeps its version, which stands for the defaults that it began with.
            stored = {"format_version": config.FORMAT_VERSION} | settings | {"over": over}
            processes.from_first(lambda: write_yaml(folder / config.FILE_NAME, stored))

        begun = processes.from_first(lambda: [own for _, own, _ in runs if not is_unused(own)])
        found = {}
        # A run that has begun refuses changed settings, and so goes before any that has not.
        for number, (_, own, run) in enumerate(sorted(runs, key=lambda r: r[1] not in begun), 1):
            if own not in begun:
                keep_settings()
            if progress:
                processes.say(f"\nRun {number} of {len(runs)}: {own.name}")
            found[own] = run(own, own in begun)
            keep_settings()
        results = _together([(point, found[own]) for point, own, _ in runs])
        results.folder = folder
        processes.from_first(lambda: write_results(results, {"over": over}, folder))
    return results


def _earlier(folder: Path, over: Over, resume: bool) -> Over:
    for key in over:
        require(
            key == "seed" or key.startswith(("link.", "detector.", "training.")),
            f"{key} does not change a training. Sweep it with `afbm evaluate RUN --over`.",
        )
    if is_unused(folder):
        return {}
    settings, earlier = stored_sweep(folder)
    is_ours = earlier and "training" in settings
    require(
        resume and is_ours,
        f"{folder} is not empty. Name a new folder with --out (out= in Python)"
        + (", or add --resume (resume=True) to go on with its runs." if is_ours else "."),
    )
    require(
        over.keys() <= earlier.keys(),
        f"{folder} sweeps {' and '.join(earlier)}. Give more values of those, or a new folder.",
    )
    return earlier


def _folder_name(point: dict[str, Any]) -> str:
    """Safe on any file system, and another for each point."""
    parts = []
    for key, value in cells(point).items():
        text = shown(value)
        safe = re.sub(r"[^a-z0-9._+-]+", "-", text.lower())[:_LONGEST_VALUE].strip(".")
        is_exact = safe == text and (isinstance(value, str) or float(text) == value)
        digest = hashlib.sha256(repr(value).encode()).hexdigest()[:6]
        parts.append(f"{key}={safe if is_exact else f'{safe}-{digest}'}")
    return ",".join(parts)


def _require_former_correlations(folder: Path, stored: Layer) -> None:
    require(
        with_former_correlations(stored) == stored,
        f"{folder} was begun when the correlations medium and medium-a were [0.3, 0.9] and "
        "[0.3, 0.3874]. Resume it with those pairs in place of the names, or use a new folder.",
    )


def _older_folder_name(folder: Path, point: dict[str, Any]) -> str:
    """A run that began under a correlation's former name stays in that folder."""
    named = (point | {_CORRELATION: name} for name in ("medium", "medium-a"))
    names = (_folder_name(one) for one in named if with_former_correlations(one) == point)
    return next((name for name in names if (folder / name).is_dir()), _folder_name(point))


def _together(runs: list[tuple[dict[str, Any], Results]]) -> Results:
    tables: dict[str, Any] = {table.name: [] for table in fields(Results)}
    for point, results in runs:
        for name, rows in asdict(results).items():
            own = cells(point) | (cells(point, "reference_") if name == "gains" else {})
            tables[name] += [row | own for row in rows]
    together = Results(**{name: filled(rows) for name, rows in tables.items()})
    together.averages = averages(together.rows, together.summary)
    return together
