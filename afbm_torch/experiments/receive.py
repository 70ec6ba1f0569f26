"""Running a receiver on a user's samples."""

from collections.abc import Iterator

import numpy as np
import torch
from tqdm import tqdm

from afbm_torch.errors import InputError, require
from afbm_torch.evaluation.plausibility import Findings
from afbm_torch.experiments.detect import Conventions, labelled_outputs, stated_noise
from afbm_torch.io.frames import FrameFile
from afbm_torch.io.stored_array import StoredArray
from afbm_torch.link.effective import EffectiveChannel
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Receiver


def require_same_pilot(stored: StoredArray, link: Link, name: str) -> None:
    """`stored` is √ρ·p for each frame, as `afbm generate` writes it."""
    assert link.pilot is not None
    own = link.pilot(torch.zeros(1, link.waveform.size, dtype=torch.complex64)).numpy()
    sent = stored.read((0, 0, 1))
    require(
        sent.shape == own.shape and np.allclose(sent, own, atol=1e-4),
        f"{stored.path} was sent with another pilot than that of {name}. Make the frames with "
        f"`afbm generate {name}`, or pass the link's settings that made them.",
    )


def require_same_code(information: StoredArray, link: Link) -> None:
    """`information` is [frames, k], as `afbm generate` writes it."""
    sent, own = information.shape[-1], link.information_bits
    require(
        link.code is None or sent == own,
        f"The frames in {information.path} carry {sent} information bits, and this link's code "
        f"{own}. Give the code_rate that made them.",
    )


@torch.no_grad()
def receive_file(
    receiver: Receiver,
    link: Link,
    file: FrameFile,
    conventions: Conventions,
    batch: int,
    findings: Findings,
) -> Iterator[dict[str, np.ndarray]]:
    """Each batch's LLRs, decisions, taps, noise and any decoded bits. `findings` is kept up."""
    assert link.pilot is not None
    noise = None if file.noise_var is None else stated_noise(file, conventions)
    for start in tqdm(range(0, file.frames, batch), unit="batch", delay=2, leave=False):
        stop = min(start + batch, file.frames)
        samples = file.observations(start, stop)
        # A power of two brings doubles of any scale into float32's range, and rounds nothing.
        scale = np.ldexp(1.0, -np.frexp(np.abs(samples).max(1).astype(float))[1])
        r = torch.from_numpy(np.array(samples * scale[:, None], np.complex64, order="C"))
        given = None if noise is None else torch.tensor(noise[start:stop] * scale * scale)
        try:
            llr, channel, noise_var = receiver(r, given, link=link)
            require(not llr.isnan().any(), "The receiver gave NaN LLRs.")
            require(
                isinstance(channel, EffectiveChannel),
                "`detect` writes taps, so the receiver must make its channel with known.channel.",
            )
        except InputError as error:
            raise InputError(f"{file.y.path}, frames {start + 1} to {stop}: {error}") from error
        variance = noise_var.numpy() / scale / scale
        findings.add_energies(channel.column_energy.mean(1).numpy() / scale / scale, variance)
        heard = channel.apply(link.pilot(link.constellation.map(llr > 0)))
        findings.add_fit(r, heard, noise_var)
        findings.add_doubt(llr)
        taps = channel.taps.gains.numpy() / (scale * conventions.symbol_energy**0.5)[:, None, None]
        outputs = labelled_outputs(llr, file, range(start, stop), conventions, findings)
        if link.code:
            decoded = link.code.decode_and_check(llr, receiver.decoder_iterations)
            outputs["information"] = (decoded.llr > 0).numpy()
            outputs["parity_ok"] = decoded.parity_ok.numpy()
            findings.parity_ok += decoded.parity_ok.tolist()
        yield outputs | {
            "taps": taps.astype(np.complex64),
            "lags": channel.taps.lags.double().numpy(),
            "noise_var": variance,
        }
