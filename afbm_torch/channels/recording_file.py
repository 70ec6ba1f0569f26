"""Reading the paths of many channels from a file, in the layouts that ray tracers write."""

import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from afbm_torch.channels.impulse_responses import LAYOUT, has_antenna_axes, read_responses
from afbm_torch.channels.recording import FileContents, Recording
from afbm_torch.errors import choose, require
from afbm_torch.io.arrays import find_variable, open_arrays, required_variable
from afbm_torch.io.stored_array import StoredArray

_NAMES = {
    "gains": ("gains", "a"),
    "power": ("power", "powers", "power_db", "powers_db"),
    "phase": ("phase", "phases", "phase_deg", "phases_deg"),
    "delays": ("delays", "delays_s", "delay", "tau"),
    "dopplers": ("dopplers", "dopplers_hz", "doppler", "doppler_hz"),
}
_LIKE_DOPPLERS = re.compile(r"dop|^(f_?d|nu)(_hz)?$", re.IGNORECASE)
_LAYOUT = "Save gains, delays (s) and any dopplers (Hz), each [channels, paths]."


def read_recording(
    path: Path, channels_axis: str | None, instant_rate_hz: float | None
) -> FileContents:
    with open_arrays(path) as arrays:
        a, tau, doppler = (_find(arrays, name) for name in ("gains", "delays", "dopplers"))
        if a and tau and has_antenna_axes(a.shape, tau.shape):
            require(channels_axis is None, f"{path} has Sionna's axes. Remove channels_axis.")
            _require_no_other_dopplers(path, arrays)
            return read_responses(
                path, a.read(), tau.read(), doppler.read() if doppler else None, instant_rate_hz
            )
        require(
            instant_rate_hz is None,
            f"instant_rate_hz has no effect, as {path} holds no instants. Remove it.",
        )
        is_polar = not _find(arrays, "gains") and _find(arrays, "power") and _find(arrays, "phase")
        gains = _from_polar(path, arrays) if is_polar else _gains(path, arrays)
        delays = _table(path, arrays, "delays")
        dopplers = _dopplers(path, arrays)
    has_dopplers, dopplers = dopplers is not None, 0 * delays if dopplers is None else dopplers
    require(
        gains.shape == delays.shape == dopplers.shape,
        f"In {path} gains is {list(gains.shape)}, delays {list(delays.shape)} and dopplers "
        f"{list(dopplers.shape) if has_dopplers else 'absent'}. {_LAYOUT} Repeat a row that "
        "all channels share.",
    )
    if choose("channels_axis", channels_axis or "first", ("first", "last")) == "last":
        gains, delays, dopplers = gains.T, delays.T, dopplers.T
    used = ~(delays.real < 0) & (gains != 0) & ~(np.isnan(gains) & np.isnan(delays))
    if is_polar:  # Zeros after the first path fill up a row, and are no path of 0 dB.
        zeros = (gains == 1) & (delays == 0)
        zeros[:, 0] = zeros.all(1)
        used &= ~zeros
    require(
        all(np.isfinite(field[used]).all() for field in (gains, delays, dopplers)),
        f"{path} holds NaN or infinity. Mark an unused path with a negative delay, or with NaN "
        "in both its gain and its delay.",
    )
    require(used.any(), f"{path} holds no path with a gain and a delay of 0 or more. {_LAYOUT}")
    require(
        not delays[used].imag.any() and not dopplers[used].imag.any(),
        f"The delays and dopplers in {path} must be real. {_LAYOUT}",
    )
    arrivals = np.where(used, delays.real, np.nan)
    maybe, likely = (False, False) if channels_axis else _transposition(arrivals)
    first = np.where(used, delays.real, np.inf).min(1, keepdims=True)
    fields = np.where(used, [gains, delays.real - first, dopplers], 0)[:, :, used.any(0)]
    _, rows = np.unique(fields.transpose(1, 0, 2), axis=0, return_index=True)
    rows = np.sort(rows[used.any(1)[rows]])
    gains, delays, dopplers = fields[:, rows]
    recording = Recording(gains, delays.real.copy(), dopplers.real.copy())
    return FileContents(recording, first[rows], recording.digest, math.inf, maybe, likely)


def _transposition(delays: np.ndarray) -> tuple[bool, bool]:
    """Whether the paths may lie on the first axis, and whether they likely do.

    Most tools list a channel's paths by delay, and most files have far more channels than paths.
    """
    down, across = (_is_ascending(np.diff(delays, axis=axis)) for axis in (0, 1))
    rows, columns = delays.shape
    likely = rows < columns or (down and not across and columns > 1)
    return likely or (rows < 4 * columns and (down or not across)), likely


def _is_ascending(steps: np.ndarray) -> bool:
    rising, falling = np.sum(steps > 0), np.sum(steps < 0)
    return bool(rising >= 8 and rising > 9 * falling)


def _gains(path: Path, arrays: Mapping[str, StoredArray]) -> np.ndarray:
    gains = _table(path, arrays, "gains")
    given = gains[np.isfinite(gains) & (gains != 0)]
    is_suspect = _find(arrays, "phase") or (given.size and (given.real < 0).all())
    require(
        given.imag.any() or not is_suspect,
        f"The gains in {path} are real, and seem to be in dB or to lack their phases. Save complex "
        "gains, or else power in dB and phase in degrees.",
    )
    return gains


def _from_polar(path: Path, arrays: Mapping[str, StoredArray]) -> np.ndarray:
    """Gains from powers in dB and phases in degrees, as DeepMIMO has them."""
    power, phase = (_table(path, arrays, name).real for name in ("power", "phase"))
    remedy = "Save the power in dB and the phase in degrees, or save complex gains."
    require(power.shape == phase.shape, f"In {path} power and phase differ in shape. {_LAYOUT}")
    require(
        (power < 0).any(),
        f"No power in {path} is below 0, so it may be linear, or a loss. {remedy}",
    )
    require(
        (np.abs(phase) > 2 * np.pi).any(),
        f"No phase in {path} is beyond 2π, so it may be in radians. {remedy}",
    )
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(10 ** (power / 20) * np.exp(1j * np.radians(phase)))


def _dopplers(path: Path, arrays: Mapping[str, StoredArray]) -> np.ndarray | None:
    if _find(arrays, "dopplers"):
        return _table(path, arrays, "dopplers")
    _require_no_other_dopplers(path, arrays)
    return None


def _require_no_other_dopplers(path: Path, arrays: Mapping[str, StoredArray]) -> None:
    alike = [name for name in arrays if _LIKE_DOPPLERS.search(name.rpartition(".")[2])]
    require(
        not alike or _find(arrays, "dopplers"),
        f"{path} has no dopplers, but it has {', '.join(alike)}. If that holds each path's Doppler "
        "in Hz, name it dopplers. Otherwise remove it.",
    )


def _find(arrays: Mapping[str, StoredArray], name: str) -> StoredArray | None:
    return next(filter(None, (find_variable(arrays, one) for one in _NAMES[name])), None)


def _table(path: Path, arrays: Mapping[str, StoredArray], name: str) -> np.ndarray:
    found = _find(arrays, name) or required_variable(path, arrays, name, _LAYOUT)
    values = found.read().astype(complex)
    if values.ndim > 2:  # Such as Sionna's axes for one transmitter and one antenna.
        values = values.squeeze()
    require(
        values.ndim in (1, 2) and values.size,
        f"{found.name} in {path} is {list(found.shape)}. {_LAYOUT} {LAYOUT}",
    )
    return np.atleast_2d(values)
