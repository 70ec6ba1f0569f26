"""afbm transmit"""

import argparse
import shutil
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from tqdm import tqdm

from afbm_torch.cli.options import LINK_FLAGS, Parser
from afbm_torch.errors import require, require_integer
from afbm_torch.experiments.streams.payload import Payload
from afbm_torch.experiments.streams.transmission import Transmission
from afbm_torch.io.arrays import open_arrays
from afbm_torch.io.locks import claimed_file
from afbm_torch.io.recording_files import UNTYPED_SUFFIXES, raw_type, write_recording
from afbm_torch.io.sample_types import SAMPLE_TYPES
from afbm_torch.io.sigmf_files import DATA, META
from afbm_torch.io.text import shell_line
from afbm_torch.receivers.synchroniser.synchroniser import checked_rate
from afbm_torch.settings.config import links_of, over_defaults, over_stored, seed_of
from afbm_torch.settings.layers import Layer
from afbm_torch.storage.detector_file import read_detector_file


def run(arguments: list[str]) -> None:
    options, layers = _parse(arguments)
    out, stored = options.out, read_detector_file(options.receiver).links
    is_sigmf = out.suffix in (META, DATA)
    sample_type = _sample_type(out, options.sample_type)
    part = np.dtype(SAMPLE_TYPES[sample_type])
    settings = over_defaults(over_stored(stored, layers))
    link, *_ = links_of(settings, options.allow_class).values()
    require(
        link.pilot,
        f"The link of {options.receiver} has no pilot to find its frames by. Name a receiver, such "
        "as general-joint.",
    )
    require(
        is_sigmf or link.antennas.streams == 1,
        f"A raw file has one channel, and the link {link.antennas.streams} streams. Use {META}.",
    )
    rate = checked_rate(
        link,
        options.sample_rate_hz
        if options.sample_rate_hz is not None
        else 2 * link.channel.sample_rate_hz,
    )
    with ExitStack() as stack:
        for path in (out.with_suffix(META), out.with_suffix(DATA)) if is_sigmf else (out,):
            stack.enter_context(claimed_file(path, options.overwrite))
        if options.bits:
            is_text = options.bits.suffix.lower() in (".txt", ".csv")
            require(not is_text, f"{options.bits} is text. Save the bits as .npz, .npy or .mat.")
            arrays = stack.enter_context(open_arrays(options.bits))
            seed, payload = None, Payload.stored(link, options.bits, arrays, options.bits_name)
        else:
            seed = seed_of(settings)
            payload = Payload.seeded(link, options.frames, seed)
        is_scrambled = bool(options.bits) if options.scramble is None else options.scramble
        transmission = Transmission(link, payload, rate, options.gap, is_scrambled)
        size = 2 * part.itemsize * transmission.length * link.antennas.streams
        require(
            size < shutil.disk_usage(out.parent).free,
            f"{out} would take {size / 1e9:,.1f} GB, which the disk lacks. Send fewer frames.",
        )
        print(link.describe())
        blocks = tqdm(transmission.blocks(), unit="block", delay=2, leave=False)
        write_recording(out, blocks, sample_type, transmission.metadata(sample_type, seed))
    kind = {"f": "floats", "i": "integers", "u": "unsigned integers"}[part.kind]
    print(
        f"Wrote {out}. Send it at {rate:,.0f} samples per second, as complex "
        f"{8 * part.itemsize}-bit {kind}.{' The bits are scrambled.' * is_scrambled}\n"
        f"Frames: {payload.frames:,}, one every {transmission.period * transmission.step:.10g} "
        f"samples, and {transmission.length} samples in all."
    )
    print(f"Decode its recording with: {shell_line(_detect_command(options, arguments, rate))}")


def _sample_type(out: Path, given: str | None) -> str:
    if out.suffix in (META, DATA):
        return given or "cf32"
    named = raw_type(out)
    require(
        named or (given and out.suffix.lower() in UNTYPED_SUFFIXES),
        f"--out must end in {META}, or in a sample type such as .cf32, .ci16 or .ci8, not {out}. "
        "A .bin or .dat file needs --sample-type.",
    )
    require(
        given in (None, named) or not named,
        f"The suffix of {out} says {named}, and --sample-type {given}. Change one.",
    )
    return str(named or given)


def _detect_command(options: argparse.Namespace, arguments: list[str], rate: float) -> list[str]:
    """With the same link, and what was sent."""
    own = {"--out", "--gap", "--sample-rate-hz", "--sample-type", "--overwrite"}
    kept, is_kept = [], True
    for word in arguments:
        is_kept = word.partition("=")[0] not in own if word.startswith("--") else is_kept
        kept += [word] * (is_kept and word != options.receiver)
    kept += ["--sample-rate-hz", f"{rate:.10g}"]
    return ["afbm", "detect", options.receiver, "RECORDING", *kept, "--out", "result.npz"]


def _parse(arguments: list[str]) -> tuple[argparse.Namespace, list[Layer]]:
    parser = Parser("transmit")
    parser.add_argument("receiver", metavar="RECEIVER", help="take its link, as of general-joint")
    parser.add_output_file(f"the samples, as SigMF ({META}) or raw (.cf32, .ci16, .ci8)")
    sent = parser.add_mutually_exclusive_group(required=True)
    sent.add_argument("--frames", type=int, help="send so many frames of seeded random bits")
    sent.add_argument(
        "--bits", type=Path, metavar="FILE", help="or the bits in a .npz, .npy or .mat file"
    )
    parser.add_argument("--bits-name", metavar="NAME", help="the variable that holds them")
    parser.add_argument(
        "--scramble",
        action=argparse.BooleanOptionalAction,
        help="make the bits look random (default: yes with --bits; those of --frames already are)",
    )
    parser.add_argument(
        "--sample-type", choices=SAMPLE_TYPES, help="default: by the suffix, and cf32 for SigMF"
    )
    parser.add_argument(
        "--sample-rate-hz", type=float, metavar="HZ", help="default: twice the link's"
    )
    parser.add_argument(
        "--gap", type=int, default=0, help="silence after each frame, in the link's samples (0)"
    )
    options, layers = parser.parse_with_settings(arguments, LINK_FLAGS, ("link",))
    require_integer("--gap", options.gap, 0, 10**8)
    require(
        options.bits or not options.bits_name,
        "--bits-name names a variable in a file. Add --bits FILE.",
    )
    require(
        not options.bits or "seed" not in layers[-1],
        "--seed has no effect with --bits. Remove one.",
    )
    return options, layers
