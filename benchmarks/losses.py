"""What `general-joint` loses against exact EP with the true channel and no pilot.

`python benchmarks/losses.py [CASE...]` runs each case in a folder of its own, and resumes.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

from receiver_links import ROWS
from studies import parsed, sweep

import afbm_torch as at

TDL_C = ROWS["tdl-c"].channel
FAST = TDL_C | {"speed_kmh": 500}
RICH = {"pilot_share": 0.12}
CODED = RICH | {"code_rate": 0.5, "decoder_iterations": 80}
TWO_USERS = CODED | {"users": 2, "rx_antennas": 4}


class Case(NamedTuple):
    """On the paper's waveform. With a code it is read at a BLER of 0.1, or else a BER of 1e-3."""

    modulation: str
    channel: dict[str, Any]
    more: dict[str, Any]
    snr_db: list[float]
    frames: int
    plan: dict[str, Any] = {}  # noqa: RUF012

    def link(self) -> at.Link:
        channel = at.ChannelModel(**self.channel)
        return at.Link(at.AFBM(), channel, self.modulation, "time", **self.more)


CASES = {
    "three-paths": Case("qpsk", {}, {"pilot_share": 0.08}, [14, 16], 1024),
    "tdl-c": Case("qpsk", TDL_C, RICH, [15, 17, 18, 20], 1536),
    # No training has met these three.
    "tdl-a": Case("qpsk", ROWS["tdl-a"].channel, RICH, [15.5, 17.5, 19.5], 512),
    "eva": Case("qpsk", ROWS["eva"].channel, RICH, [14, 16, 18.5], 512),
    "street": Case("qpsk", ROWS["street"].channel, RICH, [14, 20, 26], 360),
    "coded-qpsk": Case("qpsk", FAST, CODED, [5.25, 6, 7], 768),
    "coded-16qam": Case("16qam", FAST, CODED, [10.5, 11.25, 12.5], 768),
    "coded-64qam": Case("64qam", FAST, CODED, [15, 16, 17.5], 768),
    "two-users": Case("16qam", FAST, TWO_USERS, [2, 2.75, 4], 256),
    # The strong user loses no block there, so the weak one's BLER is twice that of both.
    "weak-user": Case(
        "qpsk",
        FAST,
        TWO_USERS | {"user_powers_db": [0, -15]},
        [10.5, 11.5, 12.75, 14],
        256,
        {"target_bler": 0.05},
    ),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help=", ".join(CASES))
    parser.add_argument("--receivers", nargs="*", default=["general-joint"])
    parser.add_argument("--out", type=Path, default=Path("runs/losses"))
    options = parsed(parser)
    for name in options.cases:
        case = CASES[name]
        plan = {"snr_db": case.snr_db, "frames": case.frames, "importance_sampling": "auto"}
        plan |= {"baselines": ["true_channel"]} | case.plan
        sweep(options.out / name, options.receivers, {name: case.link()}, **plan)
