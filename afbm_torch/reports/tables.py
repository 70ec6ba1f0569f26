"""The files of a finished sweep."""

import json
import platform
import re
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch

from afbm_torch import __version__, processes
from afbm_torch.evaluation.results import Results, Row
from afbm_torch.io.array_writer import write_mat
from afbm_torch.io.atomic import write_text
from afbm_torch.io.tables import write_csv
from afbm_torch.reports.figures import ber_figure, nmse_figure, save_figure

FORMAT_VERSION = 2
"""Of run.json. Version 1 had the links among the sweep's other settings."""
_MAT_VERSION = 1


def write_results(results: Results, identity: dict[str, Any], folder: Path) -> None:
    for name, rows in asdict(results).items():
        path = folder / f"{'results' if name == 'rows' else name}.csv"
        if rows:
            write_csv(path, rows)
        else:
            path.unlink(missing_ok=True)
    _write_columns(folder / "results.mat", results.rows)
    write_text(folder / "results.dat", _pgfplots_table(results.rows))
    versions = {name: version(name) for name in ("torch", "numpy", "scipy", "numba", "lightning")}
    about = {
        "format_version": FORMAT_VERSION,
        "versions": {"afbm_torch": __version__, "python": platform.python_version()} | versions,
        "processes": processes.count(),
        "threads": torch.get_num_threads(),
        "sweep": identity,
    }
    write_text(folder / "run.json", json.dumps(about, indent=1))
    save_figure(ber_figure(results.rows), folder / "ber")
    if estimating := [row for row in results.rows if row.get("nmse")]:
        save_figure(nmse_figure(estimating), folder / "nmse")
    if results.layers:
        save_figure(ber_figure(_layers_near_target(results), "layer"), folder / "layers")


def _layers_near_target(results: Results) -> list[Row]:
    """The rows by layer at the SNR where the first detector comes closest to the target BER."""
    first, target = results.rows[0], results.summary[0]["target_ber"]
    curve = [r for r in results.rows if all(r[k] == first[k] for k in ("waveform", "detector"))]
    snr_db = min(curve, key=lambda row: abs(np.log((row["ber"] or 1e-30) / target)))["snr_db"]
    finals = {(r["waveform"], r["detector"]): r for r in results.rows if r["snr_db"] == snr_db}
    return [
        finals[row["waveform"], row["detector"]]
        | row
        | {"waveform": f"{row['waveform']} at {snr_db:g} dB"}
        for row in results.layers
        if row["snr_db"] == snr_db
    ]


def _write_columns(path: Path, rows: list[Row]) -> None:
    columns: dict[str, Any] = {"format_version": float(_MAT_VERSION)}
    for key, first in rows[0].items():
        columns[key] = np.array(
            [row[key] for row in rows], object if isinstance(first, str) else float
        )
    write_mat(path, columns)


def _pgfplots_table(rows: list[Row]) -> str:
    """One line an SNR. Names keep only letters and digits, so TeX has nothing to interpret."""
    curves: dict[tuple[str, str], dict[float, Row]] = {}
    for row in rows:
        curves.setdefault((row["waveform"], row["detector"]), {})[row["snr_db"]] = row
    header = ["snr"]
    for key in curves:
        name = re.sub(r"[^A-Za-z0-9]+", "-", "-".join(key)).strip("-") or "curve"
        while name in header:
            name += "-2"
        header += [name, f"{name}-low", f"{name}-high"]
    lines = [" ".join(header)]
    for snr_db in sorted({row["snr_db"] for row in rows}):
        # A point without errors has only an upper limit.
        values = [
            c[snr_db][k] or np.nan for c in curves.values() for k in ("ber", "ber_low", "ber_high")
        ]
        lines.append(" ".join(f"{value:.6g}" for value in [snr_db, *values]))
    return "\n".join(lines) + "\n"
