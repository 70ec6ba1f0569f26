"""One of the kernels in `stages.py` as a function of tensors, with its gradient."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from afbm_torch.kernels.cpu.runtime import for_each_run

Outputs = tuple[Tensor, ...]


class Stage(NamedTuple):
    """Every tensor has the frames first. The outputs have the types of the first two inputs."""

    forward: Callable[..., None]
    adjoint: Callable[..., None]
    constants: tuple[Any, ...]
    shape: Sequence[int]
    """Of each output."""
    in_torch: Callable[..., Outputs]
    """The same function of the inputs, for a second derivative."""

    def __call__(self, *inputs: Tensor) -> Outputs:
        outputs: Outputs = _Function.apply(self, *inputs)
        return outputs


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, stage: Stage, *inputs: Tensor) -> Outputs:
        context.stage = stage
        context.save_for_backward(*inputs)
        outputs = tuple(like.new_empty(stage.shape) for like in inputs[:2])
        _run(stage.forward, stage.constants, inputs, outputs)
        return outputs

    @staticmethod
    def backward(context: Any, *d_outputs: Tensor) -> tuple[Tensor | None, ...]:
        stage, inputs = context.stage, context.saved_tensors
        if torch.is_grad_enabled():
            return None, *torch.func.vjp(lambda *x: tuple(stage.in_torch(*x)), *inputs)[1](
                d_outputs
            )
        d_inputs = [one.new_empty(one.shape) for one in inputs]
        _run(stage.adjoint, stage.constants, inputs, d_outputs, d_inputs)
        return None, *d_inputs


def _run(kernel: Callable[..., None], *groups: Sequence[Any]) -> None:
    frames = len(groups[-1][0])
    plain = [[_plain(value) for value in group] for group in groups]

    def work(own: slice, _: object) -> None:
        kernel(*(tuple(x if isinstance(x, tuple) else x[own] for x in group) for group in plain))

    for_each_run(frames, work)


def _plain(value: Any) -> Any:
    return value.contiguous().numpy(force=True) if isinstance(value, Tensor) else value
