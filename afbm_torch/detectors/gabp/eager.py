"""The torch back end: the stages as they are written, on the dense matrix."""

import copy
from functools import partial
from typing import Any

import torch
from torch.utils.checkpoint import checkpoint

from afbm_torch.copies import copied_by_kernel
from afbm_torch.detectors.gabp.controls import Plan
from afbm_torch.detectors.gabp.nodes import NodeGraph, NodeStages
from afbm_torch.detectors.gabp.stages import GaBPStages, Graph
from afbm_torch.detectors.gaussians import Belief
from afbm_torch.detectors.problem import Problem
from afbm_torch.tensors import never_compiled

# On a CPU, groups of this many edges run about four times as fast as a whole batch.
CACHED_EDGES = 2**20


def eager_beliefs(
    detector: NodeStages, problem: Problem, plan: Plan, changed: bool, antennas: int = 1
) -> list[Belief]:
    inputs = problem.y, problem.H.dense(), problem.floored_noise
    frames, rows, columns = problem.H.shape
    graph = partial(NodeGraph.of_antennas, antennas=antennas) if antennas > 1 else Graph.of
    if torch.compiler.is_compiling() or problem.y.device.type != "cpu":
        return _layers(detector._on_edges(), graph(*inputs), plan, changed)
    size, groups = max(CACHED_EDGES // (rows * columns), 1), []
    for first, *group in zip(range(0, frames, size), *(x.split(size) for x in inputs), strict=True):
        own = slice(first, first + size)
        groups.append(_layers(detector._on_edges(own), graph(*group), plan.of_frames(own), changed))
    return [
        Belief(*map(torch.cat, zip(*layer, strict=True))) for layer in zip(*groups, strict=True)
    ]


def _layers(detector: NodeStages, graph: Graph, plan: Plan, changed: bool) -> list[Belief]:
    """The backward pass recomputes each layer, so that only the replicas stay in memory.

    A `changed` stage may keep state on the detector, as momentum would, and could then not be
    run again. The first layer shows whether it does.
    """
    replicas, layers = detector.start(graph), []
    layer: Any = detector.node_layer if isinstance(graph, NodeGraph) else detector.layer
    repeatable, before = not changed, _attributes(detector) if changed else {}
    for index in range(detector.layers):
        inputs = graph, replicas, plan, index
        if repeatable and torch.is_grad_enabled():
            belief, replicas = checkpoint(layer, *inputs, use_reentrant=False)
        else:
            belief, replicas = layer(*inputs)
        if changed and index == 0:
            repeatable = _still_has(detector, before)
        layers.append(Belief(belief.weighted_mean[:, 0], belief.precision[:, 0]))
    return layers


@never_compiled
def _attributes(detector: GaBPStages) -> dict[str, Any]:
    return {k: copy.copy(v) if isinstance(v, list | dict) else v for k, v in vars(detector).items()}


@never_compiled
def _still_has(detector: GaBPStages, attributes: dict[str, Any]) -> bool:
    def identity(value: Any) -> Any:
        if isinstance(value, list | dict):
            return list(map(id, value.values() if isinstance(value, dict) else value))
        return id(value)

    return list(map(identity, vars(detector).values())) == list(map(identity, attributes.values()))


copied_by_kernel(__name__, digest="504bb054")
