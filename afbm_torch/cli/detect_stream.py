"""afbm detect RECEIVER RECORDING"""

import argparse
import json
import warnings
from collections.abc import Iterator, Mapping

import numpy as np

from afbm_torch.errors import InputError, require
from afbm_torch.evaluation.statistics import ber_interval
from afbm_torch.experiments.detect import Outputs
from afbm_torch.experiments.streams.decoding import Decoding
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
from afbm_torch.receivers.synchroniser.synchroniser import FALSE_ALARM, MAX_OFFSET_HZ, Synchroniser
from afbm_torch.reports.figures import write_figure
from afbm_torch.reports.reception import overview_figure
from afbm_torch.settings.budget import require_fit
from afbm_torch.settings.building import section
from afbm_torch.settings.config import seed_of
from afbm_torch.settings.layers import Layer, stacked
from afbm_torch.settings.links import describe_link


def decode(
    options: argparse.Namespace,
    layers: list[Layer],
    receiver: Receiver,
    link: Link,
    recording: Recording,
    arrays: Mapping[str, StoredArray],
) -> None:
    """`arrays` are the other variables, if the recording is one of a file's."""
    require(
        receiver.off_grid,
        f"{options.detector} has no margins for timing and carrier, which a recording needs. Use a "
        "receiver such as general-qpsk-joint.",
    )
    require(
        recording.length >= link.waveform.samples,
        f"{recording.name} has {recording.length:,} samples, less than a frame. Record more.",
    )
    _require_same_link(recording, link, options)
    recording = recording.swapped() if options.swap_iq else recording
    reach = MAX_OFFSET_HZ if options.max_offset_hz is None else options.max_offset_hz
    false_alarm = FALSE_ALARM if options.false_alarm is None else options.false_alarm
    synchroniser = Synchroniser(link, _rate(options, recording), reach, false_alarm)
    rate = synchroniser.sample_rate_hz
    receiver.require_link(options.detector, synchroniser.link)
    require_fit(synchroniser.link, receiver, options.batch_size)
    errors = _error_count(options, stacked(layers), link, recording, arrays)
    decoding, figure = (
        Decoding(receiver, synchroniser, recording, errors),
        options.out.with_suffix(".png"),
    )
    print(f"Searching {recording.length:,} samples at {rate:,.0f} Hz, within ±{reach:,.0f} Hz.")

    def batches() -> Iterator[Outputs]:
        yield from decoding.batches(options.batch_size)
        _, snr_db, _ = decoding.overview.frames
        if np.isfinite(snr_db).any():
            return
        mistake = likely_mistake(link, recording, rate, reach, options.swap_iq, len(snr_db))
        if decoding.cut_off and not len(snr_db) and not mistake:
            raise InputError(f"{recording.name} holds only part of a frame. Record for longer.")
        if mistake or not len(snr_db):
            advice = mistake or checklist(link, rate, reach)
            raise InputError(f"No frame was found in {recording.name}. {advice}")

    with claimed_file(figure, options.overwrite):
        write_batches(options.out, None, batches(), {"afbm_torch_format": FORMAT_VERSION})
        write_figure(overview_figure(decoding.overview), figure)
    _report(decoding, link)
    print(f"The bits and each frame's findings are in {options.out}, and a figure is in {figure}")


def _require_same_link(recording: Recording, link: Link, options: argparse.Namespace) -> None:
    """Where the metadata are those of `afbm transmit`."""
    if "afbm_torch:format_version" not in recording.metadata:
        return
    version = recording.metadata["afbm_torch:format_version"]
    require_version(version, TRANSMISSION_VERSION, options.file)
    sent = section(recording.metadata.get("afbm_torch:link"), "afbm_torch:link")
    own = json.loads(json.dumps(describe_link(link)))
    keys = ("waveform", "modulation", "pilot_share", "code_rate", "users", "tx_antennas")
    others = [key for key in keys if sent and sent.get(key, 1) != own.get(key, 1)]
    require(
        not others,
        f"{recording.name} was sent with another {', '.join(others)} than this receiver's link "
        "has. Give `detect` the receiver and the link's flags that `transmit` had.",
    )


def _rate(options: argparse.Namespace, recording: Recording) -> float | None:
    """The flag wins, as a recorder may have been told the wrong one."""
    if options.sample_rate_hz is not None:
        return float(options.sample_rate_hz)
    stated: float | None = recording.metadata.get("core:sample_rate")
    if stated is None:
        print(
            "The file states no sample rate, so the link's is taken. --sample-rate-hz sets another."
        )
    return stated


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
        return ErrorCount(Payload.seeded(link, options.frames, seed_of(settings)))
    if options.bits:
        with open_arrays(options.bits) as given:
            return ErrorCount(Payload.stored(link, options.bits, given, options.bits_name))
    if options.bits_name or find_variable(arrays, "bits"):
        return ErrorCount(Payload.stored(link, options.file, arrays, options.bits_name))
    if {"seed", "frames"} <= own.keys():
        return ErrorCount(Payload.seeded(link, own["frames"], seed_of(own)))
    return None


def _report(decoding: Decoding, link: Link) -> None:
    (_, snr_db, offsets_hz), findings = decoding.overview.frames, decoding.findings
    failed = sum(findings.failed)
    print(f"Frames found: {len(snr_db):,}, of which the receiver failed to lock on {failed:,}.")
    if np.isfinite(snr_db).any():
        print(
            f"The locked ones have a median Es/N0 of {np.nanmedian(snr_db):.1f} dB, and a carrier "
            f"offset of {np.median(offsets_hz[np.isfinite(snr_db)]) / 1e3:+z,.1f} kHz."
        )
    for start in decoding.cut_off:
        print(
            f"The frame at sample {start:,.0f} is cut off by the file's end, and was not decoded."
        )
    if link.code:
        print(
            f"The parity checks hold in {sum(findings.parity_ok):,} of them; parity_ok marks them."
        )
    if failed > len(snr_db) / 2:
        warnings.warn(
            "Most frames did not lock. Check that the signal is not weak, clipped or under a spur, "
            "and that the link's largest delay and Doppler and --max-offset-hz are enough.",
            stacklevel=1,
        )
    if (errors := decoding.errors) is None:
        print("For a BER, say what was sent with --frames and --seed, or with --bits.")
        return
    stages = {" before decoding": errors.rates, " after decoding": decoding.decoded_rates}
    for stage, rates in (stages if link.code else {"": errors.rates}).items():
        counted = np.append(rates, np.full(errors.missed, 0.5))
        ber, low, high = ber_interval(counted)
        print(
            f"BER{stage} {ber:.4e} (95 % interval over frames: {low:.2e} to {high:.2e}). "
            f"Frames with errors: {np.count_nonzero(counted):,} of {len(counted):,}."
        )
    if errors.missed or errors.unknown:
        print(
            f"It counts as half wrong the frames missed between others ({errors.missed:,}), "
            f"and those that failed or resemble no sent one ({errors.unknown:,})."
        )
    if errors.unknown - failed > len(snr_db) / 2:
        warnings.warn(
            "Most frames resemble no sent one. Check the modulation, any code, and --frames, "
            "--seed or --bits.",
            stacklevel=1,
        )
