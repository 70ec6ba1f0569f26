"""`at.sense`, which `afbm sense` calls too."""

import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from afbm_torch.channels.scene import Scene
from afbm_torch.errors import InputError, require, require_integer, suggest
from afbm_torch.evaluation.corrections import set_aside
from afbm_torch.evaluation.identity import fingerprint
from afbm_torch.evaluation.results import Tables
from afbm_torch.evaluation.rows import CRAMER_RAO
from afbm_torch.experiments.evaluate import Given, load_receivers
from afbm_torch.experiments.sense.case import SensingCase
from afbm_torch.experiments.sense.rows import tabulate
from afbm_torch.experiments.sense.settings import METHODS, SWEEPABLE, Sensing
from afbm_torch.experiments.variation import ConfiguredLinks, varied_links, varied_receivers
from afbm_torch.io.atomic import is_unused
from afbm_torch.io.locks import locked_folder
from afbm_torch.link.link import Link, LinkWarning
from afbm_torch.receivers.base import Receiver
from afbm_torch.reports.results import Results
from afbm_torch.settings import config
from afbm_torch.settings.building import build, plain_settings
from afbm_torch.settings.classes import Allowed
from afbm_torch.settings.grid import Over, as_layer, checked_over, grid_points, joined
from afbm_torch.settings.layers import Layer, lookup
from afbm_torch.settings.links import Links, describe_link, labelled, link_sections
from afbm_torch.storage.detector_file import Source
from afbm_torch.storage.fidelity import link_signature
from afbm_torch.storage.sensing_record import FILE_NAME, Curve, SensingRecord
from afbm_torch.tensors import seeded

_MOST_KEYS = 2
_SEARCH_CORRECTED_IN = 2  # Before this version of the record, it could stop short of a target.
_SAVE_EVERY_SECONDS = 5.0


def sense(
    link: Links | None = None,
    receiver: Given | Sequence[Given] | Mapping[str, Given] | None = None,
    *,
    out: Source | None = None,
    seed: int = 0,
    over: Mapping[str, Any] | None = None,
    progress: bool = True,
    classes: Allowed = (),
    **settings: Any,
) -> Results:
    """Measure the errors in range and velocity against the SNR, beside the Cramér-Rao bound.

    Args:
        link: One or several, each with an `at.Scene` as its channel. By default it is the default
            scene, with the paper's Hermite waveform or that of a stored receiver.
        receiver: Receivers that sense without knowing the data, given as for `evaluate`.
        out: A folder for the table and the figures. A sweep in it is resumed, or added to.
        seed: The seed of the frames.
        progress: Print what runs, and progress bars.
        over: One or two settings to sweep, as in `{"link.channel.carrier_hz": [2e9, 4e9]}`.
        classes: Your own classes that a receiver's file may name.
        **settings: The keys of a config's `sensing` section, such as `snr_db` and `frames`.

    Returns:
        `at.Results`, whose `rows` are those of sensing.csv.

    Examples:
        >>> results = at.sense(snr_db=[10], frames=16, methods=["search"], progress=False)
        >>> [(row["detector"], row["detected"]) for row in results.rows]
        [('search', 1.0), ('cramer_rao', None)]
    """
    require_integer("seed", seed, 0)
    receivers, stored_links = load_receivers(receiver, classes, taken=(*METHODS, CRAMER_RAO))
    require(
        not receivers.keys() & {*METHODS, CRAMER_RAO}, "A receiver has a method's name. Rename it."
    )
    if link is None:
        link = config.links_of(config.over_defaults([default_link(stored_links)]), classes)
    links = link if isinstance(link, ConfiguredLinks) else labelled(link)
    plan, swept = build(Sensing, plain_settings(settings), "sensing"), checked_over(over)
    cases = _cases(links, receivers, plan, swept, classes)  # Bad input leaves no folder.
    require(plan.methods or receivers, "There is nothing to run. Name a method or a receiver.")
    folder = None if out is None else Path(out)
    with locked_folder(folder) if folder else nullcontext():
        record = _opened(folder)
        if earlier := record.plan:
            snrs, methods = earlier["snr_db"] + plan.snr_db, earlier["methods"] + plan.methods
            plan, swept = (
                replace(plan, snr_db=snrs, methods=methods),
                joined(earlier["over"], swept),
            )
            cases = _cases(links, receivers, plan, swept, classes)
        record.plan = {"snr_db": plan.snr_db, "methods": plan.methods, "over": swept}
        for case in cases:
            record.claim(case.key, _identity(case, seed), link_signature(case.link).tolist())
        if record.path and record.version < _SEARCH_CORRECTED_IN and record.forget("search"):
            set_aside(record.path, record.version, ["the method search"])
        _warn_of_unequal_energy(cases)
        for description in (
            dict.fromkeys(case.link.describe() for case in cases) if progress else ()
        ):
            print(description)
        for case in cases:
            _count(case, record, seed, progress)
        results = Results.of(Tables(rows=tabulate(cases, record)), folder)
        if folder:
            from afbm_torch.reports.sensing_files import write_sensing  # Loads matplotlib.

            write_sensing(results.rows, folder)
    return results


def default_link(stored_links: Layer) -> Layer:
    """A receiver's stored link, or else the paper's, with the default scene as its channel."""
    own = link_sections(stored_links)[0] if stored_links else {"waveform": {"prototype": "hermite"}}
    kept = {key: value for key, value in own.items() if key != "name"}
    return {"link": kept | {"channel": {"type": Scene.name}}}


def _cases(
    links: Mapping[str, Link],
    receivers: Mapping[str, Receiver],
    plan: Sensing,
    over: Over,
    allowed: Allowed,
) -> list[SensingCase]:
    own_keys = [f"sensing.{key}" for key in SWEEPABLE]
    for key in over:
        require(
            key.startswith(("link.", "detector.")) or key in own_keys,
            f"{key} cannot be swept. Name a key under link or detector, or one of sensing. "
            + suggest(key, own_keys),
        )
    cases = []
    for point in grid_points(over, _MOST_KEYS):
        change = as_layer(point)
        try:
            own = build(Sensing, vars(plan) | change.get("sensing", {}), "sensing")
            varied = varied_receivers(receivers, change.get("detector", {}))
            for label, link in varied_links(links, change.get("link", {}), allowed).items():
                cases.append(SensingCase(label, link, varied, own, point))
        except InputError as error:
            where = ", ".join(f"{key} = {value}" for key, value in point.items())
            raise InputError(f"At {where}: {error}" if point else str(error)) from error
    return cases


def _opened(folder: Path | None) -> SensingRecord:
    if folder and (folder / FILE_NAME).is_file():
        return SensingRecord.load(folder / FILE_NAME)
    require(
        not folder or is_unused(folder),
        f"{folder} already holds other files. Name a new folder with --out.",
    )
    return SensingRecord(folder and folder / FILE_NAME)


def _identity(case: SensingCase, seed: int) -> Layer:
    link = None
    with suppress(InputError):  # Its signature stands for it.
        link = describe_link(case.link)
    return {
        "seed": seed,
        "sensing": {key: lookup(vars(case.settings), key) for key in SWEEPABLE},
        "link": link,
        "receivers": {name: fingerprint(one) for name, one in case.receivers.items()},
    }


def _warn_of_unequal_energy(cases: Sequence[SensingCase]) -> None:
    sizes = {case.label: case.link.waveform.size for case in cases}
    if len(set(sizes.values())) > 1 and cases[0].settings.reference_symbols is None:
        warnings.warn(
            "The waveforms' frames differ in their symbols "
            f"({', '.join(f'{label}: {size}' for label, size in sizes.items())}), so at one SNR "
            "the longer ones have more energy. Set sensing.reference_symbols to give all the same.",
            LinkWarning,
            stacklevel=3,
        )


@torch.no_grad()
def _count(case: SensingCase, record: SensingRecord, seed: int, progress: bool) -> None:
    """Bring each curve to the number of frames, from wherever it is."""
    total, size = case.settings.frames, case.settings.batch_size
    curves = [Curve(case.key, name, snr) for name in case.curves for snr in case.settings.snr_db]
    saved, done = time.monotonic(), min(*map(record.frames, curves), total)
    bar = tqdm(desc=case.key, total=total, initial=done, unit="frame", disable=not progress)
    try:
        while done < total:
            indices = range(done, min(done + size, total))
            due = [(one.name, one.snr_db) for one in curves if record.frames(one) < indices.stop]
            with seeded(seed):
                for name, snr_db, measured in case.measure(indices, seed, due):
                    record.extend(Curve(case.key, name, snr_db), done, measured)
            done += len(indices)
            bar.update(len(indices))
            if time.monotonic() > saved + _SAVE_EVERY_SECONDS:
                record.save()
                saved = time.monotonic()
    finally:
        bar.close()
        record.save()
