"""An outside check: `afbm transmit`, GNU Radio's channel blocks, and `afbm detect`.

    python benchmarks/gnuradio_channel.py --out DIR

GNU Radio lives in the system's Python, as after `apt install gnuradio`. So this file runs itself
there for the channel, and imports nothing of ours.
"""

import argparse
import subprocess
import sys
from pathlib import Path

RECEIVER, RATE_HZ, SNR_DB = "general-qpsk-joint", 7.68e6, 20
CARRIER_OFFSET_HZ, CLOCK_OFFSET = -61e3, 40e-6
TAPS = {0: 0.7, 3: -0.45j, 8: 0.35 + 0.3j, 21: -0.3}
"""By delay at the recording's rate, so two are half a sample of the link off its grid."""


def channel(sent: Path, received: Path, frames: int, samples: int) -> None:
    """It loops the file, and records from the middle of a frame as 16-bit integers."""
    import numpy as np
    from gnuradio import blocks, channels, gr

    taps = np.zeros(max(TAPS) + 1, complex)
    taps[list(TAPS)] = list(TAPS.values())
    # Only half of the noise falls into the link's band, and only half as many samples count.
    symbol_energy = np.square(np.abs(np.fromfile(sent, np.complex64))).sum() / (frames * 512)
    model = channels.channel_model(
        noise_voltage=(symbol_energy / 10 ** (SNR_DB / 10)) ** 0.5,
        frequency_offset=CARRIER_OFFSET_HZ / RATE_HZ,
        epsilon=1 + CLOCK_OFFSET,
        taps=list(taps / np.linalg.norm(taps)),
        noise_seed=1,
    )
    graph = gr.top_block()
    graph.connect(
        blocks.file_source(gr.sizeof_gr_complex, str(sent), True),
        model,
        blocks.add_const_cc(0.05 - 0.02j),
        blocks.skiphead(gr.sizeof_gr_complex, 6000),
        blocks.head(gr.sizeof_gr_complex, samples),
        blocks.complex_to_interleaved_short(False, 2**14),
        blocks.file_sink(gr.sizeof_short, str(received)),
    )
    graph.run()


def afbm(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "afbm_torch", *map(str, arguments)], check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/gnuradio"))
    parser.add_argument("--frames", type=int, default=100, help="in the loop that is sent")
    parser.add_argument("--samples", type=int, default=700_000, help="that are recorded")
    parser.add_argument("--python", default="/usr/bin/python3", help="the one with GNU Radio")
    parser.add_argument("--channel-only", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    sent, received = options.out / "tx.cf32", options.out / "rx.ci16"
    if options.channel_only:
        channel(sent, received, options.frames, options.samples)
    else:
        common = ["--frames", options.frames, "--overwrite", "--out"]
        afbm("transmit", RECEIVER, *common, sent)
        subprocess.run([options.python, __file__, "--channel-only", *sys.argv[1:]], check=True)
        rate = ["--sample-rate-hz", RATE_HZ]
        afbm("detect", RECEIVER, received, *rate, *common, options.out / "result.npz")
