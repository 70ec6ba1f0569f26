"""An estimate of a job's memory, so that one that cannot fit is refused before it starts."""

import torch

from afbm_torch import processes
from afbm_torch.detectors.exact import EP, LMMSE
from afbm_torch.detectors.gabp import ScheduledGaBP
from afbm_torch.detectors.unfolded_ep import UnfoldedEP
from afbm_torch.link.effective import observation_count
from afbm_torch.link.link import Link
from afbm_torch.resources import require_memory


def require_fit(link: Link, detector: object, batch: int, *, training: bool = False) -> None:
    """Refuse if this machine's processes cannot each run `detector` on `batch` frames of `link`."""
    waveform, window = link.waveform, link.waveform.window()
    rows, columns = observation_count(waveform, link.domain), waveform.size
    learning = any(parameter.requires_grad for parameter in waveform.parameters())
    dense = link.domain == "affine" or learning
    reach = (len(window.taps) + link.channel.max_delay) / window.hop + 1
    shared_blocks = min(window.count, reach * (2 if link.domain == "filtered" else 1))
    edges = rows * columns * (1 if dense else shared_blocks / window.count)
    paths = len(link.channel.powers)
    needed = batch * (waveform.samples * paths * 80 + rows * shared_blocks * paths * 16)
    needed += 64 * window.period * columns / window.count
    needed += dense * 32 * batch * waveform.samples * columns
    needed += detector_bytes(
        detector, batch, rows, columns, edges, training=training, fused=not learning
    )
    require_memory(
        needed * processes.local_count(),
        f"{'Training' if training else 'Evaluating'} on {batch} frames of {rows} x {columns}",
        f"Reduce {'training' if training else 'evaluation'}.batch_size, the layers, or the "
        "waveform's symbols or subcarriers.",
    )


def detector_bytes(
    detector: object,
    batch: int,
    rows: int,
    columns: int,
    edges: float,
    *,
    training: bool = False,
    fused: bool = True,
) -> float:
    threads, matrix = min(torch.get_num_threads(), batch), 8 * batch * rows * columns
    if isinstance(detector, ScheduledGaBP):
        outputs = 200 * batch * detector.layers * columns
        if detector.backend == "torch" or not fused:
            levels = len(detector.constellation.levels)
            return outputs + matrix * (12 + 4 * levels + 1.5 * training * detector.layers)
        kept = detector.layers + 1 if training else 1
        return outputs + threads * (edges * (9 + 13 * kept) + 12 * rows * detector.layers)
    if isinstance(detector, UnfoldedEP):
        return batch * (rows + columns) * 200 * (1 + training * detector.layers * detector.steps)
    if isinstance(detector, LMMSE | EP):
        return 64 * batch * edges / rows * columns + threads * 16 * edges
    return 2 * matrix if callable(detector) else 0
