"""A receiver on links that are drawn at random: `python benchmarks/random_links.py [NAME]`.

Each link is held to two tests. The receiver must not be clearly worse than its untrained twin, and
must keep 90 % of the information that exact EP gets from the same frames with the true channel.
What is done is not run again, so give a new --out for new weights.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from general import is_clearly_worse
from torch import Tensor
from torch.nn.functional import softplus

import afbm_torch as at
from afbm_torch.io.tables import write_csv

FRAMES, DOUBTFUL_FRAMES, KEPT = 16, 128, 0.9
Detect = Callable[[at.Frames], Tensor]


class Trial:
    """One link. Every fourth does not tell the receivers σ²."""

    def __init__(self, index: int, stream: str, folder: Path) -> None:
        self.index, self.stream, self.folder = index, stream, folder / stream
        self.link, self.snr_db, self.settings = at.random_link(index, stream=stream)

    def receiver(self, receiver: at.Receiver) -> Detect:
        def detect(frames: at.Frames) -> Tensor:
            r, noise_var = frames.receive(self.snr_db)
            return receiver(r, noise_var if self.index % 4 else None, link=self.link).llr

        return detect

    def exact_ep(self, frames: at.Frames) -> Tensor:
        y, noise_var = frames.observe(self.snr_db)
        return at.EP(modulation=self.link.constellation)(y, frames.H, noise_var)

    def matched_filter(self, frames: at.Frames) -> Tensor:
        """Each symbol alone, with all others known. No detector gets more information."""
        (y, noise_var), H = frames.observe(self.snr_db), frames.H
        x, energy = self.link.constellation.map(frames.bits), H.column_energy
        matched, noise_var = H.adjoint(y - H.apply(x)) + energy * x, noise_var[:, None].float()
        return self.link.constellation.llr(matched / noise_var, energy / noise_var)

    @torch.no_grad()
    def scores(self, name: str, detect: Detect, count: int) -> np.ndarray:
        """[BER and cross-entropy in bits, frames]"""
        path = self.folder / name / f"{self.index}.npy"
        found = np.load(path) if path.exists() else np.zeros((2, 0))
        size = FRAMES if self.link.waveform.size * self.link.antennas.pairs <= 1024 else 4
        for first in range(found.shape[1], count, size):
            # With one seed, all links would meet the same few fades.
            indices = range(first, first + size)
            frames = self.link.frames(indices, seed=self.index, stream=self.stream)
            wrongness = (detect(frames) * (1 - 2.0 * frames.bits)).flatten(1)
            errors = (wrongness > 0) + (wrongness == 0) / 2
            new = torch.stack([errors.mean(1), softplus(wrongness).mean(1) / math.log(2)])
            found = np.concatenate([found, new], 1)
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path, found)
        return found[:, :count]

    def is_worse(self, name: str, receiver: at.Receiver, untrained: at.Receiver) -> bool:
        for count in (FRAMES, DOUBTFUL_FRAMES):
            own = self.scores(name, self.receiver(receiver), count)
            other = self.scores("untrained", self.receiver(untrained), count)
            if not any(map(is_clearly_worse, own, other)):
                return False
        return True

    def information(self, name: str, receiver: at.Receiver) -> dict[str, Any]:
        """Exact EP is slow, and need not run where the receiver clearly keeps 90 % of a bound."""
        for count in (FRAMES, DOUBTFUL_FRAMES // 4, DOUBTFUL_FRAMES):
            own = 1 - self.scores(name, self.receiver(receiver), count)[1]
            if self.link.code:  # Taps that are fitted to decoded symbols hand some of those back.
                own = own.clip(max=1 - self.scores("matched_filter", self.matched_filter, count)[1])
            for reference in (self.matched_filter, self.exact_ep):
                ideal = 1 - self.scores(reference.__name__, reference, count)[1]
                margin = own - KEPT * ideal
                if margin.mean() >= standard_error(margin):
                    break
            if abs(margin.mean()) >= standard_error(margin):
                break
        return {
            "frames": count,
            "information": own.mean(),
            "reference": reference.__name__,
            "reference_information": ideal.mean(),
            "keeps": bool(margin.mean() >= 0),
        }

    def cells(self) -> dict[str, Any]:
        link, channel = self.link, self.settings["channel"]
        return {
            "index": self.index,
            "waveform": link.waveform.label,
            "symbols": link.waveform.size,
            "modulation": link.constellation.name,
            "code_rate": self.settings.get("code_rate"),
            "layout": link.pilot.layout.name if link.pilot.layout else "superimposed",
            "pilot_share": link.pilot_share,
            "channel": f"{channel['paths']} paths" if "paths" in channel else channel["profile"],
            "max_doppler": channel["max_doppler"],
            "streams": link.antennas.streams,
            "rx_antennas": link.antennas.rx,
            "hardware": " ".join(type(p).__name__ for p in link.tx_hardware + link.rx_hardware),
            "snr_db": self.snr_db,
        }


def standard_error(values: np.ndarray) -> float:
    return values.std(ddof=1) / len(values) ** 0.5


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", default="general-joint")
    parser.add_argument("--links", type=int, default=200)
    parser.add_argument("--first", type=int, default=200, help="earlier weights met those before")
    parser.add_argument("--stream", choices=["test", "validation"], default="test")
    parser.add_argument("--out", type=Path, default=Path("runs/random-links"))
    options = parser.parse_args()
    trained, label, rows = at.load_receiver(options.name), Path(options.name).stem, []
    twin = at.JointReceiver(**trained.arguments()).eval()
    for number in range(options.first, options.first + options.links):
        trial = Trial(number, options.stream, options.out)
        rows.append(trial.cells() | trial.information(label, trained))
        rows[-1]["is_worse"] = trial.is_worse(label, trained, twin)
        print(*rows[-1].values(), flush=True)
    write_csv(options.out / f"{options.stream}-links.csv", rows, digits=3)
    for key in ("keeps", "is_worse"):
        print(f"{key}: {sum(row[key] for row in rows)} of {len(rows)} links")
