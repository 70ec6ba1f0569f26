"""The shipped detectors on the general suite of links: `python benchmarks/general.py [NAME...]`.

The suite is the general detectors' own links and those of configs/held-out.yaml. Each detector is
compared with its baseline, frame by frame, in BER and in cross-entropy. What is done is not run
again, so give a new --out for new weights.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn.functional import softplus

import afbm_torch as at
from afbm_torch.io.tables import write_csv
from afbm_torch.settings.config import links_of, over_defaults, read_config

KINDS = ("qpsk", "16qam", "16qam-ep")
NAMES = [f"{one}-{kind}" for one in ("general", "hermite", "phydyas") for kind in KINDS]
NAMES += ["general-64qam-ep", "general-16qam-neural"]
SEED, BATCH, SYMBOLS = 2, 32, 2**17
# Clearly worse is beyond all three: a ratio, standard errors, and a difference that could matter.
RATIO, STANDARD_ERRORS, NEGLIGIBLE = 1.05, 2, 1e-6


@torch.no_grad()
def scores(detector: Any, link: at.Link, snrs: list[float], path: Path) -> np.ndarray:
    """[BER and cross-entropy, SNRs, frames], which are kept at `path`."""
    if path.exists():
        return np.load(path)
    found = np.zeros((2, len(snrs), min(SYMBOLS // link.waveform.size, 4096)))
    for first in range(0, found.shape[2], BATCH):
        part = found[..., first : first + BATCH]
        frames = link.frames(range(first, first + part.shape[2]), seed=SEED)
        for column, snr_db in enumerate(snrs):
            y, noise_var = frames.observe(snr_db)
            llr = detector(y, frames.H, noise_var).double()
            part[0, column] = ((llr > 0) != frames.bits).double().mean((1, 2))
            part[1, column] = softplus(llr * (1 - 2.0 * frames.bits)).mean((1, 2))
    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(path, found)
    return found


def is_clearly_worse(own: np.ndarray, other: np.ndarray) -> bool:
    excess = own - other
    error = excess.std(ddof=1) / len(excess) ** 0.5
    least = max(STANDARD_ERRORS * error, (RATIO - 1) * other.mean(), NEGLIGIBLE)
    return bool(excess.mean() > least)


def rows(found: np.ndarray, snrs: list[float]) -> Iterator[dict[str, Any]]:
    """`found` is [BER and cross-entropy, the detector and its baseline, SNRs, frames]."""
    for index, snr_db in enumerate(snrs):
        row: dict[str, Any] = {"snr_db": snr_db, "frames": found.shape[3]}
        for name, (own, baseline) in zip(("ber", "entropy"), found[:, :, index], strict=True):
            margin = STANDARD_ERRORS * (own - baseline).std(ddof=1) / len(own) ** 0.5
            row |= {name: own.mean(), f"baseline_{name}": baseline.mean(), f"{name}_margin": margin}
            row[f"{name}_is_worse"] = int(is_clearly_worse(own, baseline))
        bers = found[0, 0]
        yield row | {"ber_rises": int(any(is_clearly_worse(bers[index], b) for b in bers[:index]))}


def run(name: str, folder: Path, against_lmmse: bool) -> None:
    kind = name.partition("-")[2].removesuffix("-neural")
    detector, own = at.load_detector(name), read_config(f"general-{kind}")
    modulation, snrs = detector.modulation, own["evaluation"]["snr_db"]
    is_linear = against_lmmse or isinstance(detector, at.UnfoldedEP)
    baseline = at.LMMSE(modulation) if is_linear else at.GaBP(detector.layers, 0.5, modulation)
    table, rival = [], f"{'lmmse' if is_linear else f'gabp-{detector.layers}'}-{modulation}"
    for held_out, layer in enumerate((own, read_config("held-out"))):
        with warnings.catch_warnings(action="ignore", category=at.LinkWarning):
            links = links_of(over_defaults([layer, {"link": {"modulation": modulation}}]))
        for label, link in links.items():
            pair = [
                scores(one, link, snrs, folder / key / f"{label}.npy")
                for key, one in ((name, detector), (rival, baseline))
            ]
            table += [
                {"link": label, "held_out": held_out} | r for r in rows(np.stack(pair, 1), snrs)
            ]
    write_csv(folder / f"{name}.csv", table)
    print(f"{name}: {len(table)} points, in {folder / name}.csv")
    for flag in ("ber_is_worse", "entropy_is_worse", "ber_rises"):
        points = [f"{row['link']} at {row['snr_db']} dB" for row in table if row[flag]]
        print(f"  {flag}: {', '.join(points) or 'nowhere'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--out", type=Path, default=Path("runs/general"))
    parser.add_argument("--lmmse", action="store_true", help="as the baseline for GaBP too")
    options = parser.parse_args()
    for chosen in options.names:
        run(chosen, options.out, options.lmmse)
