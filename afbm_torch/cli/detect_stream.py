"""afbm detect RECEIVER RECORDING"""

import argparse
import copy
import json
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import torch

from afbm_torch.cli.stream_report import report
from afbm_torch.errors import InputError, require
from afbm_torch.experiments.detect import Outputs, batch_size
from afbm_torch.experiments.streams.decoding import Decoding
from afbm_torch.experiments.streams.descrambling import Descrambler
from afbm_torch.experiments.streams.diagnosis import checklist, likely_mistake
from afbm_torch.experiments.streams.errors import ErrorCount
from afbm_torch.experiments.streams.payload import Payload
from afbm_torch.experiments.streams.transmission import FORMAT_VERSION as TRANSMISSION_VERSION
from afbm_torch.io.array_writer import write_batches
from afbm_torch.io.arrays import find_variable, open_arrays
from afbm_torch.io.frames import FORMAT_VERSION
from afbm_torch.io.locks import claimed_file
from afbm_torch.io.recordings import Recording
from afbm_torch.io.stored_array import StoredArray
from afbm_torch.io.versions import require_version
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Receiver
from afbm_torch.receivers.synchroniser.synchroniser import FALSE_ALARM, Synchroniser
from afbm_torch.reports.figures import write_figure
from afbm_torch.reports.reception import overview_figure
from afbm_torch.settings.budget import require_fit
from afbm_torch.settings.building import section
from afbm_torch.settings.config import seed_of, stacked
from afbm_torch.settings.layers import Layer
from afbm_torch.settings.links import describe_link


def decode(
    options: argparse.Namespace,
    layers: list[Layer],
    receiver: Receiver,
    link: Link,
    recording: Recording,
    arrays: Mapping[str, StoredArray],
    device: torch.device,
) -> None:
    """`arrays` are the other variables, if the recording is one of a file's."""
    require(
        receiver.off_grid,
        f"{options.detector} has no margins for timing and carrier, which a recording needs. Use a "
        "receiver such as general-joint.",
    )
    require(
        recording.length >= link.waveform.samples,
        f"{recording.name} has {recording.length:,} samples, less than a frame. Record more.",
    )
    _require_same_link(recording, link, options)
    recording = recording.swapped() if options.swap_iq else recording
    false_alarm = FALSE_ALARM if options.false_alarm is None else options.false_alarm
    reach, tuning = options.max_offset_hz, options.tuning_offset_hz or 0.0
    synchroniser = Synchroniser(link, _rate(options, recording), reach, false_alarm, tuning)
    receiver.require_link(options.detector, synchroniser.link)
    # The search for frames stays on the host, beside the file. Only the receiver moves.
    receivers_link = copy.deepcopy(synchroniser.link).to(device)
    size = batch_size(options.batch_size, device, partial(require_fit, receivers_link, receiver))
    errors = _error_count(options, stacked(layers), link, recording, arrays)
    descrambler = _descrambler(options, link, recording, errors)
    decoding = Decoding(receiver, receivers_link, synchroniser, recording, errors, descrambler)
    figure = options.out.with_suffix(".png")
    print(
        f"Searching {recording.length:,} samples at {synchroniser.sample_rate_hz:,.0f} Hz, within "
        f"±{synchroniser.max_offset_hz:,.0f} Hz{f' of {tuning:+,.0f} Hz' if tuning else ''}."
    )

    def batches() -> Iterator[Outputs]:
        yield from decoding.batches(size)
        _, snr_db, _ = decoding.overview.frames
        if np.isfinite(snr_db).any():
            return
        mistake = likely_mistake(link, recording, synchroniser, options.swap_iq, len(snr_db))
        if decoding.cut_off and not len(snr_db) and not mistake:
            raise InputError(f"{recording.name} holds only part of a frame. Record for longer.")
        if mistake or not len(snr_db):
            advice = mistake or checklist(link, synchroniser)
            raise InputError(f"No frame was found in {recording.name}. {advice}")

    with claimed_file(figure, options.overwrite):
        write_batches(options.out, None, batches(), {"afbm_torch_format": FORMAT_VERSION})
        write_figure(overview_figure(decoding.overview), figure)
    report(decoding)
    print(f"The bits and each frame's findings are in {options.out}, and a figure is in {figure}")


def _require_same_link(recording: Recording, link: Link, options: argparse.Namespace) -> None:
    """Where the metadata are those of `afbm transmit`."""
    if "afbm_torch:format_version" not in recording.metadata:
        return
    version = recording.metadata["afbm_torch:format_version"]
    require_version(version, TRANSMISSION_VERSION, options.file)
    sent = section(recording.metadata.get("afbm_torch:link"), "afbm_torch:link")
    own = json.loads(json.dumps(describe_link(link)))
    keys = ["waveform", "modulation", "pilot_share", "pilot_layout", "code_rate"]
    keys += ["users", "tx_antennas"]
    others = [key for key in keys if sent and sent.get(key, 1) != own.get(key, 1)]
    plain = [key for key in others if isinstance(sent.get(key), str | int | float)]
    flags = "".join(f" Add --link.{key} {sent[key]}." for key in plain)
    require(
        not others,
        f"{recording.name} was sent with another {', '.join(others)} than this receiver's link "
        f"has. Give `detect` the receiver and the link's flags that `transmit` had.{flags}",
    )


def _rate(options: argparse.Namespace, recording: Recording) -> float | None:
    """The flag wins, as a recorder may have been told the wrong one."""
    if options.sample_rate_hz is not None:
        return float(options.sample_rate_hz)
    if recording.sample_rate_hz is None:
        print(
            "The file states no sample rate, so the link's is taken. --sample-rate-hz sets another."
        )
    return recording.sample_rate_hz


def _error_count(
    options: argparse.Namespace,
    settings: Layer,
    link: Link,
    recording: Recording,
    arrays: Mapping[str, StoredArray],
) -> ErrorCount | None:
    """By the flags, or else by what the file itself says was sent."""
    require(
        options.frames is not None or "seed" not in settings,
        "--seed does not say how many frames were sent. Add --frames.",
    )
    own = {key.removeprefix("afbm_torch:"): value for key, value in recording.metadata.items()}
    if options.frames is not None:
        return ErrorCount(link, Payload.seeded(link, options.frames, seed_of(settings)))
    if options.bits:
        with open_arrays(options.bits) as given:
            return ErrorCount(link, Payload.stored(link, options.bits, given, options.bits_name))
    if options.bits_name or find_variable(arrays, "bits"):
        return ErrorCount(link, Payload.stored(link, options.file, arrays, options.bits_name))
    if {"seed", "frames"} <= own.keys():
        return ErrorCount(link, Payload.seeded(link, own["frames"], seed_of(own)))
    return None


def _descrambler(
    options: argparse.Namespace, link: Link, recording: Recording, errors: ErrorCount | None
) -> Descrambler:
    """By the flag, or else by the metadata. Otherwise it assumes what `afbm transmit` does."""
    stated = options.scramble
    if stated is None and "afbm_torch:format_version" in recording.metadata:
        stated = recording.metadata.get("afbm_torch:scrambled", False)
        require(
            stated in (True, False),
            f"afbm_torch:scrambled in {recording.name} is {stated!r}. Make it true or false.",
        )
    is_on = options.frames is None if stated is None else bool(stated)
    return Descrambler(link, is_on, stated is not None, errors)
