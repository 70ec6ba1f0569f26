"""Table I of Senger et al., "SIR Analysis for Affine Filter Bank Modulation", arXiv:2511.21615."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import torch
from scipy.stats import t as student
from torch import Tensor
from tqdm import tqdm

from afbm_torch import processes
from afbm_torch.evaluation.rows import Row, grouped
from afbm_torch.io.tables import write_csv
from afbm_torch.link.link import Link
from afbm_torch.operators.base import Operator
from afbm_torch.reports.chart import Axis, Chart, Curve, Label, Panel
from afbm_torch.reports.drawing import draw
from afbm_torch.reports.figures import save_figure
from afbm_torch.reports.looks import look
from afbm_torch.reports.titles import axis_title, title
from afbm_torch.tensors import power
from afbm_torch.waveforms.afbm import AFBM

PUBLISHED_DB = {
    ("hermite", 192): {"affine": 14.87, "filtered": 43.01},
    ("hermite", 256): {"affine": 20.67, "filtered": 45.18},
    ("phydyas", 192): {"affine": 12.34, "filtered": 42.43},
    ("phydyas", 256): {"affine": 20.08, "filtered": 43.44},
}
_SNRS = range(8, 37, 4)


def equalised_sir(H: Operator, snr_db: Sequence[float]) -> Tensor:
    """The power on the diagonal of Δ = (HᴴH + σ²I)⁻¹·HᴴH over the power off it, [B, SNRs].

    With HᴴH = V·diag(λ)·Vᴴ, I − Δ has the eigenvalues e = σ²/(λ + σ²) and the same power off its
    diagonal. That form loses no digits at a high SIR.
    """
    matrix = H.dense()
    spectrum, vectors = torch.linalg.eigh(matrix.mH @ matrix)
    noise = 10 ** (-torch.tensor(snr_db, dtype=torch.float64) / 10)
    errors = noise / (spectrum.double().clamp(min=0)[..., None] + noise)
    diagonal = power(vectors).double() @ errors
    return (1 - diagonal).square().sum(1) / (errors.square() - diagonal.square()).sum(1)


def sir_table(folder: Path, full: bool) -> None:
    """The mean SIR after MMSE equalisation, against the SNR, which the table does not state."""
    processes.from_first(lambda: _write(_measured(200 if full else 16), folder))


@torch.no_grad()
def _measured(channels: int) -> list[Row]:
    rows = []
    for (name, size), domain in itertools.product(PUBLISHED_DB, ("affine", "filtered")):
        link = Link(AFBM(chirp_size=size, prototype=name), domain=domain)
        indices = tqdm(
            range(channels), f"{name}, P = {size}, {domain}", unit="channel", leave=False
        )
        sirs = torch.cat([equalised_sir(link.frames([index]).H, _SNRS) for index in indices])
        head = {"waveform": link.waveform.label, "chirp_size": size, "domain": domain}
        for snr_db, own in zip(_SNRS, sirs.T, strict=True):
            decibels = 10 * own.log10()
            mean = decibels.mean().item()
            margin = student.ppf(0.975, channels - 1) * decibels.std().item() / channels**0.5
            rows.append(
                head
                | {"snr_db": snr_db, "channels": channels}
                | {"sir_db": mean, "sir_low": mean - margin, "sir_high": mean + margin}
                | {"db_of_mean_sir": 10 * own.mean().log10().item()}
                | {"published_db": PUBLISHED_DB[name, size][domain]}
            )
    return rows


def _write(rows: list[Row], folder: Path) -> None:
    write_csv(folder / "sir.csv", rows, digits=5)
    panels = []
    for (waveform, size), of_link in grouped(rows, ["waveform", "chirp_size"]).items():
        y_axis = Axis(Label("Mean SIR after MMSE (dB)"), limits=(0, 70))
        panel = Panel(
            Label(f"{title(waveform)}, P = {size}"), Axis(axis_title("snr_db"), whole=True), y_axis
        )
        for index, ((domain,), own) in enumerate(grouped(of_link, ["domain"]).items()):
            ours, theirs = ([row[key] for row in own] for key in ("sir_db", "published_db"))
            limits = [(row["sir_low"], row["sir_high"]) for row in own]
            level = look(index)._replace(marker=None, dashes=(1.2, 1.2))
            panel.curves.append(Curve(Label(domain.capitalize()), look(index), _SNRS, ours, limits))
            panel.curves.append(Curve(Label(f"Table I, {domain}"), level, _SNRS, theirs))
            listed = "  ".join(f"{value:5.1f}" for value in ours)
            processes.say(f"{waveform}, P = {size}, {domain:8}  {listed}  (published: {theirs[0]})")
        panels.append(panel)
    processes.say(f"That is the mean SIR in dB at SNRs of {', '.join(map(str, _SNRS))} dB.")
    save_figure(draw(Chart(panels, columns=2)), folder / "sir")
