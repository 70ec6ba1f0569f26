"""How often `failed` is right, and whether the LLRs are: `python benchmarks/receiver_flags.py`.

Each frame has its own SNR, and every other batch is not told it. With several users, each user's
part counts as a frame. What is done is not run again, so give a new --out for new weights.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from receiver_links import ROWS
from scipy.stats import binomtest
from torch import Tensor

import afbm_torch as at

BATCH, SNR_DB, BELOW_DB, ABOVE_DB = 16, (-2, 30), 6, 4
FRAMES, BROKEN_FRAMES = 64, 32
BROKEN_LINKS = ("fractional", "tdl-c", "afdm", "afdm-128")
EDGES = torch.tensor([0, 0.5, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, torch.inf])
"""Of the bins of |LLR|."""
GOOD_BER, OVERCLAIM = 1e-2, 0.1
Input = Callable[[at.Link, at.Frames, Tensor], Tensor]
Outcomes = dict[str, np.ndarray]


class Watched(at.JointReceiver):
    """Keeps the LLRs and the evidence from before the lock is judged."""

    def round(self, *given: Any) -> Any:
        state = super().round(*given)
        self.seen["llr"] = state.llr
        return state

    def lock_probability(self, evidence: Any) -> Tensor:
        self.seen["evidence"] = evidence
        return super().lock_probability(evidence)


class Case(NamedTuple):
    name: str
    link: at.Link
    snr_db: tuple[float, float]
    frames: int
    seed: int = 3


def listed(names: Any, frames: int) -> Iterator[Case]:
    for name in names:
        for modulation in ("qpsk", "16qam"):
            link = ROWS[name].link(modulation)
            lowest, highest = (one + 3.5 * (link.constellation.bits - 2) for one in SNR_DB)
            # Short frames are cheap, and fail to lock most often.
            count = frames * 512 // link.waveform.size
            yield Case(f"{name}-{modulation}", link, (lowest, highest), count)


def drawn(count: int, stream: str) -> Iterator[Case]:
    """Random links, at SNRs that reach down to where they fail."""
    for index in range(count):
        link, snr_db, _ = at.random_link(index, seed=1, stream=stream)
        frames = min(max(4096 // (link.waveform.size * link.antennas.pairs), 2), BATCH)
        yield Case(str(index), link, (snr_db - BELOW_DB, snr_db + ABOVE_DB), frames, index)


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
def batches(receiver: Watched, case: Case, make: Input, stream: str) -> Iterator[dict[str, Tensor]]:
    """By frame: the flag, its evidence, the errors before any LLR was erased, and the claims."""
    link, (lowest, highest) = case.link, case.snr_db
    for turn, first in enumerate(range(0, case.frames, BATCH), case.seed + 1):
        indices = range(first, min(first + BATCH, case.frames))
        frames = link.frames(indices, seed=case.seed, stream=stream)
        snr_db = lowest + (highest - lowest) * frames.uniform
        noise_var = None if turn % 2 else frames.receive(snr_db)[1]
        estimate = receiver(make(link, frames, snr_db), noise_var, link=link)
        count = estimate.failed.numel()
        raw, llr, bits = (
            values.reshape(count, -1)
            for values in (receiver.calibrate(receiver.seen["llr"]), estimate.llr, frames.bits)
        )
        wrong, claimed = ((raw > 0) != bits).float(), (-llr.abs()).sigmoid()
        bins, sums = torch.bucketize(llr.abs(), EDGES[1:-1]), torch.zeros(count, len(EDGES) - 1)
        evidence = receiver.seen["evidence"]._asdict()
        if evidence["parity_ok"] is None:
            evidence["parity_ok"] = torch.zeros_like(estimate.failed)
        yield {name: values.flatten() for name, values in evidence.items()} | {
            "failed": estimate.failed.flatten(),
            "rx_antennas": torch.full((count,), link.antennas.rx),
            "ber": wrong.mean(1),
            "raw_claim": (-raw.abs()).sigmoid().mean(1),
            "claim": claimed.mean(1),
            "bits": sums.scatter_add(1, bins, torch.ones_like(wrong)),
            "errors": sums.scatter_add(1, bins, wrong),
            "claimed_errors": sums.scatter_add(1, bins, claimed),
        }


def outcomes(options: argparse.Namespace, cases: Iterator[Case], make: Input = sound) -> Outcomes:
    trained, stored = at.load_receiver(options.name), []
    receiver = Watched(**trained.arguments()).eval()
    receiver.load_state_dict(trained.state_dict())
    receiver.seen = {}
    for case in cases:
        path = options.out / options.stream / f"{case.name}-{make.__name__}.npz"
        if not path.exists():
            found = list(batches(receiver, case, make, options.stream))
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savez(path, **{key: torch.cat([one[key] for one in found]) for key in found[0]})
        stored.append(dict(np.load(path)))
    return {key: np.concatenate([one[key] for one in stored]) for key in stored[0]}


def misleads(found: Outcomes) -> np.ndarray:
    """Not flagged, although its BER is far above what the LLRs that a user gets would claim."""
    return ~found["failed"] & (found["ber"] > found["claim"] + OVERCLAIM)


def share(what: str, events: np.ndarray) -> None:
    ends = binomtest(int(events.sum()), len(events)).proportion_ci() if len(events) else (0, 1)
    print(f"  {what}: {events.sum()} of {len(events)} [{ends[0]:.2%}, {ends[1]:.2%}]", flush=True)


def report(found: Outcomes) -> None:
    is_unlocked = found["ber"] > found["raw_claim"] + OVERCLAIM
    share("good frames flagged", found["failed"][found["ber"] < GOOD_BER])
    share("weak frames flagged", found["failed"][(found["ber"] >= GOOD_BER) & ~is_unlocked])
    share("false locks that mislead", misleads(found)[is_unlocked])
    share("the same with antennas", misleads(found)[is_unlocked & (found["rx_antennas"] > 1)])
    share("all that mislead", misleads(found))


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
    parser.add_argument("name", nargs="?", default="general-joint")
    parser.add_argument("--links", type=int, default=400, help="how many are drawn at random")
    parser.add_argument("--stream", choices=["test", "validation"], default="test")
    parser.add_argument("--out", type=Path, default=Path("runs/receiver-flags"))
    chosen, by_set = parser.parse_args(), {}
    sets = {
        "Random links": drawn(chosen.links, chosen.stream),
        "Listed links": listed(ROWS, FRAMES),
    }
    for label, own in sets.items():
        print(label)
        by_set[label] = outcomes(chosen, own)
        report(by_set[label])
    for kind in (noise, wrong_pilot, observed, out_of_place):
        broken = outcomes(chosen, listed(BROKEN_LINKS, BROKEN_FRAMES), kind)
        share(f"{kind.__name__}, misleading", misleads(broken))
        share(f"{kind.__name__}, taken for a fade", broken["is_faded"])
    reliability(by_set, chosen.out / "reliability.png")
