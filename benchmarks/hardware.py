"""What hardware costs the joint receiver, with and without its stages for it.

It prints the further SNR for a BLER of 0.1 over clean hardware, with paired 95 % intervals, and
resumes from its folder.
"""

import argparse
import math
import warnings
from pathlib import Path

import afbm_torch as at
from afbm_torch.evaluation.statistics import percentile_interval
from afbm_torch.experiments.compare.counting import Counter, crossings
from afbm_torch.receivers.base import Observation
from afbm_torch.receivers.known_channel import as_receiver

TARGET, DRIFT_DEGREES, FEEDBACK = 0.1, 60, [0, 0, 4, 4, 4, 4, 4]
LINKS = {
    "afbm": (at.AFBM(), {}, 0.08),
    "afdm": (at.AFDM(256), {"max_delay": 4, "max_doppler": 1}, 0.2),
}


class Unaware(at.JointReceiver):
    """It reads no hardware from the link, and estimates the noise with whatever that adds."""

    def observation(self, link, frames, snr_db, estimate_noise=False):
        return Observation(frames.receive(snr_db)[0], None, link.without_hardware())


def with_feedback(cls):
    stored = at.load_receiver("general-16qam-joint-0.3.0")
    receiver = cls(**stored.arguments() | {"feedback": FEEDBACK})
    receiver.load_state_dict(stored.state_dict(), strict=False)
    return receiver.eval()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("waveform", choices=LINKS)
    parser.add_argument("--frames", type=int, default=384)
    parser.add_argument("--out", type=Path, default=Path("runs/hardware"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", at.TrainingRangeWarning)

    waveform, ranges, share = LINKS[options.waveform]
    channel = at.ChannelModel(paths=3, fractional_delays=True, **ranges)
    seconds = waveform.samples / channel.sample_rate_hz
    parts = {
        "clean": [],
        "image": [at.IQImbalance(gain_db=2, phase_deg=15.4)],
        "phase": [at.PhaseNoise(math.radians(DRIFT_DEGREES) ** 2 / (2 * math.pi * seconds))],
        "converter": [at.Converter(bits=3)],
    }
    receivers = {
        "joint": with_feedback(at.JointReceiver),
        "unaware": with_feedback(Unaware),
        "true_channel_ep": as_receiver(at.EP(modulation="16qam")),
    }

    def needs_db(hardware, name, start_db):
        settings = {"code_rate": 0.5, "decoder_iterations": 80, "rx_hardware": parts[hardware]}
        pilot_share = None if receivers[name].is_given_channel else share
        link = at.Link(waveform, channel, "16qam", "time", pilot_share=pilot_share, **settings)
        folder = options.out / f"{options.waveform}-{hardware}-{name}"
        folder.mkdir(parents=True, exist_ok=True)
        counter = Counter(hardware, link, {name: receivers[name]}, folder, seed=0)
        return crossings(counter.around(TARGET, start_db, options.frames), TARGET)

    def show(label, values):
        value, low, high = percentile_interval(values)
        print(f"{label:32}{value:6.2f} dB [{low:.2f}, {high:.2f}]", flush=True)

    clean = {name: needs_db("clean", name, 13) for name in ("joint", "true_channel_ep")}
    for name, values in clean.items():
        show(f"clean, {name}: SNR", values)
    for hardware, name, guess_db in [
        ("image", "joint", 0),
        ("image", "unaware", 2),
        ("phase", "joint", 1),
        ("phase", "unaware", 2),
        ("converter", "joint", 1),
        ("converter", "true_channel_ep", 1),
    ]:
        reference = clean.get(name, clean["joint"])
        show(f"{hardware}, {name}", needs_db(hardware, name, reference[0] + guess_db) - reference)


if __name__ == "__main__":
    main()
