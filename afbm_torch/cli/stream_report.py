"""What `afbm detect` prints of a decoded recording."""

import warnings

import numpy as np

from afbm_torch.evaluation.statistics import ber_interval
from afbm_torch.experiments.streams.decoding import Decoding
from afbm_torch.experiments.streams.descrambling import Descrambler
from afbm_torch.experiments.streams.errors import Errors


def report(decoding: Decoding) -> None:
    _report_frames(decoding)
    errors, descrambler = decoding.counted_errors(), decoding.descrambler
    _report_scrambling(descrambler)
    if errors is None:
        print("For a BER, say what was sent with --frames and --seed, or with --bits.")
        return
    _report_rates(errors)
    print(
        f"Left out of the BER: {errors.failed:,} failed, {errors.missing:,} missing between "
        f"others, and {errors.foreign:,} that resemble no sent frame."
    )
    if errors.breaks:
        print(
            f"Breaks in the train of frames: {errors.breaks:,}. There the transmitter paused, or "
            "samples were dropped or repeated, so more frames may be lost than the time shows."
        )
    if errors.foreign - descrambler.misfits > len(errors.rates) / 2:
        warnings.warn(
            "Most frames resemble no sent one. Check the modulation, any code, and --frames, "
            "--seed or --bits.",
            stacklevel=1,
        )


def _report_frames(decoding: Decoding) -> None:
    (_, snr_db, offsets_hz), findings = decoding.overview.frames, decoding.findings
    link, failed = decoding.synchroniser.link, sum(findings.failed)
    whom = " for at least one user" * (link.antennas.users > 1)
    print(
        f"Frames found: {len(snr_db):,}, of which the receiver failed to lock on {failed:,}{whom}."
    )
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
            "that its modulation is the receiver's, and that the link's largest delay and Doppler "
            "and --max-offset-hz are enough.",
            stacklevel=1,
        )


def _report_scrambling(descrambler: Descrambler) -> None:
    flags = {True: "--scramble", False: "--no-scramble"}
    own, other = flags[descrambler.is_on], flags[not descrambler.is_on]
    if descrambler.was_overturned:
        print(f"The sent bits show that the recording fits {own}, so it was decoded that way.")
    elif descrambler.misfits:
        warnings.warn(
            f"{descrambler.misfits:,} frames resemble the sent bits only with {other}. Pass that "
            "to decode them.",
            stacklevel=1,
        )
    elif descrambler.is_assumed:
        print(
            "The bits were descrambled. If they were sent with --frames or --no-scramble, from "
            "Python or by version 0.3.0, pass --no-scramble."
        )


def _report_rates(errors: Errors) -> None:
    """Of each user apart, so that a strong one cannot hide a weak one."""
    stages = {"": errors.rates}
    if errors.information_rates is not None:
        stages = {" before decoding": errors.rates, " after decoding": errors.information_rates}
    users = errors.rates.shape[1]
    for user in range(users):
        whose, is_counted = f"User {user + 1}: " * (users > 1), ~np.isnan(errors.rates[:, user])
        if not is_counted.any():
            print(f"{whose}No BER, as no frame was decoded that resembles a sent one.")
            continue
        for stage, rates in stages.items():
            counted = rates[is_counted, user]
            ber, low, high = ber_interval(counted)
            print(
                f"{whose}BER{stage} {ber:.4e} (95 % interval over frames: {low:.2e} to {high:.2e})"
                f". Decoded frames with errors: {np.count_nonzero(counted):,} of {len(counted):,}."
            )
