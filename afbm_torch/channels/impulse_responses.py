"""Channels with axes for antennas and for time, as Sionna's `cir()` and its 3GPP models give them.

The gains are [batch, receivers, rx antennas, users, tx antennas, paths, instants], and the delays
[batch, receivers, users, paths]. Both may lack the batch. Each receiver of each batch is a channel.
"""

import hashlib
from pathlib import Path

import numpy as np

from afbm_torch.channels.antennas import Antennas
from afbm_torch.channels.recording import FileContents, Recording
from afbm_torch.errors import InputError, require
from afbm_torch.resources import require_memory

LAYOUT = (
    "For antennas and instants, save Sionna's layout: gains [batch, receivers, rx antennas, "
    "users, tx antennas, paths, instants] and delays [batch, receivers, users, paths]."
)
# The share of the power that the fitted tones may miss at the instants.
_MISSED = 1e-6
_MOST_TONES = 32
_WIDTH_OVER_SPREAD = 2.5
# The fastest paths that are compared with the limit, and how near they must be, in cycles.
_FASTEST, _NEAR_LIMIT = 9, 0.05


def has_antenna_axes(gains: tuple[int, ...], delays: tuple[int, ...]) -> bool:
    """Whether these shapes are in that layout, with more than one pair of antennas or instant."""
    own, of_delays = ([size for size in shape if size > 1] for shape in (gains, delays))
    return len(gains) in (6, 7) and (own != of_delays or len(own) > 2)


def read_responses(
    path: Path,
    gains: np.ndarray,
    delays: np.ndarray,
    dopplers: np.ndarray | None,
    instant_rate_hz: float | None,
) -> FileContents:
    # Of the file's own numbers, as the fitted ones would differ between machines.
    given = (x.astype(complex).tobytes() for x in (gains, delays, dopplers) if x is not None)
    digest = hashlib.sha256(b"".join(given))
    if gains.ndim == 6:  # MATLAB drops a last axis of length 1.
        gains = gains[..., None] if delays.ndim in (4, 6) else gains[None]
    delays = _by_path(path, "delays", delays, gains.shape)
    dopplers = None if dopplers is None else _by_path(path, "dopplers", dopplers, gains.shape)
    # From here on, the axes are [channels, users, paths, rx, tx, instants].
    gains = gains.reshape(-1, *gains.shape[2:]).transpose(0, 2, 4, 1, 3, 5).astype(complex)
    _, users, _, rx, tx, instants = gains.shape
    is_used = (delays >= 0) & gains.any((3, 4, 5))
    require(
        all(np.isfinite(x[is_used]).all() for x in (gains, delays, dopplers) if x is not None),
        f"{path} holds NaN or infinity. Mark an unused path with a negative delay.",
    )
    is_heard = np.all(is_used.any(2), 1)
    require(is_heard.any(), f"No channel in {path} has a path from every user. {LAYOUT}")
    is_used, delays = is_used[is_heard], delays[is_heard]
    gains = np.where(is_used[..., None, None, None], gains[is_heard], 0)
    first = np.where(is_used, delays, np.inf).min(2, keepdims=True)

    require(
        instants > 1 or instant_rate_hz is None,
        f"instant_rate_hz has no effect, as {path} holds one instant. Remove it.",
    )
    aliasing = ""
    if instant_rate_hz is None:
        require(
            instants == 1 or dopplers is not None,
            f"The gains in {path} are given at {instants} instants. To read the Dopplers from "
            "them, set link.channel.instant_rate_hz to their rate, Sionna's sampling_frequency.",
        )
        dopplers = np.zeros_like(delays) if dopplers is None else dopplers[is_heard]
        gains, tones, dopplers = gains[..., :1], gains[..., :1], dopplers[..., None]
    else:
        tones, turns = _as_tones(path, gains)
        stated = None if dopplers is None else dopplers[is_heard][is_used]
        aliasing = _aliasing(turns.mean(3)[is_used], stated, instant_rate_hz)
        dopplers = turns * instant_rate_hz

    tones = np.moveaxis(tones, 5, 3)
    delays, dopplers = (
        np.where(is_used[..., None], x, 0) for x in ((delays - first)[..., None], dopplers)
    )

    def flat(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values[..., None, None], tones.shape).reshape(len(tones), -1)

    powers = np.square(np.abs(gains)).sum(2).mean((2, 3, 4))
    fields = tones.reshape(len(tones), -1), flat(delays), flat(dopplers)
    recording = Recording(*fields, Antennas(users, tx, rx), powers)
    known_for_s = instants / instant_rate_hz if instant_rate_hz and tones.shape[3] > 1 else np.inf
    first_delays_s, short_digest = flat(first[..., None]), digest.hexdigest()[:16]
    return FileContents(recording, first_delays_s, short_digest, known_for_s, aliasing=aliasing)


def _aliasing(turns: np.ndarray, stated_hz: np.ndarray | None, rate_hz: float) -> str:
    """`turns` are the paths' mean cycles from one instant to the next, which wrap at ±1/2.

    Dopplers that do not alias stop short of that limit, by more than the fastest lie apart.
    """
    if stated_hz is not None:
        fastest = np.abs(stated_hz).max()
        return (
            f"it states {fastest:,.0f} Hz, which is over half of instant_rate_hz. Remove "
            "instant_rate_hz, so that the stated Dopplers are used."
        ) * bool(fastest >= rate_hz / 2)
    highest = np.unique(np.abs(turns).round(6))[-_FASTEST:]
    return (
        f"they run up to {rate_hz / 2:,.0f} Hz, half of instant_rate_hz, beyond which they wrap "
        "around. Simulate the instants at a higher rate."
    ) * bool(0.5 - highest[-1] <= min(np.ptp(highest), _NEAR_LIMIT))


def _by_path(path: Path, name: str, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """[channels, users, paths], for gains of this `shape`."""
    batch, receivers, rx, users, tx, paths, _ = shape
    given = values.shape
    require(not values.imag.any(), f"The {name} in {path} must be real.")
    values = values[None] if values.ndim in (3, 5) else values
    if values.shape == (batch, receivers, rx, users, tx, paths):
        require(
            (values == values[:, :, :1, :, :1]).all(),
            f"The {name} in {path} differ between the antennas, which must share their paths. "
            "Trace them with synthetic_array=True.",
        )
        values = values[:, :, 0, :, 0]
    require(
        values.shape == (batch, receivers, users, paths),
        f"In {path} the gains are {list(shape)} and the {name} {list(given)}. {LAYOUT}",
    )
    return values.real.astype(float).reshape(-1, users, paths)


def _as_tones(path: Path, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tones whose sum is each path's gain at all instants, and their cycles from one to the next.

    A ray has one. A cluster of rays takes a few around its mean Doppler, by least squares. They are
    [channels, users, paths, rx, tx, tones] and [channels, users, paths, tones].
    """
    instants, energy = np.arange(gains.shape[5]), np.vdot(gains, gains).real
    centres = np.angle((gains[..., 1:] * gains[..., :-1].conj()).sum((3, 4, 5))) / (2 * np.pi)
    slow = gains * np.exp(-2j * np.pi * centres[..., None, None, None] * instants)
    spread = np.linalg.norm(np.diff(slow)) / np.linalg.norm(slow[..., 1:]) / (2 * np.pi)
    # One instant is kept over, or any gains would fit.
    for count in range(1, min(max(len(instants) - 1, 1), _MOST_TONES) + 1):
        require_memory(150 * slow[..., 0].size * count, f"Reading {path}", "Save fewer channels.")
        offsets = _WIDTH_OVER_SPREAD * spread * np.linspace(-1, 1, count) * (count > 1)
        basis = np.exp(2j * np.pi * offsets[:, None] * instants)
        tones = slow @ np.linalg.pinv(basis, rcond=1e-5)
        if np.square(np.linalg.norm(tones @ basis - slow)) <= _MISSED * energy:
            return tones, centres[..., None] + offsets
    raise InputError(
        f"The gains in {path} change too much over their {len(instants)} instants to be read as "
        "Dopplers. Save more instants that lie closer together, over about one frame."
    )
