"""How often `failed` is right, and whether the LLRs are: `python benchmarks/receiver_flags.py`.

Each frame has its own SNR, and every other batch is not told it. What is done is not run again, so
give a new --out for new weights.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from receiver_links import ROWS
from scipy.stats import binomtest
from torch import Tensor

import afbm_torch as at
from afbm_torch.receivers.locking import LockEvidence

BATCH, SNR_DB = 16, (-2, 30)
FRAMES, BROKEN_FRAMES = 128, 32
BROKEN_LINKS = ("fractional", "tdl-c", "afdm", "afdm-128")
EDGES = torch.tensor([0, 0.5, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, torch.inf])
"""Of the bins of |LLR|."""
GOOD_BER, OVERCLAIM = 1e-2, 0.1
Input = Callable[[at.Link, at.Frames, Tensor], Tensor]
Outcomes = dict[str, np.ndarray]


def sound(link: at.Link, frames: at.Frames, snr_db: Tensor) -> Tensor:
    return frames.receive(snr_db)[0]


def noise(link: at.Link, frames: at.Frames, snr_db: Tensor) -> Tensor:
    return frames.air.noise * 10 ** (-snr_db.float()[:, None] / 20)


def wrong_pilot(link: at.Link, frames: at.Frames, snr_db: Tensor) -> Tensor:
    sequence = link.pilot.sequence.flip(0)
    other = at.Transmitter(
        link.waveform,
        link.constellation.name,
        pilot_share=link.pilot_share,
        pilot_sequence=sequence,
    )
    return link.propagation(other(frames.bits), frames.paths) + noise(link, frames, snr_db)


def observed(link: at.Link, frames: at.Frames, snr_db: Tensor) -> Tensor:
    return frames.observe(snr_db)[0]


def out_of_place(link: at.Link, frames: at.Frames, snr_db: Tensor) -> Tensor:
    return sound(link, frames, snr_db).roll(40, 1)


@torch.no_grad()
def batches(name: str, row: str, make: Input, stream: str) -> Iterator[dict[str, Tensor]]:
    """By frame: the flag, its evidence, and the errors of the LLRs before any were erased."""
    receiver, seen = at.load_receiver(name), []

    def certain(evidence: LockEvidence) -> Tensor:
        seen.append(evidence)
        return torch.ones_like(evidence.pilot)

    receiver.lock_probability, link = certain, ROWS[row].link(receiver.modulation)
    # Short frames are cheap, and fail to lock most often.
    count = (FRAMES if make is sound else BROKEN_FRAMES) * 512 // link.waveform.size
    for turn, first in enumerate(range(0, count, BATCH)):
        frames = link.frames(range(first, first + BATCH), seed=3, stream=stream)
        snr_db = SNR_DB[0] + (SNR_DB[1] - SNR_DB[0]) * frames.uniform
        snr_db = snr_db + 3.5 * (link.constellation.bits - 2)
        noise_var = None if turn % 2 else 10 ** (-snr_db / 10)
        raw = receiver(make(link, frames, snr_db), noise_var, link=link).llr.flatten(1)
        probability = at.JointReceiver.lock_probability(seen[-1])
        llr = probability[:, None] * raw
        wrong, claimed = ((raw > 0) != frames.bits.flatten(1)).float(), (-llr.abs()).sigmoid()
        bins = torch.bucketize(llr.abs(), EDGES[1:-1])
        sums = torch.zeros(BATCH, len(EDGES) - 1)
        yield seen[-1]._asdict() | {
            "failed": at.JointReceiver.has_failed(seen[-1], probability),
            "snr_db": snr_db,
            "ber": wrong.mean(1),
            "raw_claim": (-raw.abs()).sigmoid().mean(1),
            "claim": claimed.mean(1),
            "bits": sums.scatter_add(1, bins, torch.ones_like(wrong)),
            "errors": sums.scatter_add(1, bins, wrong),
            "claimed_errors": sums.scatter_add(1, bins, claimed),
        }


def outcomes(folder: Path, name: str, rows: list[str], make: Input, stream: str) -> Outcomes:
    files = {row: folder / stream / name / f"{row}-{make.__name__}.npz" for row in rows}
    for row, path in files.items():
        if not path.exists():
            found = list(batches(name, row, make, stream))
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(path, **{key: torch.cat([one[key] for one in found]) for key in found[0]})
    stored = [np.load(path) for path in files.values()]
    return {key: np.concatenate([one[key] for one in stored]) for key in stored[0]}


def misleads(found: Outcomes) -> np.ndarray:
    """Not flagged, although its BER is far above what the LLRs that a user gets would claim."""
    return ~found["failed"] & (found["ber"] > found["claim"] + OVERCLAIM)


def share(what: str, events: np.ndarray) -> None:
    ends = binomtest(int(events.sum()), len(events)).proportion_ci() if len(events) else (0, 1)
    print(f"  {what}: {events.sum()} of {len(events)} [{ends[0]:.2%}, {ends[1]:.2%}]", flush=True)


def reliability(found: dict[str, Outcomes], path: Path) -> None:
    """The bits' error rate against the one that their LLRs claim, in frames that are not flagged.

    The intervals come from resampling frames, as errors come in bursts.
    """
    figure, rng = Figure((4.8, 4.2), layout="constrained"), np.random.default_rng(0)
    axes = figure.add_subplot(xscale="log", yscale="log")
    axes.plot([1e-6, 0.5], [1e-6, 0.5], ":", color="grey", label="Calibrated")
    for (name, one), marker in zip(found.items(), "os", strict=False):
        fields = ("bits", "errors", "claimed_errors")
        bits, errors, claimed = (one[key][~one["failed"], :-1] for key in fields)
        counts = rng.poisson(1, (1000, len(bits)))
        low, high = np.percentile(counts @ errors / (counts @ bits), [2.5, 97.5], 0)
        x, y = claimed.sum(0) / bits.sum(0), errors.sum(0) / bits.sum(0)
        axes.errorbar(x, y, [y - low, high - y], marker=marker, markersize=4, label=name)
        print(name, "errors over claimed errors, by bin:", np.round(y / x, 2))
    axes.set(xlabel="Error rate that the LLRs claim", ylabel="Measured error rate")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["general-qpsk-joint", "general-16qam-joint"])
    parser.add_argument("--stream", choices=["test", "validation"], default="test")
    parser.add_argument("--out", type=Path, default=Path("runs/receiver-flags"))
    options = parser.parse_args()
    by_name = {}
    for chosen in options.names:
        print(chosen)
        by_name[chosen] = own = outcomes(options.out, chosen, list(ROWS), sound, options.stream)
        is_unlocked = own["ber"] > own["raw_claim"] + OVERCLAIM
        share("good frames flagged", own["failed"][own["ber"] < GOOD_BER])
        share("weak frames flagged", own["failed"][(own["ber"] >= GOOD_BER) & ~is_unlocked])
        share("false locks that mislead", misleads(own)[is_unlocked])
        for kind in (noise, wrong_pilot, observed, out_of_place):
            broken = outcomes(options.out, chosen, list(BROKEN_LINKS), kind, options.stream)
            share(f"{kind.__name__}, misleading", misleads(broken))
            share(f"{kind.__name__}, taken for a fade", broken["is_faded"])
    reliability(by_name, options.out / "reliability.png")
