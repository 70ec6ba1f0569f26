"""The parameters of a joint receiver, for a port or a plot."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from afbm_torch.detectors.base import LONGEST_STEP
from afbm_torch.errors import InputError, require
from afbm_torch.receivers.features import LOCK_FEATURES, NETWORK_FEATURES
from afbm_torch.receivers.joint import JointReceiver
from afbm_torch.receivers.knowledge import Knowledge
from afbm_torch.receivers.learned import Network
from afbm_torch.receivers.on_grid import OnGrid

FORMAT_VERSION = 8
"""No detector's, so that no reader of those takes it for one. Version 3 had no `off_grid`,
version 4 no limits on its controls, and version 7 no `has_data` or networks."""
_TEST_SNR_DB = 15.0


def receiver_contents(
    receiver: nn.Module, detector_contents: Callable[[nn.Module], dict[str, Any]]
) -> dict[str, Any]:
    if type(receiver) is not JointReceiver:
        raise InputError(
            f"This format holds only the parameters of our own stages, and "
            f"{type(receiver).__name__} may have changed them. Run it with `afbm detect`."
        )
    link = receiver.link
    require(link, "The export holds the pilot too. Set the receiver's `link` first.")
    assert link is not None
    receiver = receiver.for_link(link)
    require(
        not receiver.decoder_iterations,
        "This format has no place for a decoder's feedback. Run the receiver with `afbm detect`.",
    )
    frames = link.frames([0], stream="validation", dtype=torch.complex128)
    r, noise_var = frames.receive(_TEST_SNR_DB)
    known = Knowledge.of(link, r, receiver.off_grid)
    require(
        not known.hardware,
        "This format has no place for the stages that undo hardware. Export to a .pt2 file.",
    )
    space = known.expansion
    tensors = {
        "coefficients": receiver.coefficients().double(),
        "angles": known.angles,
        "pilot": known.pilot.sequence,
        "has_data": known.pilot.placed(known.envelope.new_ones(known.pilot.data_size)),
        "lags": space.lags.double(),
        "delay_modes": space.delay_modes,
        "slow_functions": space.slow,
        "test_r": r[0],
        "test_noise_var": noise_var[0],
        "test_llr": receiver(r, noise_var).llr[0],
    }
    contents = {
        "format_version": FORMAT_VERSION,
        "algorithm": "joint",
        "off_grid": receiver.off_grid,
        "modulation": receiver.modulation,
        "rounds": receiver.rounds,
        "solver_steps": receiver.solver_steps,
        "pilot_share": link.pilot_share,
        "max_delay": link.channel.max_delay,
        "max_doppler": link.channel.max_doppler(link.waveform),
        "controls": np.array(list(receiver.constants), object),
        "longest_step": LONGEST_STEP,
        "features": np.array(receiver.feature_names, object),
        "detectors": [detector_contents(detector) for detector in receiver.detectors],
    }
    contents |= {} if link.antennas.is_single else link.antennas.arguments()
    contents |= {"tolerance": receiver.tolerance} if receiver.tolerance else {}
    for name, network in receiver.networks.items():
        assert isinstance(network, Network)
        inputs = LOCK_FEATURES if name == "llr" else receiver.feature_names + NETWORK_FEATURES
        first, second = (one.double().cpu().numpy() for one in network.matrices())
        own = {"inputs": np.array(inputs, object), "first": first, "second": second}
        contents[f"{name}_network"] = own
    if known.responses:
        contents["slots"] = receiver.slots
        contents["delay_span"] = np.array(known.responses.delay.span)
        contents["doppler_span"] = np.array(known.responses.doppler.span)
    else:
        profile = OnGrid(receiver).delay_profile(space.shape[0])._asdict()
        tensors |= {f"profile_{name}": values[:, 0].double() for name, values in profile.items()}
    return contents | {name: values.cpu().numpy() for name, values in tensors.items()}
