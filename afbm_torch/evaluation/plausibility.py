"""Checking a user's frames against the model y = H·x + w that they are detected under."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from afbm_torch.errors import require
from afbm_torch.evaluation.conventions import LABELS, relabelled
from afbm_torch.tensors import power

# The residual's power over noise_var, in the median frame. It is 1/2 in the `filtered` domain, and
# below 1 where wrong decisions fit the noise.
_PLAUSIBLE = (0.15, 2.5)
_FAR_OFF = 10
_NEAR_A_HALF = 0.4
_UNSURE = 0.1


@dataclass
class Findings:
    """What the detected frames show, batch by batch."""

    labels: str
    antennas: int = 1
    """Those that share the rows of a file's H."""
    parity_ok: list[bool] = field(default_factory=list)
    """For each frame of a coded link."""
    failed: list[bool] = field(default_factory=list)
    """For each frame, from a receiver that says whether it has locked."""
    _excess: list[np.ndarray] = field(default_factory=list)
    _doubts: list[float] = field(default_factory=list)
    _observations: int = 0
    _signal_energy: float = 0.0
    _noise_energy: float = 0.0
    _rates: dict[str, list[np.ndarray]] = field(default_factory=dict)

    def add_fit(self, y: Tensor, explained: Tensor, noise_var: Tensor) -> None:
        """`explained` is H·x̂, for the decisions x̂."""
        residual = y - explained
        rounding = 1e-10 * power(y).mean(1) + torch.finfo(torch.float32).tiny
        excess = (power(residual).mean(1) + rounding) / (noise_var + rounding)
        self._excess.append(excess.numpy())
        self._observations += y.numel()

    def add_doubt(self, llr: Tensor) -> None:
        """From a receiver, whose fit says little where it has estimated the noise too."""
        self._doubts += (-llr.abs()).sigmoid().mean((1, 2)).tolist()

    def add_energies(self, signal: np.ndarray, noise: np.ndarray) -> None:
        """Each frame's mean received energy of a symbol, and its σ²."""
        self._signal_energy += float(signal.sum())
        self._noise_energy += float(noise.sum())

    @property
    def snr_db(self) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(10 * np.log10(np.divide(self._signal_energy, self._noise_energy)))

    def add_errors(self, llr: np.ndarray, sent: np.ndarray, try_other_labels: bool) -> None:
        for labels in LABELS if try_other_labels else [self.labels]:
            wrong = (relabelled(llr, labels) > 0) != sent
            self._rates.setdefault(labels, []).append(wrong.mean((1, 2)))

    @property
    def rates(self) -> np.ndarray | None:
        """Each frame's bit error rate, if what was sent is known."""
        return np.concatenate(self._rates[self.labels]) if self._rates else None

    def concerns(self) -> list[str]:
        if self.failed and np.mean(self.failed) > 0.5:
            return [
                "Most frames did not lock. Check that the waveform, the modulation and the pilot "
                "are those of the receiver's link. If frames are over 2 samples out of place, or "
                "the carrier is off by over one cycle per frame, give those ranges with "
                "--link.channel.timing_offset and --link.channel.carrier_offset_hz, or give the "
                "uncut recording."
            ]
        found, frames = [], np.concatenate(self._excess)
        excess, far_off = float(np.median(frames)), int(np.sum(frames > _FAR_OFF))
        chance = np.exp(3 / np.sqrt(self._observations))
        # A code works where many bits are in doubt, and one codeword shows that the link is right.
        is_unsure = self._doubts and np.median(self._doubts) > _UNSURE and not any(self.parity_ok)
        if is_unsure or (self._doubts and excess > _PLAUSIBLE[1] * chance):
            found.append(
                f"The receiver has found no channel that fits most frames: it expects a BER of "
                f"{np.median(self._doubts):.2g}, and the residual is {excess:.3g} times noise_var. "
                "Check that the waveform, modulation, pilot and delays are those of its link, and "
                "check the noise or pass --estimate-noise. At a very low SNR this is expected."
            )
        elif excess > _PLAUSIBLE[1] * chance:
            found.append(
                f"The residual y − H·x̂ has {excess:.3g} times the power of noise_var, so the data "
                "do not fit the model, or the detector fails on them. Check --modulation, "
                "--symbol-energy, the noise and the orientation of H, or try another detector."
            )
        elif far_off > max(len(frames) / 4, 1):
            found.append(
                f"In {far_off} of {len(frames)} frames the residual y − H·x̂ has over {_FAR_OFF} "
                "times the power of noise_var. Check that each y has its own H, or try another "
                "detector."
            )
        elif excess < _PLAUSIBLE[0] / chance:
            found.append(
                f"The residual y − H·x̂ has only {excess:.3g} times the power of noise_var. If that "
                "is an SNR, give it with --snr-name or --snr-db; if a deviation, square it."
            )
        if self.parity_ok and not any(self.parity_ok):
            found.append(
                "No frame passes its parity checks, so the information bits are wrong. Check "
                "link.code_rate, unless the SNR is too low for this code."
            )
        bers = {labels: np.concatenate(rates).mean() for labels, rates in self._rates.items()}
        if bers:
            own, best = bers[self.labels], min(bers, key=bers.__getitem__)
            if own > 0.2 and bers[best] < own / 2:
                found.append(f"With --labels {best} the BER would be {bers[best]:.2e}. Try that.")
            elif own > _NEAR_A_HALF:
                found.append(
                    f"A BER of {own:.2f} is no better than guessing. Check --labels, the order of "
                    "the bits, and that they belong to these frames."
                )
        return found


def require_complex_model(y: np.ndarray, H: np.ndarray, origin: str) -> None:
    """Refuse the real form of a complex system, whose 2m unknowns are not 2m symbols."""
    if y.imag.any() or H.imag.any() or H.shape[1] % 2 or H.shape[2] % 2:
        return
    rows, columns = H.shape[1] // 2, H.shape[2] // 2
    stacked = (
        H[:, :rows, :columns],
        H[:, :rows, columns:],
        H[:, rows:, :columns],
        H[:, rows:, columns:],
    )
    paired = H[:, ::2, ::2], H[:, ::2, 1::2], H[:, 1::2, ::2], H[:, 1::2, 1::2]
    tolerance = 1e-6 * np.abs(H).max()
    require(
        not any(np.abs([a - d, b + c]).max() < tolerance for a, b, c, d in (stacked, paired)),
        f"{origin}: y and H are the real form [Re −Im; Im Re] of a complex system. Save the "
        "complex y and H instead.",
    )
