"""An estimate of a job's memory, so that one that cannot fit is refused before it starts."""

from afbm_torch import processes
from afbm_torch.detectors.base import Workload
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Receiver
from afbm_torch.resources import require_memory


def require_fit(link: Link, receiver: Receiver, batch: int, *, training: bool = False) -> None:
    """Refuse if this machine's processes cannot each run `receiver` on `batch` frames of `link`."""
    waveform, window = link.waveform, link.waveform.window()
    rows, columns = link.front_end.size, waveform.size
    learning = any(parameter.requires_grad for parameter in waveform.parameters())
    dense = link.domain == "affine" or learning or link.channel.exact_delays
    reach = (len(window.taps) + link.channel.max_delay) / window.hop + 1
    shared_blocks = min(window.count, reach * (2 if link.domain == "filtered" else 1))
    edges = rows * columns * (1 if dense else shared_blocks / window.count)
    channel = link.channel
    paths = len(channel.powers) * channel.sinusoids
    taps = channel.lag_count if channel.has_sinc_taps else min(channel.lag_count, paths)
    needed = batch * taps * (waveform.samples * (80 + paths / 8) + rows * shared_blocks * 16)
    needed += 64 * window.period * columns / window.count
    needed += dense * 32 * batch * waveform.samples * columns
    # So far that was for one pair of antennas.
    pairs, (rows, columns) = link.antennas.pairs, link.shape
    needed *= pairs
    work = Workload(batch, rows, columns, edges * pairs, training, not learning, link.antennas.rx)
    needed += receiver.memory(link, work)
    require_memory(
        needed * processes.local_count(),
        f"{'Training' if training else 'Evaluating'} on {batch} frames of {rows} x {columns}",
        f"Reduce {'training' if training else 'evaluation'}.batch_size, the layers, or the "
        f"waveform's symbols or subcarriers{', or the users and antennas' * (pairs > 1)}.",
    )
