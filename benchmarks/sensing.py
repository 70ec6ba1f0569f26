"""The studies behind docs/results/sensing.md: `python benchmarks/sensing.py STUDY... --out DIR`.

Each has a folder of its own under DIR, and resumes if it is run again.
"""

import argparse
from pathlib import Path
from typing import Any

import afbm_torch as at
from afbm_torch.cli import main as afbm

RECEIVER = "general-qpsk-joint"


def sweep(folder: Path, scene: at.Scene, **settings: Any) -> at.Results:
    results = at.sense(at.Link(at.AFBM(), scene), out=folder, **settings)
    print(results, flush=True)
    return results


def methods(folder: Path) -> None:
    sweep(folder, at.Scene(), snr_db=[-15, -10, -5, 0, 10, 20, 30], frames=256)


def bound(folder: Path) -> None:
    snr_db = [-15, -10, -5, 0, 10, 20, 30]
    sweep(folder, at.Scene(), snr_db=snr_db, frames=2048, methods=["search"])


def false_alarms(folder: Path) -> None:
    over = {"sensing.false_alarm": [0.001, 0.01, 0.1], "sensing.estimate_noise": [False, True]}
    sweep(folder, at.Scene(), snr_db=[10], frames=8192, methods=["search"], over=over)


def neighbours(folder: Path) -> None:
    """Two targets in a row, at one velocity or at one range. Their phases are random."""
    limits = at.Scene().limits(at.AFBM())
    for name, cells, powers, snr_db in (("close", 0.5, [0.5, 0.5], 10), ("weak", 2, [1, 1e-3], 20)):
        farther, faster = cells * limits.range_resolution_m, cells * limits.velocity_resolution_mps
        scenes = {
            "range": at.Scene(powers, ranges_m=[250, 250 + farther], velocities_mps=[40, 40]),
            "velocity": at.Scene(powers, ranges_m=[250, 250], velocities_mps=[-120, faster - 120]),
        }
        for axis, scene in scenes.items():
            plan = {"snr_db": [snr_db], "frames": 512, "methods": ["search", "cfar"]}
            sweep(folder / f"{name}-{axis}", scene, **plan)


def bistatic(folder: Path) -> None:
    print(at.sense(receiver=RECEIVER, out=folder, snr_db=[8, 12, 20, 30], frames=512, methods=[]))


def pilot_share(folder: Path) -> None:
    over = {"link.pilot_share": [0.04, 0.08, 0.16, 0.32]}
    plan = {"snr_db": [6, 8, 10, 12], "frames": 96, "methods": []}
    print(at.sense(receiver=RECEIVER, out=folder, over=over, **plan))


def waveforms(folder: Path) -> None:
    if afbm(["sense", "--config", "sensing-waveforms", "--frames", "512", "--out", str(folder)]):
        raise SystemExit(1)


STUDIES = {
    study.__name__: study
    for study in (methods, bound, false_alarms, neighbours, bistatic, pilot_share, waveforms)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--out", type=Path, default=Path("runs/sensing"))
    options = parser.parse_args()
    for chosen in options.studies:
        STUDIES[chosen](options.out / chosen)
