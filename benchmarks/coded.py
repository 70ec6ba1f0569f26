"""What the decoder's feedback gains: `python benchmarks/coded.py --out DIR`. It resumes."""

import argparse
import warnings
from pathlib import Path

from studies import sweep

import afbm_torch as at

NAME = "hermite-qpsk-coded"
SNRS = {0.1: [5, 7], 0.01: [9.5, 11.5]}
SEED = 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/coded"))
    parser.add_argument("--frames", type=int, default=768)
    parser.add_argument("--targets", type=float, nargs="+", choices=SNRS, default=SNRS)
    parser.add_argument("--reference", action="store_true", help="also its gap to exact EP")
    options = parser.parse_args()
    warnings.simplefilter("ignore", at.TrainingRangeWarning)
    receivers = {"feedback": NAME, "no_feedback": f"{NAME}-no-feedback"}
    for target in options.targets:
        plan = {"baselines": ["true_channel"], "true_channel_detector": "hermite-qpsk-ep"}
        plan |= {"snr_db": SNRS[target], "target_bler": target, "frames": options.frames}
        sweep(options.out / f"bler-{target:g}", receivers, seed=SEED, **plan)
        if not options.reference:
            continue
        plan = {"snr_db": SNRS[target], "target_bler": target, "frames": 512, "baselines": ["ep"]}
        link = at.load_link(NAME).without_pilot()
        sweep(options.out / f"reference-{target:g}", "hermite-qpsk-ep", link, seed=SEED, **plan)
