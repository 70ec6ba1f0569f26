"""How many users and antennas a link has, and the axes that follow from that.

A *stream* is what one transmit antenna sends, and a *pair* joins a stream and a receive antenna.
Code that is written for a single link runs on a batch of pairs, in the order [B, users, tx, rx].
So a first axis runs over frames, streams, receive antennas or pairs, and `Antennas` has every
conversion between them. In its shapes, B counts frames.
"""

from dataclasses import dataclass

from torch import Tensor

from afbm_torch.copies import copied_by_kernel
from afbm_torch.errors import require_integer

MAX_USERS = MAX_ANTENNAS = 64


@dataclass(frozen=True)
class Antennas:
    """A link has one as `.antennas`. With one antenna at each end, its methods change nothing."""

    users: int = 1
    tx: int = 1
    """The antennas of each user."""
    rx: int = 1

    def __post_init__(self) -> None:
        require_integer("users", self.users, 1, MAX_USERS)
        require_integer("tx_antennas", self.tx, 1, MAX_ANTENNAS)
        require_integer("rx_antennas", self.rx, 1, MAX_ANTENNAS)

    @property
    def streams(self) -> int:
        return self.users * self.tx

    @property
    def pairs(self) -> int:
        return self.streams * self.rx

    @property
    def pairs_per_user(self) -> int:
        return self.tx * self.rx

    @property
    def is_single(self) -> bool:
        return self.pairs == 1

    def axis(self, length: int) -> tuple[int, ...]:
        """An axis of users, streams or antennas, which a single link does without."""
        return () if self.is_single else (length,)

    def arguments(self) -> dict[str, int]:
        """Those of a `Link`."""
        return {"users": self.users, "tx_antennas": self.tx, "rx_antennas": self.rx}

    def describe(self) -> str:
        users = f"{self.users} user{'s' * (self.users > 1)}"
        own, receiving = (f"antenna{'s' * (count > 1)}" for count in (self.tx, self.rx))
        return f"{users} with {self.tx} {own}, {self.rx} receive {receiving}"

    def from_streams(self, values: Tensor) -> Tensor:
        """[B·streams, ...] to [B·pairs, ...]: each pair gets its stream's."""
        return values if self.rx == 1 else values.repeat_interleave(self.rx, 0)

    def from_receivers(self, values: Tensor) -> Tensor:
        """[B·rx, ...] to [B·pairs, ...]: each pair gets its receive antenna's."""
        if self.streams == 1:
            return values
        return values.unflatten(0, (-1, self.rx)).repeat_interleave(self.streams, 0).flatten(0, 1)

    def sum_by_stream(self, by_pair: Tensor) -> Tensor:
        """[B·pairs, ...] to [B·streams, ...]."""
        return by_pair if self.rx == 1 else by_pair.unflatten(0, (-1, self.rx)).sum(1)

    def sum_by_receiver(self, by_pair: Tensor) -> Tensor:
        """[B·pairs, ...] to [B·rx, ...]."""
        if self.streams == 1:
            return by_pair
        return by_pair.unflatten(0, (-1, self.streams, self.rx)).sum(1).flatten(0, 1)

    def of_streams(self, by_pair: Tensor) -> Tensor:
        """The inverse of `from_streams`."""
        return by_pair[:: self.rx]

    def of_receivers(self, by_pair: Tensor) -> Tensor:
        """The inverse of `from_receivers`."""
        return by_pair.unflatten(0, (-1, self.streams, self.rx))[:, 0].flatten(0, 1)

    def of_frames(self, by_pair: Tensor) -> Tensor:
        """[B·pairs, ...] to [B, ...], for values that a frame's pairs share."""
        return by_pair[:: self.pairs]

    def streams_joined(self, by_stream: Tensor) -> Tensor:
        """[B·streams, m] to [B, streams·m]."""
        return joined(by_stream, self.streams)

    def streams_apart(self, by_frame: Tensor) -> Tensor:
        """[B, streams·m, ...] to [B·streams, m, ...]."""
        return by_frame.unflatten(1, (self.streams, -1)).flatten(0, 1)

    def receivers_joined(self, by_pair: Tensor) -> Tensor:
        """[B·pairs, n] to [B, rx·n], for values that a receive antenna's pairs share."""
        return joined(self.of_receivers(by_pair), self.rx)

    def users_apart(self, values: Tensor, per_frame: int) -> Tensor:
        """[B·per_frame], by pair or by stream, to [B, users, each user's]; or [B, 1] if single."""
        return values.reshape(-1, *self.axis(self.users), per_frame // self.users)

    # These keep the shape [B·pairs, ...]: each pair gets the result of its own group.

    def receiver_sum(self, by_pair: Tensor) -> Tensor:
        return self.from_receivers(self.sum_by_receiver(by_pair))

    def user_sum(self, by_pair: Tensor) -> Tensor:
        return _pooled(by_pair, self.pairs_per_user, 1)

    def user_mean(self, by_pair: Tensor) -> Tensor:
        return _pooled(by_pair, self.pairs_per_user, self.pairs_per_user)

    def stream_mean(self, by_pair: Tensor) -> Tensor:
        return _pooled(by_pair, self.rx, self.rx)

    def frame_mean(self, by_pair: Tensor) -> Tensor:
        return _pooled(by_pair, self.pairs, self.pairs)


def _pooled(values: Tensor, count: int, divisor: int) -> Tensor:
    if count == 1:
        return values
    return (values.unflatten(0, (-1, count)).sum(1) / divisor).repeat_interleave(count, 0)


def apart(vectors: Tensor, count: int) -> Tensor:
    """[B, ..., count·length] to [B·count, ..., length]."""
    return vectors.unflatten(-1, (count, -1)).movedim(-2, 1).flatten(0, 1)


def joined(vectors: Tensor, count: int) -> Tensor:
    """The inverse of `apart`."""
    return vectors.unflatten(0, (-1, count)).movedim(1, -2).flatten(-2)


copied_by_kernel(__name__, digest="89904739")
