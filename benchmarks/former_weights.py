"""What each shipped name would gain on its own link from the weights of `general-joint`.

`python benchmarks/former_weights.py [NAME...]` holds those against the weights of 0.3.0, and
resumes. The seed keeps these frames out of every other test.
"""

import argparse
import warnings
from pathlib import Path

from studies import parsed, sweep

import afbm_torch as at
from afbm_torch.settings.former_weights import former_name

# The SNRs and the frames. hermite-16qam-joint has the weights and the link of general-16qam-joint.
CASES = {
    "general-qpsk-joint": ([14.5, 16.5], 384),
    "general-16qam-joint": ([21, 23.5], 384),
    "hermite-qpsk-joint": ([14.5, 16.5], 384),
    "phydyas-qpsk-joint": ([14.5, 16.5], 384),
    "hermite-qpsk-joint-tdl": ([16.5, 19], 384),
    "hermite-qpsk-coded": ([5, 7], 512),
    "hermite-qpsk-coded-no-feedback": ([5, 7], 512),
    "multiuser-qpsk-joint": ([2, 4.5, 6.5], 128),
}


def general(has_feedback: bool) -> at.JointReceiver:
    trained = at.load_receiver("general-joint")
    if has_feedback:
        return trained
    receiver = at.JointReceiver(**trained.arguments() | {"feedback": 0})
    receiver.load_state_dict(trained.state_dict(), strict=False)
    return receiver.eval()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=CASES, help=", ".join(CASES))
    parser.add_argument("--out", type=Path, default=Path("runs/former-weights"))
    options = parsed(parser)
    warnings.simplefilter("ignore", at.TrainingRangeWarning)
    for name in options.names:
        snr_db, frames = CASES[name]
        receivers = {"general": general("no-feedback" not in name)}
        receivers["former"] = at.load_receiver(former_name(name) or name)
        plan = {"snr_db": snr_db, "frames": frames, "importance_sampling": "auto", "baselines": []}
        sweep(options.out / name, receivers, at.load_link(name), seed=1, **plan)
