"""The path search as a radar that knows what it has sent."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from afbm_torch.channels.propagation import Paths
from afbm_torch.errors import require_integer
from afbm_torch.link.link import Link
from afbm_torch.sensing.echoes import checked_samples
from afbm_torch.sensing.look import Look
from afbm_torch.sensing.pursuit import newton_step, with_new_path
from afbm_torch.tensors import power

SLOTS, MOST_SLOTS = 8, 64
_MOST_STEPS = 30
# In units of σ². What a step leaves undone would otherwise be credited to the next path.
_SETTLED = 0.05


@torch.no_grad()
def find_paths(
    link: Link,
    r: Tensor,
    sent: Tensor,
    noise_var: float | Tensor | None = None,
    false_alarm: float = 0.01,
    *,
    slots: int = SLOTS,
) -> Paths:
    """The delay, the Doppler and the gain of each echo of `sent` in r.

    It adds a path at the peak of the residual's matched filter, and then moves all paths together
    to the least squared error. It stops when a new path explains no more than noise would.
    That threshold follows from the expected number of noise peaks in the searched area (Worsley,
    1994). The noise is taken as at most 100 dB below the frame's energy, or 160 dB in double
    precision.

    Args:
        link: Gives the prefix, the pulse, and the delays and Dopplers to search. The search
            reaches 2.5 samples and about one cycle per frame beyond those.
            Real samples need an `at.Scene`, or else `exact_delays`.
        r: The received samples [B, M], without prefixes, at any scale.
        sent: The samples that were sent, [B, M]; or [1, M] if all frames are the same.
        noise_var: σ² of a sample of r, as a number or [B]. None estimates it.
        false_alarm: The probability that a frame gives a false path.
        slots: The most paths that it looks for.

    Returns:
        `at.Paths` with fields [B, slots], the strongest path first. An unused slot has the gain 0.
        Delays are in samples, and Dopplers in cycles per frame with the paper's sign.

    Examples:
        >>> link = at.Link(at.AFBM(), at.Scene(ranges_m=[120], velocities_mps=[50]))
        >>> frames = link.frames(range(1))
        >>> r, noise_var = frames.receive(snr_db=30)
        >>> found = at.find_paths(link, r, link.transmit(frames.bits), noise_var)
        >>> int(found.gains.count_nonzero()), round(float(link.channel.range_m(found.delays[0, 0])))
        (1, 120)
    """
    require_integer("slots", slots, 1, MOST_SLOTS)
    whole = look = Look(link, r, sent, noise_var)
    threshold, frames = look.threshold(false_alarm), torch.arange(len(look.observed))
    paths, residual = look.no_paths(), look.observed
    found = Paths(*(pad(field, (0, slots)) for field in paths))
    # Each path takes up two complex dimensions, and some must be left to show the noise.
    for count in range(1, min(slots, residual.shape[1] // 4) + 1):
        paths, left = _settled(look, with_new_path(look, paths, residual))
        is_real = _evidence(look, residual, left, count) > threshold
        kept = is_real.nonzero()[:, 0]
        if not len(kept):
            break
        look, paths, residual = look.of_frames(kept), _of_frames(paths, kept), left[kept]
        threshold, frames = threshold[kept], frames[kept.cpu()]
        for own, field in zip(found, paths, strict=True):
            own[frames, :count] = field
    return whole.reported(found, found.gains != 0)


def unexplained(link: Link, r: Tensor, sent: Tensor, found: Paths) -> tuple[Tensor, Tensor]:
    """What the `found` paths leave of r, and σ² [B]: its energy over its degrees of freedom."""
    look = Look(link, r, sent)
    responses = look.echoes.responses(found) * (found.gains != 0)[..., None]
    _, residual = _fitted(look, responses)
    heard = power(checked_samples("r", r, link).to(torch.complex128)).sum(1)
    return heard.sqrt()[:, None] * residual, heard * _noise(
        look, residual, found.gains.count_nonzero(1)
    )


def _settled(look: Look, paths: Paths) -> tuple[Paths, Tensor]:
    """The paths after Gauss-Newton steps until each frame's fit settles, and the residual."""
    moving, count = torch.arange(len(paths.gains), device=paths.gains.device), paths.gains.shape[1]
    before = torch.full_like(paths.delays[:, 0], torch.inf, dtype=torch.float64)
    for _ in range(_MOST_STEPS):
        part = look.of_frames(moving)
        moved, predicted = newton_step(part, _of_frames(paths, moving))
        for own, field in zip(paths, moved, strict=True):
            own[moving] = field
        energy = _energy(predicted)
        goes_on = (energy - before).abs() > _SETTLED * _noise(part, predicted, count)
        moving, before = moving[goes_on], energy[goes_on]
        if not len(moving):
            break
    gains, residual = _fitted(look, look.echoes.responses(paths))
    return paths._replace(gains=gains), residual


def _fitted(look: Look, responses: Tensor) -> tuple[Tensor, Tensor]:
    """The least-squares gains of `responses` [B, paths, M], and the residual."""
    b, z = responses.to(torch.complex128), look.observed.to(torch.complex128)
    gram = b.conj() @ b.mT + 1e-12 * torch.eye(b.shape[1], device=b.device)
    gains = torch.linalg.solve_ex(gram, b.conj() @ z[..., None]).result
    return gains[..., 0].to(responses), (z - (gains.mT @ b)[:, 0]).to(responses)


def _evidence(look: Look, before: Tensor, after: Tensor, count: int) -> Tensor:
    """What the newest of `count` paths takes off the residual's energy, over σ².

    Without σ² it is n·ln(before/after) for n degrees of freedom, which has the same tail in noise.
    """
    drop = (_energy(before) - _energy(after)) / _noise(look, after, count)
    freedom = after.shape[1] - 2 * count
    return drop if look.noise is not None else freedom * (drop / freedom).log1p()


def _noise(look: Look, residual: Tensor, count: int | Tensor) -> Tensor:
    if look.noise is not None:
        return look.noise
    return (_energy(residual) / (residual.shape[1] - 2 * count)).clamp(min=look.least_noise)


def _energy(samples: Tensor) -> Tensor:
    return power(samples).sum(1, dtype=torch.float64)


def _of_frames(paths: Paths, indices: Tensor) -> Paths:
    return Paths(*(field[indices] for field in paths))
