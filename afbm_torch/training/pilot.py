"""Learning the pilot through the transmitter."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch

from afbm_torch.io.tables import write_csv
from afbm_torch.link.link import Link
from afbm_torch.link.pilot import Pilot
from afbm_torch.receivers.knowledge import require_pilot
from afbm_torch.waveforms.metrics import papr_db

_PAPR_FRAMES = 4000


@contextmanager
def released_pilots(links: Sequence[Link], part: bool | str) -> Iterator[None]:
    """Within this, the pilots' "share" or "sequence" is learnable, or with True both."""
    pilots = [require_pilot("training.learn_pilot", link) for link in links]
    for pilot in pilots:
        pilot.share_change.requires_grad_(part != "sequence")
        pilot.pairs.requires_grad_(part != "share")
    try:
        yield
    finally:
        for pilot in pilots:
            pilot.requires_grad_(False)


@torch.no_grad()
def report_pilots(
    links: Mapping[str, Link], first: Mapping[str, Pilot | None], folder: Path
) -> None:
    """Write pilot.csv: the share and the PAPR without a pilot, at the start and as learned."""
    rows = []
    for label, link in links.items():
        for name, pilot in (("none", None), ("start", first[label]), ("learned", link.pilot)):
            moved = pilot and pilot.to(link.waveform.device)
            papr = papr_db(link.waveform, _PAPR_FRAMES, 0, link.constellation.name, moved)
            rows.append(
                {
                    "waveform": label,
                    "pilot": name,
                    "share": pilot.stated_share() if pilot else 0.0,
                    "papr_db_at_1e-2": papr.quantile(0.99).item(),
                }
            )
    write_csv(folder / "pilot.csv", rows)
