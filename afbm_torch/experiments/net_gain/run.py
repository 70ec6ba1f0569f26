"""The comparison, entry by entry. Each has a folder from which it resumes."""

import itertools
import json
import math
import re
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from afbm_torch import processes
from afbm_torch.errors import require
from afbm_torch.evaluation.case import Case
from afbm_torch.evaluation.results import metric_cells
from afbm_torch.evaluation.resuming import resumed_record
from afbm_torch.evaluation.rows import Row
from afbm_torch.evaluation.settings import Evaluation
from afbm_torch.evaluation.statistics import interval_cells, resampled_means, snr_at
from afbm_torch.evaluation.sweep import Sweep
from afbm_torch.experiments.net_gain import links, report
from afbm_torch.experiments.net_gain.choice import (
    Choice,
    back_off,
    best_choice,
    candidates,
    driven_link,
)
from afbm_torch.experiments.net_gain.links import REFERENCES, TARGET_BLER, Entry
from afbm_torch.io.versions import require_version
from afbm_torch.io.yaml_files import read_yaml, write_yaml
from afbm_torch.receivers.known_channel import as_receiver
from afbm_torch.settings.links import describe_link
from afbm_torch.storage.record import FILE_NAME, Point, stored_identity

FORMAT_VERSION = 2
"""Of an entry's choice.yaml. Version 1 took sinc taps as guarded, and gave AFBM a free prefix."""
_SEED, _MOST_SNRS, _OPEN_SHARE = 0, 16, 0.005


class Effort(NamedTuple):
    test_frames: int
    validation_frames: int


class Measured(NamedTuple):
    row: Row
    points: list[Row]
    sums_db: np.ndarray
    """Back-off plus SNR: the value, then its resamples, which all entries pair by frame."""


def net_gain(folder: Path, full: bool) -> None:
    """A quick look has one rate and one speed."""
    rates, speeds = (links.RATES, links.SPEEDS_KMH) if full else ([0.5], [500])
    entries = list(itertools.starmap(Entry, itertools.product(rates, speeds, links.WAVEFORMS)))
    compare(entries, folder, Effort(384, 24) if full else Effort(48, 8))


def compare(entries: Sequence[Entry], folder: Path, effort: Effort) -> list[Row]:
    """Each rate and speed needs an entry of each reference."""
    processes.from_first(lambda: _set_aside_version_1(folder))
    feasible = [entry for entry in entries if entry.modulations()]
    share = feasible[processes.rank() :: processes.count()]
    quiet = processes.rank() > 0
    for entry in tqdm(share, "Choosing detectors", unit="link", disable=quiet, leave=False):
        _choice(entry, folder, effort)
    processes.gather(None)
    testing = tqdm(feasible, "Testing", unit="link", disable=quiet, leave=False)
    found = {entry: _measured(entry, folder, effort) for entry in testing}

    rows = []
    for entry in entries:
        row = entry._asdict()
        if entry in found:
            row |= found[entry].row
            for column, name in REFERENCES.items():
                theirs = found[entry._replace(waveform=name)].sums_db
                row |= interval_cells(theirs - found[entry].sums_db, f"{column}_db", column)
        rows.append(row)
    points = [point for one in found.values() for point in one.points]
    processes.from_first(lambda: report.write(rows, points, folder, *effort))
    return rows


def _set_aside_version_1(folder: Path) -> None:
    versions = (
        read_yaml(path).get("format_version") for path in folder.glob("links/*/choice.yaml")
    )
    if 1 in versions:
        kept = folder / "version-1"
        kept.mkdir(exist_ok=True)
        # The links go last, so that an interrupted move is taken up again.
        for path in [*folder.glob("net-gain.*"), *folder.glob("bler.csv"), folder / "links"]:
            path.rename(kept / path.name)
        warnings.warn(
            f"The links in {folder} have been corrected since they were counted, and are counted "
            f"again. The old counts are in {kept}.",
            stacklevel=1,
        )


def _folder(entry: Entry, folder: Path) -> Path:
    name = f"{entry.waveform} {entry.rate:g} {entry.speed_kmh:g}kmh".lower()
    return folder / "links" / re.sub(r"[^a-z0-9.]+", "-", name)


def _choice(entry: Entry, folder: Path, effort: Effort) -> Choice:
    path = _folder(entry, folder) / "choice.yaml"
    tried = [describe_link(entry.link(modulation)) for modulation in entry.modulations()]
    digest = zlib.crc32(json.dumps([tried, effort.validation_frames]).encode())
    if not path.exists():
        chosen = best_choice(entry, effort.validation_frames)
        write_yaml(path, {"format_version": FORMAT_VERSION, "digest": digest} | chosen._asdict())
    stored = read_yaml(path)
    require_version(stored.pop("format_version", None), FORMAT_VERSION, path)
    require(
        stored.pop("digest", None) == digest and set(stored) == set(Choice._fields),
        f"{path} is of a comparison with other settings. Use another --out.",
    )
    return Choice(**stored)


def _measured(entry: Entry, folder: Path, effort: Effort) -> Measured:
    choice = _choice(entry, folder, effort)
    case, points = _swept(entry, choice, _folder(entry, folder) / FILE_NAME, effort.test_frames)
    snrs = case.settings.snr_db
    esn0_db = snr_at(np.array(snrs), _curves(case, points), TARGET_BLER)
    symbols, chips = case.link.waveform.size, links.symbol_chips(case.link.waveform)
    snr_db = esn0_db + 10 * math.log10(symbols / chips)

    driven, code = back_off(entry, choice.modulation), case.link.code
    errors = np.random.default_rng(zlib.crc32(entry.waveform.encode())).normal(size=len(snr_db))
    errors[0] = 0
    back_off_db = driven.output_db + driven.standard_error_db * errors
    assert code is not None
    row = (
        {"symbols": symbols, "time_share": chips / links.CHIPS}
        | {"modulation": choice.modulation, "code_rate": code.information_bits / code.length}
        | {"detector": choice.detector, "frames": effort.test_frames}
        | {"aclr_db": driven.aclr_db, "evm": driven.evm, "input_back_off_db": driven.input_db}
        | interval_cells(back_off_db, "back_off_db", "back_off")
        | interval_cells(esn0_db, "esn0_db", "esn0")
        | interval_cells(snr_db, "snr_db", "snr")
        | interval_cells(back_off_db + snr_db, "sum_db", "sum")
    )
    blers = [
        entry._asdict() | {"esn0_db": snr} | metric_cells(case, point, choice.detector, "bler")
        for snr, point in zip(snrs, points, strict=True)
    ]
    return Measured(row, blers, back_off_db + snr_db)


def _swept(entry: Entry, choice: Choice, path: Path, frames: int) -> tuple[Case, list[Point]]:
    """Whole decibels are added until the curve and nearly all its resamples cross the target."""
    link, lowest = driven_link(entry, choice.modulation), math.floor(choice.esn0_db)
    known = candidates(link)
    require(choice.detector in known, f"{path.parent} names another detector. Use another --out.")
    snrs: list[float] = processes.from_first(
        lambda: (
            stored_identity(path)["evaluation"]["snr_db"] if path.exists() else [lowest, lowest + 1]
        )
    )
    while True:
        settings = Evaluation(snrs, frames, baselines=[], batch_size=24, target_bler=TARGET_BLER)
        case = Case(
            entry.waveform, link, {choice.detector: as_receiver(known[choice.detector])}, settings
        )
        points = _counted(case, path)
        curves = _curves(case, points)
        is_open = np.isnan(snr_at(np.array(snrs), curves, TARGET_BLER))
        starts_below, ends_above = curves[:, 0] < TARGET_BLER, curves[:, -1] >= TARGET_BLER
        downward, upward = (np.mean(is_open & side) for side in (starts_below, ends_above))
        if not is_open[0] and max(downward, upward) < _OPEN_SHARE:
            return case, points
        require(
            len(snrs) < _MOST_SNRS,
            f"{entry.waveform} does not reach a BLER of {TARGET_BLER:g} from {snrs[0]:g} to "
            f"{snrs[-1]:g} dB. Lower the rate.",
        )
        snrs = [snrs[0] - 1, *snrs] if downward > upward else [*snrs, snrs[-1] + 1]


def _counted(case: Case, path: Path) -> list[Point]:
    record = processes.from_first(lambda: resumed_record([case], _SEED, path))
    Sweep(record, _SEED, path, progress=False).run(case)
    return record.points[case.key]


def _curves(case: Case, points: list[Point]) -> np.ndarray:
    """The BLER, [1 + resamples, points]. No error counts as half a one, which has a logarithm."""
    means = resampled_means([case.target_rates(point) for point in points])[..., 0]
    return means.clip(min=0.5 / case.settings.frames)
