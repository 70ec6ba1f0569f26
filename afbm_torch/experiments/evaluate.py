"""The entry points of evaluation, shared by Python users, the commands and training."""

import os
import secrets
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from afbm_torch import processes
from afbm_torch.detectors.calling import AnyDetector, detector_name
from afbm_torch.errors import InputError, require, require_integer
from afbm_torch.evaluation.case import Case, share_target
from afbm_torch.evaluation.complexity import costs
from afbm_torch.evaluation.results import Results, tabulate
from afbm_torch.evaluation.resuming import new_record, resumed_record, swept_values
from afbm_torch.evaluation.sweep import Sweep, require_room
from afbm_torch.evaluation.training_range import (
    warn_outside_training,
    warn_reference_outside_training,
)
from afbm_torch.experiments.over import require_effects, swept_cases
from afbm_torch.io.atomic import is_unused
from afbm_torch.io.locks import locked_folder
from afbm_torch.io.yaml_files import write_yaml
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Receiver
from afbm_torch.receivers.calling import is_receiver
from afbm_torch.settings import config
from afbm_torch.settings.building import build, plain_values
from afbm_torch.settings.classes import Allowed
from afbm_torch.settings.grid import checked_over
from afbm_torch.settings.layers import Layer
from afbm_torch.settings.links import Links, labelled, links_layer, unused_name
from afbm_torch.settings.sections import BASELINES, MAX_SNRS, Evaluation, with_default_baselines
from afbm_torch.storage import checkpoint
from afbm_torch.storage.detector_file import Source, read_detector_file
from afbm_torch.storage.fidelity import require_same_links
from afbm_torch.storage.record import FILE_NAME, Record

Given = AnyDetector | Source
# A detector may have had these names before the baselines did, and keeps them where it can.
_UNRESERVED = ("oamp", "mrc")
_RESERVED = [name for name in BASELINES if name not in _UNRESERVED]


def evaluate(
    detector: Given | Sequence[Given] | Mapping[str, Given] | None = None,
    link: Links | None = None,
    *,
    out: Source | None = None,
    seed: int = 0,
    progress: bool = True,
    classes: Allowed = (),
    over: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Results:
    """Compare detectors with the baselines on the same test frames.

    Args:
        detector: A detector or receiver, any function `(y, H, noise_var) -> LLRs`, a detector
            file, a run's folder or a shipped name; or several, in a list or by name. None runs
            the baselines.
        link: One link or several. By default the first stored detector's own, or else the paper's.
        out: A folder for the tables and figures. A sweep in it is resumed, or added to.
        classes: Your own classes that a detector file may name.
        over: One or two settings to sweep, as in `{"link.channel.max_doppler": [0, 1, 2]}`.
        settings: The keys of a config's `evaluation` section, such as `snr_db` and `frames`.
    """
    require_integer("seed", seed, 0)
    detectors, stored_links = load_detectors(detector, classes, rivals(settings.get("baselines")))
    for_receiver = any(map(is_receiver, detectors.values()))
    given = with_default_baselines(plain_settings(settings), for_receiver)
    evaluation = build(Evaluation, given, "evaluation")
    link = link or next((d.link for d in detectors.values() if isinstance(d, Receiver)), link)
    if link is None:
        link = config.build_config([own_links(detectors, stored_links)], classes).named_links
    links, folder = labelled(link), None if out is None else Path(out)
    cases = swept_cases(links, detectors, evaluation, checked_over(over), folder, classes)
    return run_sweep(cases, seed, folder, progress=progress, unswept=links)


def rivals(baselines: object) -> list[str]:
    """Those of the names `_UNRESERVED` that `baselines` takes."""
    named = baselines if isinstance(baselines, list | tuple) else [baselines]
    return [name for name in _UNRESERVED if name in (str(one).lower() for one in named)]


def output_folder(chosen: Path | None, command: str) -> Path:
    """`chosen`, or a new name under runs/. Its random part keeps jobs of one second apart."""
    name = f"{command}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
    return chosen or processes.gather(Path("runs", name))[0]


def plain_settings(settings: Mapping[str, Any]) -> Layer:
    """Keyword arguments as a config would hold them."""
    # One value too many is enough for a refusal, and a huge range is never listed.
    listed = {
        k: list(v[: MAX_SNRS + 1]) if isinstance(v, range) else v for k, v in settings.items()
    }
    return plain_values(listed, "A setting")


def own_links(detectors: Mapping[str, AnyDetector], stored_links: Layer) -> Layer:
    """The stored links, or else the paper's with the first detector's modulation."""
    modulation = getattr(next(iter(detectors.values()), None), "modulation", "qpsk")
    return stored_links or {"link": {"modulation": modulation}}


def load_detectors(
    given: Any, allowed: Allowed, taken: Iterable[str] = ()
) -> tuple[dict[str, AnyDetector], Layer]:
    """The detectors by name, and the links of the first one that was stored with any."""
    if isinstance(given, Mapping):
        items = list(given.items())
    else:
        several = given if isinstance(given, list | tuple) else [given]
        items = [(None, one) for one in several if one is not None]
    detectors: dict[str, AnyDetector] = {}
    links: Layer = {}
    for name, one in items:
        if isinstance(one, str | os.PathLike):
            stored = read_detector_file(one)
            if len(items) > 1:
                name = name or Path(one).resolve().name.removesuffix(".safetensors")
            one, links = stored.build(allowed), links or stored.links
        require(callable(one), f"{one!r} is not a detector. Pass a module, a function or a path.")
        name = name or unused_name(detector_name(one), [*taken, *detectors, *_RESERVED])
        detectors[unused_name(str(name), detectors)] = one
    return detectors, links


def run_sweep(
    cases: Sequence[Case],
    seed: int,
    folder: Path | None,
    *,
    progress: bool = True,
    unswept: Mapping[str, Link] | None = None,
) -> Results:
    """Run or resume a sweep that has `folder` to itself. `unswept` is what its cases vary."""
    require_room(cases)
    require_effects(cases)
    if processes.rank() == 0:
        warn_outside_training(cases)
    if folder is None:
        return finish_sweep(cases, new_record(cases, seed), None, progress=progress)
    with processes.held_by_first(locked_folder(folder)):
        record = processes.from_first(lambda: _claim(cases, seed, folder, unswept))
        return finish_sweep(cases, record, folder, progress=progress)


def _claim(
    cases: Sequence[Case], seed: int, folder: Path, unswept: Mapping[str, Link] | None
) -> Record:
    require(
        is_unused(folder)
        or ((folder / FILE_NAME).exists() and not (folder / checkpoint.FILE_NAME).exists()),
        f"{folder} already holds other files. Name a new folder with --out.",
    )
    record = resumed_record(cases, seed, folder / FILE_NAME)
    record.save(folder / FILE_NAME)
    settings: Layer = {"format_version": config.FORMAT_VERSION, "seed": seed}
    links = unswept or {case.label: case.link for case in cases}
    settings |= {"evaluation": asdict(cases[0].settings)} | _links_if_describable(links)
    if over := swept_values(cases):
        settings["over"] = over
    write_yaml(folder / config.FILE_NAME, settings)
    return record


def _links_if_describable(links: Mapping[str, Link]) -> Layer:
    try:
        layer = links_layer(links)
        require_same_links(links, layer)
    except InputError:
        # Without any entry, this config would pass for the paper's link.
        return {"link": "built in Python, in a way that a config cannot describe"}
    return layer


def finish_sweep(
    cases: Sequence[Case], record: Record, folder: Path | None, *, progress: bool = True
) -> Results:
    seed, found = record.identity["seed"], {}
    share_target(cases)
    if processes.rank() == 0:
        warn_reference_outside_training(cases)
    sweep = Sweep(record, seed, folder / FILE_NAME if folder else None, progress)
    for case in cases:
        for name, depth in record.identity["links"][case.key]["layers"].items():
            if depth == 1:  # As the first process may have found in an older record.
                case.count_only_last_layer(name)
        sweep.run(case)
        found[case.key] = costs(case, record.points[case.key], seed)
    results = tabulate(cases, record, found)
    results.folder = folder
    if folder and processes.rank() == 0:
        from afbm_torch.reports.tables import write_results  # Loads matplotlib.

        write_results(results, record.identity, folder)
    return results
