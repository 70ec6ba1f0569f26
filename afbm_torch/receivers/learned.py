"""What a joint receiver learns: each control as a function of the round and the frame."""

import copy
import math
from collections.abc import Collection, Mapping
from typing import ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from afbm_torch.detectors.base import LONGEST_STEP
from afbm_torch.errors import require
from afbm_torch.receivers.base import Receiver
from afbm_torch.receivers.controls import CONTROLS, MEMORY, Constant, Controls
from afbm_torch.receivers.features import (
    FEATURES,
    LINK_FEATURES,
    LOCK_FEATURES,
    NETWORK_FEATURES,
)
from afbm_torch.receivers.lag_prior import DelayProfile
from afbm_torch.receivers.on_grid import CONTROLS_ON_GRID, PROFILE_MODES
from afbm_torch.tensors import from_host

# The log of the largest control and of the smallest. Their products then stay finite.
_WIDEST = 15.0
# A network's many weights add up, so each moves more slowly than an offset.
_PACE = 0.15


class Network(nn.Module):
    """One hidden layer, whose output is 0 before training."""

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.first = nn.Parameter(torch.randn(width, 1 + inputs) / (_PACE * inputs**0.5))
        self.second = nn.Parameter(torch.zeros(outputs, width))

    def matrices(self) -> tuple[Tensor, Tensor]:
        """A and B, for B·tanh(A·[1, x])."""
        return _PACE * self.first, _PACE * self.second

    def forward(self, features: Tensor) -> Tensor:
        first, second = (one.to(features) for one in self.matrices())
        return (first[:, 0] + features @ first[:, 1:].T).tanh() @ second.T


class LearnedControls(Receiver):
    """A control is exp(offset + slopes·features), with its own weights in each round.

    With a `network`, all rounds share that in place of their slopes.
    """

    controls: ClassVar[dict[str, Constant]] = CONTROLS
    """Each control's `Constant` by its name. A subclass may add its own."""

    constant: bool
    network: int
    has_memory: bool
    detectors: nn.ModuleList
    feedback_weights: nn.Parameter

    @property
    def rounds(self) -> int:
        return len(self.detectors)

    @property
    def constants(self) -> dict[str, Constant]:
        """`controls`; on a grid, that design's and those that a subclass has added."""
        added = {k: v for k, v in self.controls.items() if v is not CONTROLS.get(k)}
        own = self.controls if self.off_grid else CONTROLS_ON_GRID | added
        return own | {"memory": MEMORY} if self.has_memory else own

    @property
    def feature_names(self) -> tuple[str, ...]:
        """Ours. The slopes for a subclass's further columns are `added_slopes`."""
        return FEATURES + LINK_FEATURES * self.off_grid

    def make_weights(self, off_grid: bool, added_features: int = 0) -> None:
        """As they are before training."""
        vars(self)["off_grid"] = off_grid
        require(
            self.controls.keys() >= CONTROLS.keys()
            and all(isinstance(one, Constant) for one in self.controls.values()),
            f"{self.label} must keep its parent's controls, and define each of its own in the "
            "class's body, as in: controls = at.JointReceiver.controls | {'mix': at.Constant(0.5)}",
        )
        slopes = 0 if self.network else len(self.feature_names)
        shape = (1, 1) if self.constant else (self.rounds, 1 + slopes)
        self.weights = nn.ParameterDict({name: torch.zeros(shape) for name in self.constants})
        modes = () if self.constant or off_grid else DelayProfile._fields
        self.profile = nn.ParameterDict({name: torch.zeros(PROFILE_MODES) for name in modes})
        added = torch.zeros(self.rounds, len(self.constants), added_features)
        self.added_slopes = nn.Parameter(added) if added_features and not self.constant else None
        self.networks = nn.ModuleDict()
        if self.network and not self.constant:
            inputs = len(self.feature_names + NETWORK_FEATURES)
            for name, controls in self._by_network().items():
                self.networks[name] = Network(inputs, self.network, len(controls))
            self.networks["llr"] = Network(len(LOCK_FEATURES), self.network, 2)

    def coefficients(self) -> Tensor:
        """[rounds, controls, 1 + features]: the offset, and then the slopes.

        The rounds' mean weights count twice, so that what holds for all is learned sooner.
        """
        weights = torch.stack([self.weights[name] for name in self.constants], 1)
        weights = pad(weights, (0, 1 + len(self.feature_names) - weights.shape[2]))
        if self.added_slopes is not None:
            weights = torch.cat([weights, self.added_slopes], 2)
        starts = [math.log(one.start) for one in self.constants.values()]
        offsets = from_host(starts, weights.device, weights.dtype)[:, None]
        offsets = pad(offsets, (0, weights.shape[2] - 1))
        return ((weights + weights.mean(0)) / 2 + offsets).expand(self.rounds, -1, -1)

    def controls_at(self, index: int, features: Tensor, further: Tensor | None = None) -> Controls:
        """Those of the round `index`, from 0, for `features` and a network's `further` ones."""
        coefficients = self.coefficients()[index].to(features)
        offsets, slopes = coefficients[:, 0], coefficients[:, 1:]
        features = features[:, : slopes.shape[1]] if self.constant else features
        require(
            features.shape[1] == slopes.shape[1],
            f"{self.label} has {features.shape[1]} features with those of the link, but weights "
            f"for {slopes.shape[1]}. Append your own to super().features(...), with as many "
            "columns in every round and on every link, a small AFDM one included.",
        )
        logs = offsets + features @ slopes.T
        if further is not None:
            inputs = torch.cat([features[:, : len(self.feature_names)], further], 1)
            by_network = self._by_network()
            names = [name for controls in by_network.values() for name in controls]
            found = torch.cat([self.networks[name](inputs) for name in by_network], 1)
            if names != list(self.constants):
                found = torch.stack([found[:, names.index(name)] for name in self.constants], 1)
            logs = logs + found
        return Controls(**self._bounded(logs))

    def feedback_weight(self, index: int) -> Tensor:
        """The factor on the decoder's LLRs after the round `index`. It starts at 1."""
        return self.feedback_weights[index].exp().clamp(max=LONGEST_STEP)

    def schedule(self) -> dict[str, Tensor]:
        """Each control's value by round, where the features are 0, and without a network's part."""
        return {k: v[:, 0] for k, v in self._bounded(self.coefficients()[..., 0]).items()}

    def with_constants(self, values: Mapping[str, float]) -> Self:
        """A copy with these controls in every round, no delay profile, and the same detectors."""
        twin = copy.deepcopy(self, {id(self.link): self.link})
        changes = {name: math.log(values[name] / c.start) for name, c in self.constants.items()}
        twin.weights = nn.ParameterDict({k: torch.full((1, 1), v) for k, v in changes.items()})
        twin.constant, twin.profile, twin.added_slopes = True, nn.ParameterDict(), None
        twin.networks = nn.ModuleDict()
        twin._built_with = (), self.arguments() | {"constant": True}
        return twin

    def _by_network(self) -> dict[str, list[str]]:
        """A subclass's controls have a network of their own, so that ours fits stored weights."""
        added = [name for name in self.controls if name not in CONTROLS]
        ours = [name for name in self.constants if name not in added]
        return {"controls": ours} | ({"added_controls": added} if added else {})

    def _bounded(self, logs: Tensor) -> dict[str, Tensor]:
        """[any, controls] to each control's values, [any, 1]."""
        columns = logs.clamp(-_WIDEST, _WIDEST).exp().split(1, 1)
        return {
            name: values.clamp(max=one.most) if one.most < math.inf else values
            for (name, one), values in zip(self.constants.items(), columns, strict=True)
        }


def adopt_design(module: nn.Module, weights: Collection[str], prefix: str = "") -> None:
    """Put each joint receiver in `module` on the grid if its stored `weights` were made there.

    Their names say so, which also serves a subclass that does not hand on `off_grid`.
    """
    for name, part in module.named_modules():
        key = ".".join(filter(None, (prefix, name, "weights.path_odds")))
        if isinstance(part, LearnedControls) and part.off_grid and key in weights:
            added = part.added_slopes
            part.make_weights(False, 0 if added is None else added.shape[2])
