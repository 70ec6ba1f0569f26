"""The detectors inside a joint receiver, and the decoder's iterations between them."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from afbm_torch.arguments import all_parameters
from afbm_torch.detectors.base import Detector
from afbm_torch.detectors.ep.unfolded import UnfoldedEP
from afbm_torch.detectors.gabp.unfolded import UnfoldedGaBP
from afbm_torch.errors import choose, require, require_integer, suggest
from afbm_torch.link.code import Code
from afbm_torch.modulation import Modulation

AUTO = "auto"
_MOST_ITERATIONS = 5  # In each round.


class Inner(NamedTuple):
    cls: type[Detector]
    layers: int
    """Of the last round, by default."""
    options: dict[str, Any]

    def make(
        self, index: int, layers: int, modulation: Modulation, options: Mapping[str, Any]
    ) -> Detector:
        """For the round `index`. A list among the user's `options` has a value for each round."""
        known = [name for name in all_parameters(self.cls) if name not in ("layers", "modulation")]
        for key in options:
            require(key in known, f"Unknown key detector_options.{key}. {suggest(key, known)}")
        own = {k: v[index] if isinstance(v, list | tuple) else v for k, v in options.items()}
        arguments: dict[str, Any] = {"layers": layers, "modulation": modulation}
        return self.cls(**self.options | own | arguments)


INNER = {
    "ep": Inner(UnfoldedEP, 6, {"steps": 8, "residual_weight": 100.0}),
    "gabp": Inner(
        UnfoldedGaBP,
        10,
        {"damping": 0.7, "strong_edges": 8, "split_damping": True, "residual_adaptive": True},
    ),
}


def decoder_iterations(feedback: int | str | Sequence[int], rounds: int) -> list[int]:
    """After each round but the last. Those of "auto" follow from a link, by `fitted_iterations`."""
    if isinstance(feedback, str):
        choose("feedback", feedback, (AUTO,))
        require(rounds > 2, f"feedback: {AUTO} needs at least 3 rounds.")
        return [0] * (rounds - 1)
    counts: list[Any] = (
        list(feedback) if isinstance(feedback, Sequence) else [feedback] * (rounds - 1)
    )
    require(
        len(counts) == rounds - 1 and (rounds > 1 or not feedback),
        f"feedback is {feedback} for {rounds} rounds. Give one value, or one for each round but "
        "the last.",
    )
    for count in counts:
        require_integer("feedback", count, 0, 1000)
    return counts


def fitted_iterations(code: Code | None, rounds: int) -> list[int]:
    """Three quarters of the link's, spread evenly. The first round's LLRs would not repay any."""
    total = min(3 * code.iterations // 4, _MOST_ITERATIONS * (rounds - 2)) if code else 0
    ends = [-(-total * index // (rounds - 2)) for index in range(rounds - 1)]
    return [0] + [end - start for start, end in pairwise(ends)]


def depths(layers: int | Sequence[int], rounds: int) -> list[int]:
    if isinstance(layers, Sequence):
        return list(layers)
    require_integer("layers", layers)
    # The early rounds' channel is too rough to repay depth.
    return [max(round(layers * (i + 1) / (rounds + 2)), 1) for i in range(rounds - 1)] + [layers]
