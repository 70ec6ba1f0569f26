"""The entry points of evaluation, shared by Python users, the commands and training."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch import nn

from afbm_torch import processes
from afbm_torch.errors import require, require_integer
from afbm_torch.evaluation.case import Case
from afbm_torch.evaluation.counting import AnyDetector
from afbm_torch.evaluation.record import FILE_NAME, Record
from afbm_torch.evaluation.results import Results, tabulate
from afbm_torch.evaluation.sweep import (
    Sweep,
    milliseconds_a_frame,
    new_record,
    require_room,
    resumed_record,
)
from afbm_torch.io.atomic import is_unused, make_writable_folder
from afbm_torch.io.yaml_files import write_yaml
from afbm_torch.link.link import Link
from afbm_torch.settings.components import Allowed, build, plain_values
from afbm_torch.settings.config import FORMAT_VERSION, build_config
from afbm_torch.settings.detector_file import Source, read_detector_file
from afbm_torch.settings.links import describe_links
from afbm_torch.settings.sections import BASELINES, Evaluation

Given = AnyDetector | Source


def evaluate(
    detector: Given | Sequence[Given] | Mapping[str, Given] | None = None,
    link: Link | Sequence[Link] | Mapping[str, Link] | None = None,
    *,
    out: Source | None = None,
    seed: int = 0,
    progress: bool = True,
    classes: Allowed = (),
    **settings: Any,
) -> Results:
    """Compare detectors with the baselines on the same test frames.

    Args:
        detector: A detector, any function `(y, H, noise_var) -> LLRs`, a detector file, a run's
            folder or a shipped name; or several, in a list or by name. None runs the baselines.
        link: One link or several. By default the first stored detector's own, or else the paper's.
        out: A folder for the tables and figures. The same call resumes a sweep in it.
        classes: Your own classes that a detector file may name.
        settings: The keys of a config's `evaluation` section, such as `snr_db` and `frames`.
    """
    require_integer("seed", seed, 0)
    listed = {k: list(v) if isinstance(v, range) else v for k, v in settings.items()}
    evaluation = build(Evaluation, plain_values(listed, "A setting"), "evaluation")
    detectors, stored_link = load_detectors(detector, classes)
    if link is None:
        modulation = getattr(next(iter(detectors.values()), None), "modulation", "qpsk")
        link = build_config([{"link": stored_link or {"modulation": modulation}}], classes).links
    links = (
        link if isinstance(link, Mapping) else labelled([link] if isinstance(link, Link) else link)
    )
    require(links, "link is empty. Give at least one.")
    cases = [Case(label, one, detectors, evaluation) for label, one in links.items()]
    return run_sweep(cases, seed, None if out is None else Path(out), progress=progress)


def labelled(links: Iterable[Link]) -> dict[str, Link]:
    found: dict[str, Link] = {}
    for link in links:
        found[_unused(link.waveform.label, found)] = link
    return found


def _unused(name: str, taken: Iterable[str]) -> str:
    taken = set(taken)
    return next(
        n for i in range(1, len(taken) + 2) if (n := name if i == 1 else f"{name}_{i}") not in taken
    )


def load_detectors(
    given: Any, allowed: Allowed, taken: Iterable[str] = ()
) -> tuple[dict[str, AnyDetector], dict[str, Any] | None]:
    """The detectors by name, and the link of the first one that was stored with one."""
    if isinstance(given, Mapping):
        items = list(given.items())
    else:
        several = given if isinstance(given, list | tuple) else [given]
        items = [(None, one) for one in several if one is not None]
    detectors: dict[str, AnyDetector] = {}
    link = None
    for name, one in items:
        if isinstance(one, str | os.PathLike):
            stored = read_detector_file(one)
            if len(items) > 1:
                name = name or Path(one).resolve().name.removesuffix(".safetensors")
            one, link = stored.build(allowed), link or stored.link
        require(callable(one), f"{one!r} is not a detector. Pass a module, a function or a path.")
        name = name or _unused(detector_name(one), [*taken, *detectors, *BASELINES])
        detectors[_unused(str(name), detectors)] = one
    return detectors, link


def detector_name(detector: object) -> str:
    return str(getattr(detector, "label", getattr(detector, "__name__", type(detector).__name__)))


def run_sweep(
    cases: Sequence[Case], seed: int, folder: Path | None, *, progress: bool = True
) -> Results:
    """Run or resume a sweep that has `folder` to itself."""
    require_room(cases)
    if folder is None:
        return finish_sweep(cases, new_record(cases, seed), None, progress=progress)
    record = processes.from_first(lambda: _claim(cases, seed, folder))
    return finish_sweep(cases, record, folder, progress=progress)


def _claim(cases: Sequence[Case], seed: int, folder: Path) -> Record:
    require(
        is_unused(folder)
        or ((folder / FILE_NAME).exists() and not (folder / "last.ckpt").exists()),
        f"{folder} already holds other files. Name a new folder with --out.",
    )
    record = resumed_record(cases, seed, folder / FILE_NAME)
    make_writable_folder(folder)
    record.save(folder / FILE_NAME)
    config = {
        "format_version": FORMAT_VERSION,
        "seed": seed,
        "evaluation": asdict(cases[0].settings),
    }
    links = [record.identity[case.label]["link"] for case in cases]
    # One `link` section can describe only links that differ in their prototype.
    apart = [link | {"waveform": link.get("waveform", {}) | {"prototype": None}} for link in links]
    if links[0] and all(link == apart[0] for link in apart):
        config["link"] = (
            describe_links([c.link for c in cases])
            if "prototype" in links[0]["waveform"]
            else links[0]
        )
    write_yaml(folder / "config.yaml", config)
    return record


def finish_sweep(
    cases: Sequence[Case], record: Record, folder: Path | None, *, progress: bool = True
) -> Results:
    seed, times = record.identity["seed"], {}
    sweep = Sweep(record, seed, folder / FILE_NAME if folder else None, progress)
    for case in cases:
        with _evaluating(case):
            sweep.run(case)
            middle = len(case.settings.snr_db) // 2
            point, snr_db = record.points[case.label][middle], case.settings.snr_db[middle]
            times[case.label] = milliseconds_a_frame(case, point, snr_db, seed)
    results = tabulate(cases, record, times)
    if folder and processes.rank() == 0:
        from afbm_torch.evaluation.output import write_results  # Loads matplotlib.

        write_results(results, record.identity, folder)
    return results


@contextmanager
def _evaluating(case: Case) -> Iterator[None]:
    modules = [d for d in case.detectors.values() if isinstance(d, nn.Module) and d.training]
    for module in modules:
        module.eval()
    try:
        yield
    finally:
        for module in modules:
            module.train()
