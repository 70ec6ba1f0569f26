"""Frames for Lightning, made on the fly."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from afbm_torch import processes
from afbm_torch.errors import require, require_integer, require_number
from afbm_torch.evaluation.sampling import AUTO, checked_sampling, is_sampled, is_validation_sampled
from afbm_torch.evaluation.settings import MAX_VALIDATION_FRAMES
from afbm_torch.link.ahead import Orders, Workers
from afbm_torch.link.draws import Order
from afbm_torch.link.frames import Frames, in_batches
from afbm_torch.link.front_end import require_snr_range
from afbm_torch.link.link import Link
from afbm_torch.settings.links import Links, labelled


class Part(NamedTuple):
    """The frames of a batch that share a link."""

    label: str
    link: Link
    indices: Sequence[int]
    frames: Frames
    snr_db: Tensor
    """[B]"""
    weight: Tensor
    """[B]: each frame's weight in the loss."""
    estimate_noise: bool = False
    """Whether a receiver is not told σ²."""


class Request(NamedTuple):
    """Which frames a `Part` will hold. That is known steps ahead, so workers can draw for it."""

    label: str
    link: Link
    order: Order
    estimate_noise: bool = False

    def frames(self) -> Frames:
        indices, seed, stream, sampling, _ = self.order
        return self.link.frames(indices, seed=seed, stream=stream, importance_sampling=sampling)


class Mixture(Protocol):
    """A `MixedIn`, or links that are drawn at random."""

    @property
    def links(self) -> list[Link]: ...

    def requests(self, indices: Sequence[int]) -> list[Request]: ...

    def parts(self, indices: Sequence[int]) -> list[Part]: ...


class MixedIn(NamedTuple):
    """Further links that a detector trains on so that it does not fail off its own."""

    data: "FrameData"
    frames: int
    """For each frame of the batch."""
    weight: float
    """Of their mean loss, where the batch's own has 1."""

    @property
    def links(self) -> list[Link]:
        return self.data.all_links

    def requests(self, indices: Sequence[int]) -> list[Request]:
        own = [index * self.frames + turn for index in indices for turn in range(self.frames)]
        return self.data.training_requests(own)

    def parts(self, indices: Sequence[int]) -> list[Part]:
        parts, share = (
            map(self.data.training_part, self.requests(indices)),
            self.weight / self.frames,
        )
        return [part._replace(weight=part.weight * share) for part in parts]


class Batch:
    """This process's share of a batch. Its frames are made when `parts` is first read.

    So they are on the right device, and pass through a learnable waveform as it is at that step.
    """

    def __init__(self, data: "FrameData", stream: str, indices: range) -> None:
        self._data, self._stream, self.indices = data, stream, indices
        self._own = indices[processes.rank() :: processes.count()]

    def to(self, device: torch.device, **_: Any) -> "Batch":
        for link in self._data.all_links:
            if link.waveform.device != device:
                link.to(device)
        return self

    def orders(self) -> Orders:
        data, own = self._data, self._own
        if self._stream == "train":
            others = data.mixed_in.requests(own) if data.mixed_in else []
            requests = data.training_requests(own) + others
        else:
            requests = list(data.validation_requests(own)) if own else []
        return [(request.link, request.order) for request in requests]

    @cached_property
    def parts(self) -> list[Part]:
        make = self._data.training_parts if self._stream == "train" else self._data.validation_parts
        # Under mixed precision, the link must not round its frames.
        with torch.autocast(self._data.all_links[0].waveform.device.type, enabled=False):
            return make(self._own) if self._own else []


class FrameData(LightningDataModule):
    """A LightningDataModule that makes training and validation frames on the fly.

    Batch k holds the training frames from k·batch_size on. So no frame comes twice, whatever the
    epochs, accumulation, processes or resuming. Test frames are never among them. On a GPU, worker
    processes draw the random numbers a few batches ahead.

    Args:
        link: One link, or a list or dict of links, which take turns.
        batch_size: The frames of a batch, over all processes.
        snr_db: One E_s/N_0 in dB, or (lowest, highest), from which each frame draws its own.
        seed: The seed of the training frames.
        snr_weight: A frame's loss is weighted by its linear SNR to this power.
        importance_sampling: Draw deep fades more often, and weight them back. "auto" does so on the
            links where that pays. Validation does so there even if this is False.
        frames_per_turn: The frames in a row that one link sends. A receiver trains faster on
            several.
        unknown_noise: The share of the turns in which a receiver must estimate σ² itself.
        batches_per_epoch: Lightning validates, and saves its checkpoints, after each epoch.
        validation_frames: The frames for each link. They are the same each time.
        validation_snr_db: Their SNR; by default the middle of `snr_db`.
        validation_seed: Their seed. It is apart from `seed`, so that runs can be compared.
        validation_batch_size: By default `batch_size`.

    Examples:
        >>> data = at.FrameData(at.Link(at.AFBM()), batch_size=4, snr_db=(6, 16))
        >>> [part.indices for part in next(iter(data.train_dataloader())).parts]
        [[0, 1, 2, 3]]
    """

    def __init__(
        self,
        link: Links,
        batch_size: int = 16,
        snr_db: float | Sequence[float] = (6.0, 16.0),
        seed: int = 0,
        *,
        snr_weight: float = 1.0,
        importance_sampling: bool | str = AUTO,
        frames_per_turn: int = 1,
        unknown_noise: float = 0.0,
        batches_per_epoch: int = 50,
        validation_frames: int = 128,
        validation_snr_db: float | None = None,
        validation_seed: int = 0,
        validation_batch_size: int | None = None,
    ) -> None:
        super().__init__()
        self.links, ends = labelled(link), np.ravel(snr_db).tolist()
        require_snr_range(ends)
        self.snr_db = ends[0], ends[-1]
        self.validation_snr_db = (
            sum(self.snr_db) / 2 if validation_snr_db is None else validation_snr_db
        )
        require_snr_range([self.validation_snr_db])
        self.batch_size, self.batches_per_epoch = batch_size, batches_per_epoch
        self.validation_batch_size = (
            batch_size if validation_batch_size is None else validation_batch_size
        )
        self.frames_per_turn, self.unknown_noise = frames_per_turn, unknown_noise
        require_number("unknown_noise", unknown_noise, 0, 1)
        for name in ("batch_size", "frames_per_turn", "batches_per_epoch", "validation_batch_size"):
            require_integer(name, getattr(self, name))
        require_integer("validation_frames", validation_frames, 1, MAX_VALIDATION_FRAMES)
        require_integer("seed", seed, 0)
        require_integer("validation_seed", validation_seed, 0)
        require_number("snr_weight", snr_weight, 0, 4)
        self.seed, self.validation_seed = seed, validation_seed
        self.snr_weight = snr_weight
        self.importance_sampling = checked_sampling(importance_sampling)
        self.validation_frames, self.batches_drawn = validation_frames, 0
        self.mixed_in: Mixture | None = None
        self.workers: Workers | None = None

    @property
    def all_links(self) -> list[Link]:
        """With any that are mixed in."""
        return [*self.links.values(), *(self.mixed_in.links if self.mixed_in else ())]

    def training_requests(self, indices: Sequence[int]) -> list[Request]:
        """One for each link that has a turn, and another if some of its turns hide the noise."""
        turns: dict[tuple[int, bool], list[int]] = {}
        for turn, own in groupby(indices, lambda index: index // self.frames_per_turn):
            key = turn % len(self.links), hides_noise(turn, self.unknown_noise)
            turns.setdefault(key, []).extend(own)
        requests, links = [], list(self.links.items())
        for (place, blind), indices in sorted(turns.items()):
            label, link = links[place]
            order = Order(indices, self.seed, "train", is_sampled(link, self.importance_sampling))
            requests.append(Request(label, link, order, blind))
        return requests

    def training_part(self, request: Request) -> Part:
        frames, (lowest, highest) = request.frames(), self.snr_db
        snr_db = lowest + (highest - lowest) * frames.uniform
        # Without this, the large losses at low SNRs would drown the rest.
        emphasis = 10 ** (self.snr_weight * (snr_db - (lowest + highest) / 2) / 10)
        label, link, order, blind = request
        return Part(label, link, order.indices, frames, snr_db, frames.weight * emphasis, blind)

    def training_parts(self, indices: Sequence[int]) -> list[Part]:
        parts = list(map(self.training_part, self.training_requests(indices)))
        return parts + (self.mixed_in.parts(indices) if self.mixed_in else [])

    def validation_requests(self, indices: Sequence[int]) -> Iterator[Request]:
        for label, link in self.links.items():
            sampled = is_validation_sampled(link, self.importance_sampling)
            yield Request(label, link, Order(indices, self.validation_seed, "validation", sampled))

    def validation_parts(self, indices: Sequence[int]) -> list[Part]:
        parts = []
        for request in self.validation_requests(indices):
            frames = request.frames()
            snr_db = torch.full_like(frames.uniform, self.validation_snr_db)
            parts.append(Part(request.label, request.link, indices, frames, snr_db, frames.weight))
        return parts

    def setup(self, stage: str) -> None:
        if stage == "fit":
            require(
                self.batch_size >= processes.count(),
                f"batch_size counts all processes, so it must be at least {processes.count()}.",
            )
            # A new fit starts at the first frame. A checkpoint is loaded after this.
            if self.trainer is None or self.trainer.global_step == 0:
                self.batches_drawn = 0
        if self.trainer:
            self.workers = Workers(self.all_links, self.trainer.strategy.root_device)

    def teardown(self, stage: str) -> None:
        if self.workers:
            self.workers.close()
        self.workers = None

    def on_exception(self, exception: BaseException) -> None:
        self.teardown("")

    def ahead(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        return self.workers.ahead(batches, Batch.orders) if self.workers else batches

    def train_dataloader(self) -> "_Epoch":
        return _Epoch(self)

    def val_dataloader(self) -> "_Batches":
        size = self.validation_batch_size * processes.count()
        return _Batches(self, in_batches(self.validation_frames, size))

    def state_dict(self) -> dict[str, Any]:
        return {"batches_drawn": self.batches_drawn}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.batches_drawn = state_dict["batches_drawn"]


def hides_noise(turn: int, share: float) -> bool:
    """Spread by the golden ratio, so that every link has its share."""
    return turn * (5**0.5 - 1) / 2 % 1 < share


class _Epoch:
    """It has a length, or Lightning would draw a batch ahead of a checkpoint's step."""

    def __init__(self, data: FrameData) -> None:
        self._data = data
        self.state_dict, self.load_state_dict = data.state_dict, data.load_state_dict

    def __len__(self) -> int:
        return self._data.batches_per_epoch

    def __iter__(self) -> Iterator[Batch]:
        data, size = self._data, self._data.batch_size
        numbers = range(data.batches_drawn, data.batches_drawn + len(self))
        batches = (Batch(data, "train", range(k * size, (k + 1) * size)) for k in numbers)
        for batch in data.ahead(batches):
            data.batches_drawn += 1  # Not when a worker starts on it, or a resume would skip it.
            yield batch


class _Batches:
    def __init__(self, data: FrameData, indices: list[range]) -> None:
        self._data, self._indices = data, indices

    def __len__(self) -> int:
        return len(self._indices)

    def __iter__(self) -> Iterator[Batch]:
        return self._data.ahead(Batch(self._data, "validation", one) for one in self._indices)
