"""sensing.npz: the `Record` of a sensing sweep, with a column for each target.

Its identity holds the `plan` of SNRs, methods and swept values, and the `cases`' settings.
Versions 1 and 2 had a layout of their own: a header of text, and arrays for each curve and SNR.
"""

import json
from pathlib import Path

import numpy as np

from afbm_torch.errors import InputError, require
from afbm_torch.io.arrays import open_arrays
from afbm_torch.storage.record import WEIGHT, Key, Point, Record

FILE_NAME = "sensing.npz"


def load_record(path: Path) -> Record:
    with open_arrays(path) as numeric:
        is_migrated = "header" not in numeric
    try:
        record = _migrated(path) if is_migrated else Record.load(path)
    except InputError:
        raise
    except Exception as error:  # NumPy and zipfile have many kinds for a damaged file.
        raise InputError(
            f"{path} is damaged ({error}). Restore it, or use another --out."
        ) from error
    require("plan" in record.identity, f"{path} is not of a sensing sweep. Use another --out.")
    return record


def _migrated(path: Path) -> Record:
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    header = json.loads(str(arrays.pop("header")))
    plan, cases, snrs = header["plan"], header["cases"], header["plan"]["snr_db"]
    points = {case: [Point() for _ in snrs] for case in cases}
    for name, values in arrays.items():
        index, measure = name.split(".")
        case, curve, snr_db = header["curves"][int(index)]
        measured = {Key(curve, measure): values.reshape(len(values), -1)}
        points[case][snrs.index(snr_db)].extend(0, measured | {WEIGHT: np.ones((len(values), 1))})
    signatures = {case: {f"the link {case}": one.pop("signature")} for case, one in cases.items()}
    return Record({"plan": plan, "cases": cases}, points, signatures, header["format_version"])
