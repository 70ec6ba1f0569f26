"""afbm detect"""

import argparse
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import torch

from afbm_torch import processes
from afbm_torch.cli.detector_choice import add_detector_options, chosen_detector
from afbm_torch.cli.launch import without_trainer
from afbm_torch.cli.options import LINK_FLAGS, Parser, flag_value
from afbm_torch.detectors.antennas import set_antennas
from afbm_torch.detectors.base import Workload
from afbm_torch.errors import InputError, require, require_integer, require_positive
from afbm_torch.evaluation.conventions import LABELS
from afbm_torch.evaluation.plausibility import Findings
from afbm_torch.evaluation.statistics import ber_interval
from afbm_torch.evaluation.training_range import warn_frames_outside_training
from afbm_torch.experiments.detect import Conventions, batch_size, detect_file
from afbm_torch.io.array_writer import require_array_file, write_batches
from afbm_torch.io.arrays import find_variable, open_arrays, required_variable
from afbm_torch.io.frames import AXES, FORMAT_VERSION, FrameFile, frame_file, sample_file
from afbm_torch.io.locks import claimed_file
from afbm_torch.io.recording_files import is_recording, open_recording
from afbm_torch.io.recordings import stream_in
from afbm_torch.io.sample_types import SAMPLE_TYPES
from afbm_torch.io.stored_array import StoredArray
from afbm_torch.io.versions import require_version
from afbm_torch.link.link import Link
from afbm_torch.modulation import Constellation, constellation, stated_modulation, with_bits
from afbm_torch.receivers.base import Receiver
from afbm_torch.receivers.known_channel import as_receiver, unwrapped
from afbm_torch.resources import require_memory
from afbm_torch.settings.budget import receiver_memory, require_fit, require_on
from afbm_torch.settings.config import links_of, over_defaults, over_stored
from afbm_torch.settings.layers import Layer
from afbm_torch.storage.detector_file import read_detector_file, trained_antennas

_OF_STREAMS = (
    "sample_rate_hz",
    "sample_type",
    "swap_iq",
    "tuning_offset_hz",
    "max_offset_hz",
    "false_alarm",
    "frames",
    "bits",
    "scramble",
)
_ARRAY_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5")
_OF_FRAMES = ("frames_axis", "noise_var_name", "noise_var", "snr_name", "snr_db", "symbols_name")


def run(arguments: list[str]) -> None:
    options, layers = _parse(arguments)
    layers, accelerator = without_trainer(layers)
    device = processes.device(accelerator)
    require_array_file(options.out)
    inputs = [path.resolve() for path in (options.file, options.bits) if path]
    require(options.out.resolve() not in inputs, "--out is the input. Name another.")
    with ExitStack() as stack:
        stack.enter_context(claimed_file(options.out, options.overwrite))
        recording, arrays = None, {}
        if options.sample_type or options.recording or is_recording(options.file):
            opening = open_recording(options.file, options.sample_type, options.recording)
            recording = stack.enter_context(opening)
            layers = [{"link": {"rx_antennas": recording.antennas}}, *layers]
        else:
            arrays = _opened_arrays(options.file, stack)
        marks = _marks(options.file, arrays)
        sent = _sent_constellation(arrays, marks)
        receiver = as_receiver(chosen_detector(options, sent or "qpsk"))
        require(
            not (recording and receiver.is_given_channel),
            f"{options.detector} must be given the channel, which a recording lacks. Name a "
            "receiver, such as general-joint.",
        )
        asked = options.modulation and flag_value("modulation", options.modulation)
        if receiver.any_modulation and (points := asked or (sent and sent.tolist())):
            layers = [{"link": {"modulation": points}}, *layers]
        link = _receivers_link(options, layers, receiver)
        stated = link.constellation if link else stated_modulation(unwrapped(receiver))
        own = constellation(stated or sent or "qpsk")
        require(
            sent is None or sent.bits != own.bits or sent == own,  # Other bits show by themselves.
            f"{options.file} was sent with {sent}, and {options.detector} detects {own}. Make the "
            f"frames with the link of {options.detector}, or name a baseline without --modulation.",
        )
        if link and not recording:
            recording = stream_in(
                _samples(options, arrays), link.waveform.samples, link.antennas.rx
            )
        _require_fitting_flags(options, layers, is_stream=recording is not None)
        receiver.to(device)
        if link and recording:
            from afbm_torch.cli.detect_stream import decode  # It loads matplotlib.

            decode(options, layers, receiver, link, recording, arrays, device)
        else:
            _detect_frames(options, receiver, link, arrays, marks, device)


def _opened_arrays(path: Path, stack: ExitStack) -> dict[str, StoredArray]:
    try:
        return stack.enter_context(open_arrays(path))
    except InputError as error:
        if path.suffix.lower() in _ARRAY_SUFFIXES or not path.is_file():
            raise
        raise InputError(
            f"{error} If it holds a radio's raw samples, give their --sample-type instead."
        ) from error


def _require_fitting_flags(
    options: argparse.Namespace, layers: list[Layer], is_stream: bool
) -> None:
    names = _OF_FRAMES if is_stream else _OF_STREAMS
    given = [name for name in names if getattr(options, name) is not None]
    if is_stream:
        given += ["labels"] * (options.labels != "3gpp")
        given += ["symbol_energy"] * (options.symbol_energy != 1)
    else:
        given += ["seed"] * ("seed" in layers[-1])
    flags = ", ".join(f"--{name.replace('_', '-')}" for name in given)
    kind = (
        "a stream, whose noise is always estimated"
        if is_stream
        else "cut frames; a stream is one vector, or one for each of --link.rx_antennas"
    )
    require(not given, f"{options.file} holds {kind}. Remove {flags}.")


def _detect_frames(
    options: argparse.Namespace,
    receiver: Receiver,
    link: Link | None,
    arrays: Mapping[str, StoredArray],
    marks: Mapping[str, int],
    device: torch.device,
) -> None:
    own = marks.get("rx_antennas", 1) if marks else trained_antennas(unwrapped(receiver))
    antennas = 1 if link else int(options.antennas or own)
    axis = options.frames_axis or ("first" if marks else None)
    file = _frames(options, arrays, axis, link, antennas)
    if not link:
        _tell_antennas(receiver, file, antennas, is_stated=bool(options.antennas))
    conventions = Conventions(
        options.labels,
        options.symbol_energy,
        noise_is_snr=options.snr_db is not None or options.snr_name is not None,
        sent_symbols=options.symbols_name is not None,
    )
    findings = Findings(options.labels, antennas=antennas)
    if link and marks:
        _require_same_transmitter(arrays, link, options.detector)
    link = link and link.to(device)
    require_room = partial(_require_room, receiver, link, file, antennas, device)
    batch = batch_size(options.batch_size, device, require_room)
    batches = detect_file(receiver, link, file, conventions, batch, findings, device)
    write_batches(options.out, file.frames, batches, {"afbm_torch_format": FORMAT_VERSION})
    flag = "failed, " if findings.failed else ""
    written = f"llr, bits, {flag}the channel and noise_var" if link else "llr and bits"
    print(f"Wrote {written} for {file.frames} frames of {file.columns} symbols to {options.out}")
    if findings.failed:
        count = f"{sum(findings.failed)} of {file.frames} frames"
        marked = " The variable `failed` marks them, and their LLRs are 0." * any(findings.failed)
        whom = " on at least one user" if link and link.antennas.users > 1 else ""
        print(f"The receiver failed to lock{whom} in {count}.{marked}")
    if link and link.code:
        print("`information` has the decoded message. `llr` and `bits` are from before decoding.")
        passed = sum(findings.parity_ok)
        print(f"The parity checks hold in {passed} of {file.frames} frames; parity_ok marks them.")
    has_snr = not (findings.failed and all(findings.failed))  # It is measured through the taps.
    if file.noise_var is None and has_snr:
        print(f"The noise was estimated, at a mean Es/N0 of {findings.snr_db:.1f} dB.")
    if findings.rates is None:
        print("For a BER, name what was sent with --bits-name or --symbols-name.")
    else:
        ber, low, high = ber_interval(findings.rates)
        stage = " before decoding" if link and link.code else ""
        print(f"BER{stage} {ber:.4e} (95 % interval over frames: {low:.2e} to {high:.2e})")
    used = (file.rows, file.columns), findings.snr_db, file.frames
    if has_snr:
        warn_frames_outside_training(options.detector, receiver, *used, options.allow_class)
    for concern in findings.concerns():
        warnings.warn(concern, stacklevel=1)


def _tell_antennas(receiver: Receiver, file: FrameFile, count: int, is_stated: bool) -> None:
    """Tell a detector how many share the rows."""
    require(
        file.rows % count == 0,
        f"H has {file.rows} rows, which {count} antennas cannot share. Set --antennas.",
    )
    if count > 1:
        print(f"The rows are taken as those of {count} antennas, one antenna after another.")
    if count > 1 or is_stated:
        set_antennas(unwrapped(receiver), count)


def _require_room(
    receiver: Receiver,
    link: Link | None,
    file: FrameFile,
    antennas: int,
    device: torch.device,
    batch: int,
) -> None:
    batch = min(batch, file.frames)
    if link:
        require_fit(link, receiver, batch)
        return
    edges = file.rows * file.columns
    work = Workload(batch, file.rows, file.columns, edges, antennas=antennas)
    job = f"Detecting {batch} frames of {file.rows} x {file.columns}"
    reading, detecting = 56 * batch * edges, receiver_memory(receiver, link, work, device)
    require_memory(reading, job, "Reduce --batch-size.")
    require_on(device, reading + detecting, job, "Reduce --batch-size.")


def _require_same_transmitter(arrays: Mapping[str, StoredArray], link: Link, name: str) -> None:
    """`afbm generate` writes √ρ·p for each frame, and the information bits [frames, k]."""
    if link.pilot and "pilot" in arrays:
        own = link.pilot(torch.zeros(1, link.transmitter.symbols, dtype=torch.complex64)).numpy()
        sent = arrays["pilot"].read((0, 0, 1))
        require(
            sent.shape == own.shape and np.allclose(sent, own, atol=1e-4),
            f"{arrays['pilot'].path} was sent with another pilot than that of {name}. Make the "
            f"frames with `afbm generate {name}`, or pass the link's settings that made them.",
        )
    if link.code and (information := arrays.get("information")):
        require(
            information.shape[-1] == link.code.information_bits,
            f"The frames in {information.path} carry {information.shape[-1]} information bits, and "
            f"this link's code {link.code.information_bits}. Give the code_rate that made them.",
        )


def _receivers_link(
    options: argparse.Namespace, layers: list[Layer], receiver: Receiver
) -> Link | None:
    """Its stored link under any config and flags. A detector has none."""
    if receiver.is_given_channel:
        require(
            not any(layers) and not options.estimate_noise,
            "--config, a link's flags and --estimate-noise apply only to a receiver. Remove them.",
        )
        return None
    require(not options.h_name, f"{options.detector} estimates the channel. Remove --h-name.")
    require(
        options.antennas is None,
        "A receiver has its link's antennas. Use --link.rx_antennas in place of --antennas.",
    )
    stored = read_detector_file(options.detector).links
    link, *_ = links_of(over_defaults(over_stored(stored, layers)), options.allow_class).values()
    receiver.require_link(options.detector, link)
    print(link.describe())
    return link


def _parse(arguments: list[str]) -> tuple[argparse.Namespace, list[Layer]]:
    parser = Parser("detect")
    add_detector_options(parser, allow_class=False)
    parser.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="frames or a stream in an .npz, .npy, .mat or HDF5 file; or a SigMF, WAV or raw file",
    )
    parser.add_output_file("llr and bits, each [frames, m, bits per symbol], as .npz or .mat")
    parser.add_argument("--frames-axis", choices=AXES, help="where the shapes do not settle it")
    parser.add_argument(
        "--y-name",
        "--r-name",
        metavar="NAME",
        help="the variable with y, or a receiver's samples r",
    )
    parser.add_argument("--h-name", metavar="NAME", help="the variable that holds H")
    parser.add_argument("--noise-var-name", metavar="NAME", help="the one that holds noise_var")
    noise = parser.add_mutually_exclusive_group()
    noise.add_argument("--noise-var", type=float, metavar="VALUE", help="in place of the file's")
    noise.add_argument("--snr-name", metavar="NAME", help="a variable that holds Es/N0 in dB")
    noise.add_argument("--snr-db", type=float, metavar="VALUE", help="Es/N0, in place of noise_var")
    noise.add_argument("--estimate-noise", action="store_true", help="let a receiver estimate it")
    sent = parser.add_mutually_exclusive_group()
    sent.add_argument("--bits-name", metavar="NAME", help="the variable that holds the sent bits")
    sent.add_argument("--symbols-name", metavar="NAME", help="or the one with the sent symbols")
    parser.add_argument(
        "--labels",
        type=str.lower,
        choices=LABELS,
        default="3gpp",
        help="of all bits; matlab is qammod's",
    )
    parser.add_argument(
        "--symbol-energy",
        type=float,
        default=1.0,
        metavar="VALUE",
        help="the mean |x|² (default: 1); qammod's is 2, 10 or 42",
    )
    parser.add_argument(
        "--batch-size", type=int, help="frames at a time (default: 8, and on a GPU up to 128)"
    )
    stream = parser.add_argument_group("for a stream")
    stream.add_argument(
        "--sample-rate-hz", type=float, metavar="HZ", help="default: the file's, or else the link's"
    )
    stream.add_argument(
        "--sample-type", choices=SAMPLE_TYPES, help="of a raw file (default: by its suffix)"
    )
    stream.add_argument("--recording", metavar="NAME", help="in an archive that holds several")
    stream.add_argument("--swap-iq", action="store_true", default=None, help="exchange I and Q")
    stream.add_argument(
        "--tuning-offset-hz",
        type=float,
        metavar="HZ",
        help="the transmitter's frequency less the receiver's, where you set them apart",
    )
    stream.add_argument(
        "--max-offset-hz",
        type=float,
        metavar="HZ",
        help="of the carrier from that (default: 125e3)",
    )
    stream.add_argument(
        "--false-alarm", type=float, metavar="RATE", help="false frames per sample (default: 1e-7)"
    )
    payload = stream.add_mutually_exclusive_group()
    payload.add_argument("--frames", type=int, help="for a BER: as given to `afbm transmit`")
    payload.add_argument("--bits", type=Path, metavar="FILE", help="or the file given to it")
    stream.add_argument(
        "--scramble",
        action=argparse.BooleanOptionalAction,
        help="whether it scrambled them (default: as the file or the sent bits show, or else yes)",
    )
    flags = {flag: key for flag, key in LINK_FLAGS.items() if flag != "--modulation"}
    options, layers = parser.parse_with_settings(arguments, flags, ("link", "trainer"))
    if options.batch_size is not None:
        require_integer("--batch-size", options.batch_size)
    require_positive("--symbol-energy", options.symbol_energy)
    require(
        not options.noise_var_name or (options.snr_db is None and options.snr_name is None),
        "The noise is given both as a variance and as an SNR. Remove one.",
    )
    return options, layers


def _marks(path: Path, arrays: Mapping[str, StoredArray]) -> dict[str, int]:
    """What `afbm generate` notes in its files."""
    if "afbm_torch_format" not in arrays:
        return {}
    names = arrays.keys() & {"afbm_torch_format", "bits_per_symbol", "rx_antennas"}
    marks = {name: int(arrays[name].read().real.sum()) for name in names}
    require_version(marks["afbm_torch_format"], FORMAT_VERSION, path)
    return marks


def _sent_constellation(
    arrays: Mapping[str, StoredArray], marks: Mapping[str, int]
) -> Constellation | None:
    """In a file from `afbm generate`."""
    if "bits_per_symbol" not in marks:
        return None
    if "points" in arrays:
        return Constellation.of_points(arrays["points"].read((0, 0, 1))[0])
    return with_bits(marks["bits_per_symbol"])


def _samples(options: argparse.Namespace, arrays: Mapping[str, StoredArray]) -> StoredArray:
    name = options.y_name or (next(iter(arrays)) if len(arrays) == 1 else "r")
    remedy = "Name it with --r-name, or save I + jQ as one complex variable."
    return required_variable(options.file, arrays, name, remedy).as_complex()


def _frames(
    options: argparse.Namespace,
    arrays: Mapping[str, StoredArray],
    axis: str | None,
    link: Link | None,
    antennas: int,
) -> FrameFile:
    def variable(name: str, remedy: str = "") -> StoredArray:
        flag = f"{name.lower()}_name"
        remedy = f"Name it with --{flag.replace('_', '-')}{remedy}."
        return required_variable(options.file, arrays, getattr(options, flag) or name, remedy)

    def sent() -> StoredArray | None:
        if options.symbols_name or options.bits_name:
            return variable("symbols" if options.symbols_name else "bits")
        return find_variable(arrays, "bits")

    def noise() -> StoredArray | float:
        if options.snr_name:
            return variable("snr")
        given = options.noise_var if options.snr_db is None else options.snr_db
        remedy = " or --snr-name, or give --noise-var or --snr-db"
        remedy += ", or pass --estimate-noise" if link else ""
        return variable("noise_var", remedy) if given is None else given

    if link is None:
        y = variable("y", ". Samples without a channel need a receiver, such as general-joint")
        H = variable("H")
        if len(H.shape) == 4 and H.shape[-1] == y.shape[-1] == 2:
            y, H = y.as_complex(), H.as_complex()
        return frame_file(y, H, noise(), sent(), axis, antennas)
    r = _samples(options, arrays)
    sizes = (link.waveform.samples, link.transmitter.symbols)
    counts = link.antennas.rx, link.antennas.streams
    return sample_file(r, None if options.estimate_noise else noise(), sent(), axis, sizes, *counts)
