"""An estimate of a job's memory, so that one that cannot fit is refused before it starts."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import torch

from afbm_torch import processes
from afbm_torch.detectors.base import Workload
from afbm_torch.errors import InputError, require
from afbm_torch.link.fast import has_gpu_kernels
from afbm_torch.link.link import Link
from afbm_torch.receivers.base import Receiver
from afbm_torch.resources import require_memory

# Without a kernel for the taps, training a receiver holds up to 2.9 times its own estimate.
_IN_TORCH = 3


def require_fit(link: Link, receiver: Receiver, batch: int, *, training: bool = False) -> None:
    """Refuse if the link's device cannot run `receiver` on `batch` of its frames."""
    rows, columns = link.shape
    require_on(
        link.waveform.device,
        needed_memory(link, receiver, batch, training),
        f"{'Training' if training else 'Evaluating'} on {batch} frames of {rows} x {columns}",
        f"Reduce {'training' if training else 'evaluation'}.batch_size, the layers, or the "
        "waveform's symbols or subcarriers"
        f"{', or the users and antennas' * (link.antennas.pairs > 1)}.",
    )


def require_on(device: torch.device, needed: float, job: str, remedy: str) -> None:
    """Refuse `job` unless each of this machine's processes has `needed` bytes on its device."""
    if device.type != "cuda":
        require_memory(needed * processes.local_count(), job, remedy)
        return
    free = free_gpu_memory(device)
    require(
        needed <= free,
        f"{job} needs about {needed / 1e9:,.1f} GB of the GPU's memory, and {free / 1e9:,.1f} GB "
        f"is free. {remedy}",
    )


def free_gpu_memory(device: torch.device) -> int:
    """With what torch has reserved and does not use."""
    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + unused


def largest_batch(require_room: Callable[[int], None], most: int) -> int:
    """`most`, halved until `require_room` allows twice as much, since estimates are rough."""
    while most > 1:
        with suppress(InputError):
            require_room(2 * most)
            break
        most //= 2
    return most


def needed_memory(link: Link, receiver: Receiver, batch: int, training: bool) -> float:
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
    return needed + receiver_memory(receiver, link, work, waveform.device)


def receiver_memory(
    receiver: Receiver, link: Link | None, work: Workload, device: torch.device
) -> float:
    """A CPU works on a few frames at a time. A GPU holds the torch code's temporaries for all."""
    if device.type == "cpu":
        return receiver.memory(link, work)  # type: ignore[arg-type]
    one_frame = replace(work, frames=1, device=device.type)
    learns_taps = work.training and not receiver.is_given_channel
    growth = _IN_TORCH if learns_taps and not (link and _has_taps_kernel(link)) else 1
    return growth * work.frames * receiver.memory(link, one_frame)  # type: ignore[arg-type]


def _has_taps_kernel(link: Link) -> bool:
    """A GPU's leaves tails, and taps that may outlast a prefix, to torch."""
    is_plain = not link.channel.exact_delays and link.waveform.prefix().length is None
    return has_gpu_kernels() and is_plain
