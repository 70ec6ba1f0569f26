"""What a frame costs a detector: its time, and its real operations, counted as torch runs them."""

import inspect
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from tqdm import tqdm

from afbm_torch.detectors.calling import evaluating
from afbm_torch.evaluation.case import Case
from afbm_torch.evaluation.operation_costs import COSTS
from afbm_torch.link.link import Link
from afbm_torch.operations import Count, open_count
from afbm_torch.receivers.base import Receiver
from afbm_torch.receivers.known_channel import as_receiver, unwrapped
from afbm_torch.settings.components import DETECTORS
from afbm_torch.storage.record import Point
from afbm_torch.tensors import seeded

_FRAMES = 2
_UNLIKE_FRAMES = 8  # Where each frame takes its own number of rounds.
_LEAVING = ("numpy", "__array__", "tolist", "data_ptr", "__dlpack__", "untyped_storage")
_SCALARS = ("item", "__float__", "__complex__")
# More single numbers than a stopping rule would read mean arithmetic in Python.
_MOST_SCALARS = 100


class Cost(NamedTuple):
    """The columns of summary.csv. None is unknown."""

    ms_per_frame: float | None = None
    flops: int | None = None
    parameters: int | None = None


class UncountedWarning(UserWarning):
    """A detector's operations could not be counted."""


class _Operators(TorchDispatchMode):
    def __init__(self, count: Count) -> None:
        super().__init__()
        self._count = count

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # That would load the compiler, which takes seconds.

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        results = operator(*args, **kwargs or {})
        first = results[0] if isinstance(results, tuple | list) and results else results
        if not isinstance(first, Tensor):
            return results
        name = operator.overloadpacket.__name__.removesuffix("_")
        is_integer = not (first.is_floating_point() or first.is_complex())
        # Our integers are indices. A user's may be a quantised detector's arithmetic.
        if name in COSTS and not (is_integer and _called_by_us()):
            self._count.operations += COSTS[name](args, first)
        elif not is_integer:
            self._count.obstacle = f"the cost of torch's {name} is not known"
        return results


class _Exits(TorchFunctionMode):
    """Notices a user's code that takes values out of torch, where its work cannot be seen."""

    def __init__(self, count: Count) -> None:
        super().__init__()
        self._count, self._scalars = count, 0

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        if name in _LEAVING + _SCALARS and not _called_by_us():
            self._scalars += 1
            if name in _LEAVING or self._scalars > _MOST_SCALARS:
                self._count.obstacle = f"it takes values out of torch with {name}"
        return function(*args, **kwargs or {})


def _called_by_us() -> bool:
    frame = inspect.currentframe()
    while frame:
        module = frame.f_globals.get("__name__", "")
        if module != __name__ and module.partition(".")[0] != "torch":
            return bool(module.startswith("afbm_torch."))
        frame = frame.f_back
    return False


@contextmanager
def counting() -> Iterator[Count]:
    with torch.no_grad(), open_count() as count, _Exits(count), _Operators(count):
        yield count


@torch.no_grad()
def costs(case: Case, points: list[Point], seed: int, quiet: bool, batch: int) -> dict[str, Cost]:
    """Each detector's, at the middle SNR. Its time is the best of two batches, nothing reused."""
    middle, size = len(points) // 2, min(batch, case.settings.frames)
    snr_db, frames, found = case.settings.snr_db[middle], case.frames(range(size), seed=seed), {}
    receivers = case.receivers_at(points[middle]).items()
    for name, receiver in tqdm(receivers, "Timing", unit="detector", disable=quiet, leave=False):
        runs = []
        for _ in range(2):
            H = case.link.for_data(case.link.effective_channel(frames[name].paths))
            fresh = replace(frames[name], H=H)
            start = time.perf_counter()
            case.run(receiver, fresh, snr_db)[-1].llr.cpu()
            runs.append(time.perf_counter() - start)
        with _on_the_cpu(case.link, receiver):
            operations = operations_per_frame(case, name, receiver, snr_db, seed)
        found[name] = Cost(1e3 * min(runs) / size, operations, parameter_count(unwrapped(receiver)))
    return found


@contextmanager
def _on_the_cpu(link: Link, receiver: Receiver) -> Iterator[None]:
    """Our detectors' counts are those of the CPU's code. A GPU's also multiplies a band's zeros."""
    device, is_ours = link.waveform.device, type(unwrapped(receiver)) in DETECTORS.values()
    parts = nn.ModuleList([link, receiver] if is_ours and device.type != "cpu" else [])
    parts.to("cpu")
    try:
        yield
    finally:
        parts.to(device)


def operations_per_frame(
    case: Case, name: str, receiver: Receiver, snr_db: float, seed: int
) -> int | None:
    """From the paths, or for a receiver the samples, to the LLRs; None if that cannot be seen.

    It is what the first test frames add when they are run twice in one batch. So work that all
    frames of a link share is left out.
    """
    most = _UNLIKE_FRAMES if receiver.stops_early else _FRAMES
    indices = list(range(min(most, max((case.settings.batch_size or 2 * most) // 2, 1))))
    own = as_receiver(unwrapped(receiver))  # Compiled code would hide its operations.
    once, twice = (_work(case, name, own, indices * n, snr_db, seed) for n in (1, 2))
    counts = []
    with evaluating([own]), seeded(0), torch.no_grad():
        with open_count():
            once()  # What only a first call computes would spoil the difference.
        for work in (once, twice):
            with counting() as count:
                work()
            counts.append(count)
    obstacle = counts[1].obstacle or counts[0].obstacle
    if obstacle:
        message = f"{name} has no flops in summary.csv: {obstacle}."
        warnings.warn(message, UncountedWarning, stacklevel=2)
        return None
    return max(round((counts[1].operations - counts[0].operations) / len(indices)), 0) or None


def _work(
    case: Case, name: str, receiver: Receiver, indices: list[int], snr_db: float, seed: int
) -> Callable[[], object]:
    link, frames = case.link, case.frames(indices, seed=seed)[name]
    given = receiver.observation(link, frames, snr_db, case.settings.estimate_noise)

    def work() -> object:
        if given.H is None:
            return receiver.estimates_from(given)
        if frames.air:
            link.front_end(frames.air.samples)  # Which gave y.
        H = link.for_data(link.effective_channel(frames.paths))
        return receiver.estimates_from(given._replace(H=H))

    return work


def parameter_count(detector: object) -> int | None:
    """Its real weights. A function may hide any number."""
    if not isinstance(detector, nn.Module):
        return None
    return sum(weights.numel() * (1 + weights.is_complex()) for weights in detector.parameters())
