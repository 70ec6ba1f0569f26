"""One link of a sweep, with the detectors and baselines that run on it."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from afbm_torch.channels.importance import MAX_WEIGHT
from afbm_torch.detectors.exact import EP, LMMSE
from afbm_torch.detectors.gabp import GaBP
from afbm_torch.errors import InputError, require
from afbm_torch.evaluation.counting import AnyDetector, has_layers
from afbm_torch.evaluation.record import Point
from afbm_torch.link.link import Link
from afbm_torch.modulation import constellation
from afbm_torch.settings.components import DETECTORS, describe
from afbm_torch.settings.links import describe_links
from afbm_torch.settings.sections import Evaluation

BOUND = "mf_bound"
_DEFAULT_DEPTH = 5


@dataclass
class Case:
    label: str
    link: Link
    detectors: Mapping[str, AnyDetector]
    settings: Evaluation

    def __post_init__(self) -> None:
        modulation, settings = self.link.constellation.name, self.settings
        for name, detector in self.detectors.items():
            own = getattr(detector, "modulation", modulation)
            require(
                not isinstance(own, str) or constellation(own).name == modulation,
                f"{name} detects {own}, but the link sends {modulation}. Change one of them.",
            )
            require(name not in settings.baselines, f"{name!r} names a baseline. Use another name.")
        depths = (getattr(detector, "layers", None) for detector in self.detectors.values())
        depth = next((d for d in depths if isinstance(d, int)), _DEFAULT_DEPTH)
        self.tuned = {
            name: int(name.removeprefix("gabp_tuned").lstrip("_") or depth)
            for name in settings.baselines
            if name.startswith("gabp_tuned")
        }
        """The iterations of each baseline whose damping is tuned."""
        self.columns: dict[str, range] = {}
        """Each curve's columns in a point's table, one for each layer."""
        start = 1
        for name, detector in self.detectors_at(Point()).items():
            self.columns[name] = range(start, start := start + _layer_count(detector))
        if BOUND in settings.baselines:
            self.columns[BOUND] = range(start, start + 1)
        require(self.columns, "There is nothing to evaluate. Name a detector or a baseline.")

    @property
    def frame_bits(self) -> int:
        return self.link.waveform.size * self.link.constellation.bits

    @property
    def max_weight(self) -> float:
        return MAX_WEIGHT if self.settings.importance_sampling else 1.0

    def rates(self, point: Point, columns: list[int]) -> np.ndarray:
        """The frames' weighted error rates, [frames, columns]."""
        table = point.table()
        return table[:, :1] * table[:, columns] / self.frame_bits

    def detectors_at(self, point: Point) -> dict[str, AnyDetector]:
        modulation, settings = self.link.constellation.name, self.settings
        baselines = {
            "gabp": GaBP(settings.gabp_iterations, settings.gabp_damping, modulation),
            "lmmse": LMMSE(modulation),
            "ep": EP(settings.ep_iterations, settings.ep_damping, modulation),
        }
        for name, iterations in self.tuned.items():
            baselines[name] = GaBP(iterations, point.dampings.get(name, 0.5), modulation)
        return {**self.detectors} | {n: baselines[n] for n in settings.baselines if n != BOUND}

    def identity(self) -> dict[str, Any]:
        described = {}
        with suppress(InputError):
            described = describe_links([self.link])
        detectors = {name: _fingerprint(detector) for name, detector in self.detectors.items()}
        return {"link": described, "detectors": detectors}


def _layer_count(detector: AnyDetector) -> int:
    if has_layers(detector):
        return getattr(detector, "layers", getattr(detector, "iterations", 1))
    return 1


def _fingerprint(detector: AnyDetector) -> dict[str, Any]:
    settings = {"type": getattr(detector, "__qualname__", type(detector).__qualname__)}
    if isinstance(detector, nn.Module):
        with suppress(InputError):
            settings = describe(detector, DETECTORS)
        digest = hashlib.sha256()
        for value in detector.state_dict().values():
            digest.update(value.cpu().reshape(-1).contiguous().view(torch.uint8).numpy().tobytes())
        settings["weights"] = digest.hexdigest()[:16]
    return settings
