"""The parameters of a joint receiver, as docs/receivers.md lists them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from afbm_torch.errors import InputError, require
from afbm_torch.receivers.alignment import ANGLES
from afbm_torch.receivers.controls import Control
from afbm_torch.receivers.detection import FEATURES
from afbm_torch.receivers.joint import JointReceiver
from afbm_torch.receivers.knowledge import Knowledge

FORMAT_VERSION = 3
"""One more than a detector's, so that no reader of those takes it for one."""
_TEST_SNR_DB = 15.0


def receiver_contents(
    receiver: nn.Module, detector_contents: Callable[[nn.Module], dict[str, Any]]
) -> dict[str, Any]:
    if type(receiver) is not JointReceiver:
        raise InputError(
            f"This format holds only the parameters of our own stages, and "
            f"{type(receiver).__name__} may have changed them. Run it with `afbm detect`."
        )
    require(
        not receiver.decoder_iterations,
        "This format has no place for a decoder's feedback. Run the receiver with `afbm detect`.",
    )
    link = receiver.link
    require(link, "The export holds the pilot too. Set the receiver's `link` first.")
    assert link is not None
    frames = link.frames([0], stream="validation", dtype=torch.complex128)
    r, noise_var = frames.receive(_TEST_SNR_DB)
    known = Knowledge.of(link, r)
    space, profile = known.expansion, receiver.delay_profile(known.expansion.delay_modes.shape[1])
    tensors = {
        "coefficients": receiver.coefficients().double(),
        "profile_path_odds": profile.path_odds[:, 0].double(),
        "profile_floor": profile.floor[:, 0].double(),
        "pilot": known.pilot.sequence,
        "lags": space.lags.double(),
        "delay_modes": space.delay_modes,
        "slow_functions": space.slow,
        "test_r": r[0],
        "test_noise_var": noise_var[0],
        "test_llr": receiver(r, noise_var).llr[0],
    }
    return {
        "format_version": FORMAT_VERSION,
        "algorithm": "joint",
        "modulation": receiver.modulation,
        "rounds": receiver.rounds,
        "solver_steps": receiver.solver_steps,
        "pilot_share": link.pilot_share,
        "max_delay": link.channel.max_delay,
        "max_doppler": link.channel.max_doppler(link.waveform),
        "controls": np.array(Control._fields, object),
        "features": np.array(FEATURES, object),
        "angles": np.array(ANGLES),
        "detectors": [detector_contents(detector) for detector in receiver.detectors],
    } | {name: values.cpu().numpy() for name, values in tensors.items()}
