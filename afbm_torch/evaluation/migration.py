"""Giving names to the columns of a record from before version 5.

A point was one table. It held the weights, then each curve's bit errors by layer, then each
receiver's NMSE by layer. NaN stood for a count that was still to be made.
"""

import numpy as np

from afbm_torch.detectors.base import Detector, overrides
from afbm_torch.evaluation.baselines import BOUND
from afbm_torch.evaluation.case import Case
from afbm_torch.evaluation.metrics import BIT_ERRORS
from afbm_torch.receivers.known_channel import unwrapped
from afbm_torch.storage.record import UNNAMED, WEIGHT, Key, Point, Record


def name_columns(case: Case, stored: Record) -> bool:
    """Split the tables of `case` into named series. False if they do not fit its curves."""
    widths = _widths(case, stored)
    for point in stored.points[case.key]:
        if UNNAMED not in point.series:
            continue
        table = point.series.pop(UNNAMED).values
        if table.shape[1] != sum(widths.values()):
            return False
        columns = dict(zip(widths, np.split(table, np.cumsum([*widths.values()]), 1), strict=False))
        for key, values in columns.items():
            reference = columns.get(Key(key.curve, BIT_ERRORS), values)
            counted = np.cumprod(~np.isnan(reference[:, -1])).sum()
            point.extend(0, {key: values[:counted]})
    return True


def _widths(case: Case, stored: Record) -> dict[Key, int]:
    """The columns in their order. The record does not say who has an NMSE, so one frame is run."""
    earlier = stored.identity["links"][case.key]
    baselines = sorted(stored.identity["evaluation"]["baselines"], key=lambda name: name == BOUND)
    curves = [*earlier["detectors"], *baselines]
    (tried,) = case.count(range(1), {0: Point()}, stored.identity["seed"], curves).values()
    layers = earlier.get("layers") or {
        name: tried[Key(name, BIT_ERRORS)].shape[1] if _had_layers(case, name) else 1
        for name in curves
    }
    errors = {Key(name, BIT_ERRORS): layers[name] for name in curves}
    nmses = [key for key in (Key(name, "nmse") for name in curves) if key in tried]
    widths = {k: layers[k.curve] if tried[k].size else 0 for k in nmses}
    flags = {Key(key.curve, "failed"): 0 for key in nmses}  # No receiver had them.
    return {WEIGHT: 1} | errors | widths | flags


def _had_layers(case: Case, name: str) -> bool:
    """Version 1 counted only our own detectors by layer."""
    if name not in case.receivers:
        return True
    detector = unwrapped(case.receivers[name])
    return isinstance(detector, Detector) and not overrides(detector, Detector, "forward")
