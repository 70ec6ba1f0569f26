"""The baselines by name, with the settings that were tuned for a point."""

from collections.abc import Mapping

from torch import nn

from afbm_torch.detectors.calling import AnyDetector, uncompiled
from afbm_torch.detectors.ep.exact import EP
from afbm_torch.detectors.ep.oamp import OAMP
from afbm_torch.detectors.gabp.classic import GaBP
from afbm_torch.detectors.lmmse import LMMSE
from afbm_torch.detectors.mrc import MRC
from afbm_torch.errors import require
from afbm_torch.link.link import Link
from afbm_torch.receivers.controls import START
from afbm_torch.receivers.joint import JointReceiver
from afbm_torch.settings.sections import Evaluation
from afbm_torch.storage.detector_file import load_detector

BOUND, TRUE_CHANNEL, JOINT_TUNED = "mf_bound", "true_channel", "joint_tuned"
PILOT_ONLY = "pilot_only"
"""The constants that `pilot_lmmse` and `pilot_gabp` share."""
_DEFAULT_DEPTH = 5
# Enough for one layer of EP to be LMMSE. Unlike that, it is quick to differentiate.
_LMMSE_STEPS = 16


class Baselines:
    """`tuned` is a point's: a damping by baseline, and constants under `FAMILY.control`."""

    def __init__(
        self, link: Link, detectors: Mapping[str, AnyDetector], settings: Evaluation
    ) -> None:
        self._link, self._settings, names = link, settings, settings.baselines
        depths = (getattr(detector, "layers", None) for detector in detectors.values())
        depth = next((d for d in depths if isinstance(d, int)), _DEFAULT_DEPTH)
        self.iterations = {
            name: int(name.removeprefix("gabp_tuned").lstrip("_") or depth)
            for name in names
            if name.startswith("gabp_tuned")
        }
        """Of each baseline whose damping is tuned."""
        rivals = {"oamp": settings.oamp_iterations, "mrc": settings.mrc_iterations}
        self.iterations |= {name: count for name, count in rivals.items() if name in names}
        modulation = link.constellation.name
        self.receivers: dict[str, JointReceiver] = {}
        """By family, the receivers whose constants are tuned."""
        if any(name.startswith("pilot_") for name in names):
            options = {"steps": _LMMSE_STEPS}
            single = JointReceiver(1, "ep", modulation, layers=1, detector_options=options)
            self.receivers[PILOT_ONLY] = single.to(link.waveform.device)
        if JOINT_TUNED in names:
            given = (
                one for one in map(uncompiled, detectors.values()) if isinstance(one, JointReceiver)
            )
            self.receivers[JOINT_TUNED] = next(given, None) or JointReceiver(modulation=modulation)
        require(
            link.pilot or not self.receivers,
            "The baselines that estimate the channel need a pilot. Set the link's pilot_share.",
        )
        self.true_channel: AnyDetector = self._classic("ep")
        if TRUE_CHANNEL in names and settings.true_channel_detector:
            self.true_channel = load_detector(settings.true_channel_detector)

    def at(self, tuned: Mapping[str, float]) -> dict[str, AnyDetector]:
        names = (name for name in self._settings.baselines if name != BOUND)
        return {name: self._baseline(name, tuned) for name in names}

    def with_constants(self, family: str, tuned: Mapping[str, float]) -> JointReceiver:
        constants = {name: tuned.get(f"{family}.{name}", start) for name, start in START.items()}
        return self.receivers[family].with_constants(constants).to(self._link.waveform.device)

    def with_damping(self, name: str, damping: float) -> AnyDetector:
        cls = {"oamp": OAMP, "mrc": MRC}.get(name, GaBP)
        return cls(self.iterations[name], damping, self._link.constellation.name)

    def _baseline(self, name: str, tuned: Mapping[str, float]) -> AnyDetector:
        if name in self.iterations:
            return self.with_damping(name, tuned.get(name, 0.5))
        if name == TRUE_CHANNEL:
            return self.true_channel
        if name == JOINT_TUNED:
            return self.with_constants(JOINT_TUNED, tuned)
        if name.startswith("pilot_"):
            receiver = self.with_constants(PILOT_ONLY, tuned)
            receiver.detectors = nn.ModuleList([self._classic(name.removeprefix("pilot_"))])
            return receiver
        return self._classic(name)

    def _classic(self, name: str) -> nn.Module:
        settings, modulation = self._settings, self._link.constellation.name
        if name == "gabp":
            return GaBP(settings.gabp_iterations, settings.gabp_damping, modulation)
        if name == "ep":
            return EP(settings.ep_iterations, settings.ep_damping, modulation)
        return LMMSE(modulation)
