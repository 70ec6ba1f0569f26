"""One vector of real numbers from a CSV, .npy or .mat file."""

from pathlib import Path

import numpy as np

from afbm_torch.errors import require
from afbm_torch.io.arrays import open_arrays
from afbm_torch.io.tables import read_table


def read_vector(path: Path) -> np.ndarray:
    values = (
        _from_arrays(path) if path.suffix.lower() in (".npy", ".npz", ".mat") else _from_table(path)
    )
    require(not np.iscomplexobj(values) or not values.imag.any(), f"{path} must hold real numbers.")
    return values.real.astype(np.float64).ravel()


def _from_arrays(path: Path) -> np.ndarray:
    with open_arrays(path) as arrays:
        vectors = [name for name, array in arrays.items() if sum(n > 1 for n in array.shape) == 1]
        require(
            len(vectors) == 1,
            f"{path} must hold exactly one vector, but has {', '.join(vectors) or 'none'}. "
            "Save the vector alone.",
        )
        return arrays[vectors[0]].read()


def _from_table(path: Path) -> np.ndarray:
    table = read_table(path)
    values = np.array([table.column(i) for i in table.numeric_columns])
    if values.shape[0] == 2 and values.shape[1] > 2 and (np.diff(values[0]) == 1).all():
        return np.asarray(values[1])  # The first column only numbers the rows.
    require(
        1 in values.shape,
        f"{path} has {values.shape[1]} rows and {values.shape[0]} columns. Save one row or column.",
    )
    return values
