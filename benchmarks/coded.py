"""What the decoder's feedback gains: `python benchmarks/coded.py --out DIR`. It resumes."""

import argparse
import warnings
from pathlib import Path

from studies import NO_TEST, resuming, sweep

import afbm_torch as at
from afbm_torch.cli import main as afbm

NAME = "hermite-qpsk-coded"
SNRS = {0.1: [5, 7], 0.01: [9.5, 11.5]}
# The recipe was changed after a look at the test frames of seed 0.
SEED = 1


def without_feedback(run: Path) -> Path:
    """From the same weights, with the same further training."""
    flags = ["--detector.feedback", "0", *NO_TEST, "--out", str(run), *resuming(run)]
    if not (run / "results.csv").exists() and afbm(["train", "--config", NAME, *flags]):
        raise SystemExit(1)
    return run


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/coded"))
    parser.add_argument("--frames", type=int, default=2048)
    parser.add_argument("--targets", type=float, nargs="+", choices=SNRS, default=SNRS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", at.TrainingRangeWarning)
    receivers = {"feedback": NAME, "no_feedback": without_feedback(options.out / "no-feedback")}
    for target in options.targets:
        plan = {"baselines": ["true_channel"], "true_channel_detector": "hermite-qpsk-ep"}
        plan |= {"snr_db": SNRS[target], "target_bler": target, "frames": options.frames}
        sweep(options.out / f"bler-{target:g}", receivers, seed=SEED, **plan)
        plan = {"snr_db": SNRS[target], "target_bler": target, "frames": 512, "baselines": ["ep"]}
        link = at.load_link(NAME).without_pilot()
        sweep(options.out / f"reference-{target:g}", "hermite-qpsk-ep", link, seed=SEED, **plan)
