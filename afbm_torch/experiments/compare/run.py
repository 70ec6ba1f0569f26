"""A comparison's tables, entry by entry. Each entry has a folder from which it resumes."""

import math
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from afbm_torch import processes
from afbm_torch.evaluation.rows import KNOWLEDGE, Row, filled
from afbm_torch.evaluation.statistics import best_goodput, binomial_interval, interval_cells
from afbm_torch.experiments.compare import choice
from afbm_torch.experiments.compare.candidates import Candidate, Entry, as_text
from afbm_torch.experiments.compare.counting import Counter, crossings
from afbm_torch.experiments.compare.fitting import MisfitError, symbol_chips
from afbm_torch.experiments.compare.power import Driven, Driver
from afbm_torch.experiments.compare.settings import Comparison
from afbm_torch.link.link import Link

_GOODPUT_STEP_DB, _GOODPUT_BELOW_DB = 3, 6


class _Measured(NamedTuple):
    entry: Entry
    candidate: Candidate
    needs_db: np.ndarray
    """The SNR plus any back-off: the value, then its resamples."""


@dataclass
class Run:
    plan: Comparison
    driver: Driver
    folder: Path
    seed: int
    quiet: bool

    def tables(self, entries: list[Entry]) -> tuple[list[Row], list[Row], list[Row]]:
        # A stored choice of other settings is refused before any frame is counted.
        inputs = self.plan.validation_frames, self.seed
        stored = [choice.stored_choice(entry, self._folder(entry), *inputs) for entry in entries]
        processes.gather(None)  # All have read them before the first process writes any.
        rows, bler, measured = [], [], []
        for entry, chosen in zip(bar := self._bar(entries, "Comparing"), stored, strict=True):
            bar.set_postfix_str(entry.folder_name)
            row, folder = entry.scenario._asdict(), self._folder(entry)
            row["waveform"] = entry.contender.name
            try:
                chosen = chosen or choice.new_choice(
                    entry, self.driver, folder, self.plan.target_bler, *inputs
                )
            except MisfitError as misfit:
                rows.append(row | {"problem": f"Does not fit. {misfit}"})
                continue
            cells, points, needs_db = self._test(entry, chosen)
            rows.append(row | cells)
            bler += [row | {KNOWLEDGE: cells[KNOWLEDGE]} | point for point in points]
            measured.append(_Measured(entry, chosen.candidate, needs_db))
        for entry, row in zip(entries, rows, strict=True):
            row |= self._gains(entry, measured)
        return filled(rows), filled(bler), self._goodput(measured)

    def _bar(self, items: Iterable[Any], title: str) -> Any:
        return tqdm(items, title, unit="link", disable=self.quiet or not items, leave=False)

    def _folder(self, entry: Entry) -> Path:
        return self.folder / "links" / entry.folder_name

    def _prepared(self, entry: Entry, candidate: Candidate) -> tuple[Driven, Counter]:
        driven = self.driver(candidate.link, entry.contender.stream)
        receivers = {candidate.detector: candidate.receiver.to(self.driver.device)}
        name, folder = entry.contender.name, self._folder(entry)
        return driven, Counter(name, driven.link, receivers, folder, self.seed)

    def _test(self, entry: Entry, chosen: choice.Choice) -> tuple[Row, list[Row], np.ndarray]:
        (driven, counter), plan = self._prepared(entry, chosen.candidate), self.plan
        counts = counter.around(plan.target_bler, chosen.esn0_db, plan.frames)
        esn0_db, link = crossings(counts, plan.target_bler), driven.link
        if plan.is_rough:  # The resamples take few values, and their interval is too narrow.
            esn0_db[1:] = np.nan
        snr_db = needs_db = esn0_db + driven.power_db
        assert link.code is not None
        bits = link.code.information_bits
        row: Row = {
            "symbols": link.transmitter.symbols // link.antennas.streams,
            "time_share": symbol_chips(link.waveform) / plan.chips,
            "pilot_share": link.pilot_share,
            "information_bits": bits,
            "modulation": link.constellation.name,
            "code_rate": bits / link.code.length,
            "detector": chosen.candidate.detector,
            KNOWLEDGE: _knowledge(chosen.candidate, link),
            "chosen": _chosen_text(chosen.candidate),
            "frames": plan.frames,
        }
        per_bit_db = driven.energy_db + 10 * math.log10(link.antennas.tx / bits)
        figures = {"esn0": esn0_db, "ebn0": esn0_db + per_bit_db, "snr": snr_db}
        if back_off := driven.back_off:
            own_seed = zlib.crc32(entry.contender.name.encode())
            errors = np.random.default_rng(own_seed).normal(size=len(snr_db))
            errors[0] = 0
            back_off_db = back_off.output_db + back_off.standard_error_db * errors
            needs_db = snr_db + back_off_db
            row |= {"aclr_db": back_off.aclr_db, "evm": back_off.evm}
            row |= {"input_back_off_db": back_off.input_db}
            figures |= {"back_off": back_off_db, "sum": needs_db}
        for name, values in figures.items():
            row |= interval_cells(values, f"{name}_db", name)
        points = [
            _snr_cells(driven, snr) | _cells("bler", binomial_interval(errors))
            for snr, errors in counts.items()
        ]
        if np.isnan(esn0_db[0]):
            row["problem"] = (
                f"Does not reach the target. From {points[0]['snr_db']:.1f} to "
                f"{points[-1]['snr_db']:.1f} dB, its BLER is {min(p['bler'] for p in points):.2g} "
                "at the least."
            )
        return row, points, needs_db

    def _gains(self, entry: Entry, measured: list[_Measured]) -> Row:
        """Each resample takes its own best reference, so the interval allows for that choice."""
        needs = {
            other.contender.name: needs_db
            for other, _, needs_db in measured
            if other.scenario == entry.scenario and np.isfinite(needs_db[0])
        }
        rivals = [name for name in self.plan.reference if name in needs]
        row: Row = {"reference": min(rivals, key=lambda name: needs[name][0], default=None)}
        for column, names in self.plan.references.items():
            theirs, gain = [needs[name] for name in names if name in needs], np.array([np.nan])
            if theirs and entry.contender.name in needs:
                gain = np.min(theirs, 0) - needs[entry.contender.name]
            row |= interval_cells(gain, f"{column}_db", column)
        return row

    def _goodput(self, measured: list[_Measured]) -> list[Row]:
        """All contenders and rates of one speed and one set of antennas share their SNRs."""
        groups: dict[Any, dict[str, list[_Measured]]] = {}
        for one in measured if self.plan.goodput_frames else ():
            where, name = one.entry.scenario._replace(rate=0), one.entry.contender.name
            groups.setdefault(where, {}).setdefault(name, []).append(one)
        rows = []
        for where, name in self._bar([(w, n) for w in groups for n in groups[w]], "Goodput"):
            needs = [one.needs_db[0] for own in groups[where].values() for one in own]
            errors: dict[float, dict[float, Any]] = {}
            for entry, candidate, _ in groups[where][name]:
                driven, counter = self._prepared(entry, candidate)
                for level in self.plan.goodput_snr_db or _grid(needs):
                    esn0_db = round(level - driven.offset_db, 3)
                    counts = counter.at(esn0_db, self.plan.goodput_frames, "goodput")
                    rate = self.plan.message(entry.scenario) / self.plan.chips
                    errors.setdefault(level, {})[rate] = counts[esn0_db]
            for level, by_rate in sorted(errors.items()):
                rate, goodput = best_goodput(by_rate)
                row = where._asdict() | {"rate": rate, "waveform": name}
                row[KNOWLEDGE] = _knowledge(candidate, driven.link)
                row["sum_db" if driven.back_off else "snr_db"] = level
                rows.append(row | _cells("goodput", goodput))
        return rows


def _knowledge(candidate: Candidate, link: Link) -> str:
    if not candidate.receiver.is_given_channel:
        return "estimated"
    return "imperfect" if link.channel.gain_error or link.channel.doppler_error else "perfect"


def _chosen_text(candidate: Candidate) -> str:
    texts = (f"{key}={as_text(value):.200}" for key, value in candidate.chosen.items())
    return ", ".join(texts).replace('"', "")


def _grid(needs_db: list[float]) -> range:
    """From well below the least SNR for the target to above the greatest."""
    steps = [need / _GOODPUT_STEP_DB for need in needs_db if math.isfinite(need)]
    if not steps:
        return range(0)
    first = _GOODPUT_STEP_DB * math.ceil(min(steps)) - _GOODPUT_BELOW_DB
    return range(first, _GOODPUT_STEP_DB * math.ceil(max(steps)) + 1, _GOODPUT_STEP_DB)


def _snr_cells(driven: Driven, esn0_db: float) -> Row:
    cells = {"esn0_db": esn0_db, "snr_db": esn0_db + driven.power_db}
    return cells | ({"sum_db": esn0_db + driven.offset_db} if driven.back_off else {})


def _cells(name: str, interval: Iterable[float]) -> Row:
    return dict(zip((name, f"{name}_low", f"{name}_high"), interval, strict=True))
