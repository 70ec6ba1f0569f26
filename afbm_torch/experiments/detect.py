"""Running a detector on a user's frames."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn
from tqdm import tqdm

from afbm_torch.errors import InputError, require
from afbm_torch.evaluation.conventions import nearest_llrs, relabelled
from afbm_torch.evaluation.plausibility import Findings, require_complex_model
from afbm_torch.io.frames import FrameFile
from afbm_torch.modulation import BITS_PER_SYMBOL, constellation
from afbm_torch.operators.base import DenseOperator

_BY_BITS = {bits: constellation(name) for name, bits in BITS_PER_SYMBOL.items()}


@dataclass(frozen=True)
class Conventions:
    """What a file's numbers mean."""

    labels: str = "3gpp"
    symbol_energy: float = 1.0
    noise_is_snr: bool = False
    """Whether the file's noise is E_s/N_0 in dB."""
    sent_symbols: bool = False
    """Whether it holds the sent symbols in place of their bits."""


@torch.no_grad()
def detect_file(
    detector: nn.Module, file: FrameFile, conventions: Conventions, batch: int, findings: Findings
) -> Iterator[dict[str, np.ndarray]]:
    """Each batch's LLRs and decisions. What they show of the data goes to `findings`."""
    noise, amplitude = stated_noise(file, conventions), np.sqrt(conventions.symbol_energy)
    for start in tqdm(range(0, file.frames, batch), unit="batch", delay=2, leave=False):
        stop = min(start + batch, file.frames)
        observations = file.observations(start, stop)
        if start == 0 or not file.has_one_channel:
            channels = file.channels(start, stop)
            # A power of two brings doubles of any scale into float32's range, and rounds nothing.
            exponent = np.frexp(np.abs(channels).max((1, 2)).astype(float))[1]
            scale = np.ldexp(1.0, -exponent * (np.abs(exponent) > 20))
            factor = (scale * amplitude)[:, None, None]
            H = _single(channels * factor if (factor != 1).any() else channels)
        if start == 0:
            require_complex_model(observations, channels, str(file.y.path))
        y = _single(observations * scale[:, None])
        noise_var = torch.tensor(noise[start:stop] * scale * scale).float()
        try:
            llr = detector(y, H.expand(stop - start, -1, -1), noise_var)
            require(not llr.isnan().any(), "The detector gave NaN LLRs.")
            require(llr.shape[2] in _BY_BITS, "The detector must give 2, 4 or 6 LLRs a symbol.")
        except InputError as error:
            raise InputError(f"{file.y.path}, frames {start + 1} to {stop}: {error}") from error
        energy = DenseOperator(H).column_energy.mean(1).numpy() / scale / scale
        findings.add_energies(np.broadcast_to(energy, stop - start), noise[start:stop])
        findings.add_fit(y, (H @ _BY_BITS[llr.shape[2]].map(llr > 0)[..., None])[..., 0], noise_var)
        yield labelled_outputs(llr, file, range(start, stop), conventions, findings)


def stated_noise(file: FrameFile, conventions: Conventions) -> np.ndarray:
    """Each frame's σ²."""
    noise = file.noise()
    if not conventions.noise_is_snr:
        return noise
    require((np.abs(noise) < 1000).all(), "An SNR must be a finite number of dB. Check it.")
    return conventions.symbol_energy * 10 ** (-noise / 10)


def labelled_outputs(
    llr: torch.Tensor, file: FrameFile, frames: range, conventions: Conventions, findings: Findings
) -> dict[str, np.ndarray]:
    """The LLRs and decisions in the file's labels. Any errors go to `findings`."""
    points, start, stop = _BY_BITS[llr.shape[2]], frames.start, frames.stop
    if file.bits is not None and conventions.sent_symbols:
        symbols = file.sent_symbols(start, stop) / np.sqrt(conventions.symbol_energy)
        ideal = nearest_llrs(symbols, points, file.bits.name)
        findings.add_errors(llr.numpy(), relabelled(ideal, conventions.labels) > 0, False)
    elif file.bits is not None:
        findings.add_errors(llr.numpy(), file.sent_bits(start, stop, points.bits), True)
    labelled = relabelled(llr.numpy(), conventions.labels)
    return {"llr": labelled, "bits": labelled > 0}


def _single(values: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.array(values, np.complex64, order="C"))
