"""Why a recording gave no frames."""

from dataclasses import replace

from afbm_torch.io.recordings import Recording
from afbm_torch.link.link import Link
from afbm_torch.receivers.synchroniser.synchroniser import Synchroniser

_TRIED = 2**19  # Samples, from the middle, where a transmitter is most likely to be on.


def likely_mistake(
    link: Link,
    recording: Recording,
    rate_hz: float,
    max_offset_hz: float,
    is_swapped: bool,
    found: int,
) -> str | None:
    """A setting under which clearly more frames show than the `found` ones, as advice."""
    length = min(recording.length, _TRIED)
    first = (recording.length - length) // 2
    part = replace(
        recording, length=length, fetch=lambda a, b: recording.fetch(first + a, first + b)
    )
    own = link.channel.sample_rate_hz
    swap, wider = f"{'Remove' if is_swapped else 'Add'} --swap-iq.", max(4 * max_offset_hz, 4e5)
    trials = [(part.swapped(), rate_hz, max_offset_hz, f"I and Q swapped. {swap}")]
    trials += [
        (part, rate, max_offset_hz, f"another sample rate. Pass --sample-rate-hz {rate:.10g}.")
        for rate in (own, 2 * own)
        if rate != rate_hz
    ]
    trials += [
        (part, rate_hz, wider, f"a larger carrier offset. Pass --max-offset-hz {wider:.10g}.")
    ]
    counts = [
        sum(len(one.start) for one in Synchroniser(link, rate, reach).batches(samples))
        for samples, rate, reach, _ in trials
    ]
    if max(counts) > 1.5 * found * length / recording.length:
        return f"Frames do show with {trials[counts.index(max(counts))][-1]}"
    return None


def checklist(link: Link, rate_hz: float, max_offset_hz: float) -> str:
    return (
        "Swapping I and Q does not help. Check that the transmitter was on, and sent this "
        f"receiver's waveform and pilot; that the sample type is right, the recording's rate is "
        f"{rate_hz:,.0f} Hz and the link's {link.channel.sample_rate_hz:,.0f} Hz; and that the "
        f"carriers are within {max_offset_hz:,.0f} Hz of each other (--max-offset-hz)."
    )
