"""The 5G LDPC code of 3GPP TS 38.212 over one frame. Its encoder and decoder are Sionna's."""

import math
from functools import cache, lru_cache
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from afbm_torch.errors import InputError, require, require_integer, require_number
from afbm_torch.tensors import never_compiled

ITERATIONS, _MOST_ITERATIONS = 20, 10_000
_LOWEST_RATE, HIGHEST_RATE = 1 / 5, 948 / 1024
_FEWEST_BITS, _MOST_BITS, _MOST_BITS_AT_LOW_RATES = 12, 8448, 3840
_CLIP = 20.0
_CHECK_EVERY = 4


class Feedback(NamedTuple):
    """What the decoder hands back to a detector."""

    extrinsic: Tensor
    """[B, m, bits per symbol]: what the other bits say of each bit."""
    messages: Tensor
    """The decoder's state, from which it can go on."""
    parity_ok: Tensor
    """[B]: whether all parity checks hold."""


class Decoded(NamedTuple):
    llr: Tensor
    """[B, k]: of the information bits."""
    parity_ok: Tensor
    """[B]: whether all parity checks hold. Where they do not, some bits are probably wrong."""


class Code:
    """One codeword of n = m·(bits per symbol) bits, which carries k = round(rate·n).

    The standard's bit interleaver gives the information bits the safest places in the symbols. Then
    the frame's symbol i is the codeword's symbol a·i mod m, with a the first number from m/φ on
    that shares no factor with m, and φ the golden ratio. So a fade hits bits that lie far apart.

    A link with a `code_rate` has one as `.code`. If it has several antennas, each user has a
    codeword over its streams, and `user_axis` is (users,). Every [B, k] is then [B, users, k].
    """

    def __init__(
        self,
        symbols: int,
        bits_per_symbol: int,
        rate: float,
        iterations: int,
        user_axis: tuple[int, ...] = (),
    ) -> None:
        self.user_axis = user_axis
        require_number("code_rate", rate, _LOWEST_RATE, HIGHEST_RATE)
        require_integer("decoder_iterations", iterations, 1, _MOST_ITERATIONS)
        self.rate, self.iterations, self._shape = rate, iterations, (symbols, bits_per_symbol)
        self.length = n = symbols * bits_per_symbol
        lowest, highest = math.ceil(n / 5), math.floor(HIGHEST_RATE * n)
        self.information_bits = k = min(max(round(rate * n), lowest), highest)
        most = _MOST_BITS if 3 * k >= n else _MOST_BITS_AT_LOW_RATES
        require(
            _FEWEST_BITS <= k <= most,
            f"At this rate a 5G codeword carries {_FEWEST_BITS} to {most:,} bits, and the frame "
            f"would carry {k:,}. Change the number of symbols, or code_rate.",
        )
        require_decoder()
        stride = math.ceil(symbols * (math.sqrt(5) - 1) / 2)
        while math.gcd(stride, symbols) > 1:
            stride += 1
        self._order = torch.arange(symbols) * stride % symbols

    def encode(self, information: Tensor) -> Tensor:
        """[B, k] to the bits of the frames' symbols, [B, m, bits per symbol]."""
        information, shape = torch.as_tensor(information), (*self.user_axis, self.information_bits)
        require(
            information.shape[1:] == shape,
            "This link is coded, so bits must be its information bits, "
            f"[B, {', '.join(map(str, shape))}], not {list(information.shape)}.",
        )
        require(((information == 0) | (information == 1)).all(), "bits must hold only 0 and 1.")
        word = self._parts(information.device).encoder(information.flatten(0, -2).float())
        return self._interleaved(word).to(torch.uint8)

    def decode(self, llr: Tensor, spent: int = 0, earlier: Feedback | None = None) -> Tensor:
        """A detector's LLRs [B, m, bits per symbol] to those of the information bits, [B, k].

        It is flooding belief propagation, for the link's `decoder_iterations` less those that a
        receiver has `spent` on feedback. It goes on from that `earlier` feedback, if it is given.
        A frame stops early once all parity checks hold.
        """
        return self.decode_and_check(llr, spent, earlier).llr

    @never_compiled
    @torch.no_grad()
    def decode_and_check(
        self, llr: Tensor, spent: int = 0, earlier: Feedback | None = None
    ) -> Decoded:
        """`decode`, and whether each frame has ended on a codeword."""
        iterations, llr = self.left_after(spent), torch.as_tensor(llr)
        parts, word = self._parts(llr.device), self._deinterleaved(llr)
        found = word.new_empty(len(word), self.information_bits)
        open_frames, messages = torch.arange(len(word), device=word.device), _messages(earlier, llr)
        for done in range(0, iterations, _CHECK_EVERY):
            count = min(_CHECK_EVERY, iterations - done)
            own, messages = parts.decoder(word[open_frames], num_iter=count, msg_v2c=messages)
            found[open_frames], fails = own, parts.checks.failing()
            open_frames, messages = open_frames[fails], messages[fails]
            if not len(open_frames):
                break
        # LLRs that are all 0 would pass as the codeword of zeros.
        parity_ok = word.flatten(1).any(1).index_fill(0, open_frames, False)
        by_frame = (len(llr), *self.user_axis)
        return Decoded(found.to(llr.dtype).unflatten(0, by_frame), parity_ok.reshape(by_frame))

    @never_compiled
    def feedback(self, llr: Tensor, iterations: int, earlier: Feedback | None = None) -> Feedback:
        """Decode for a few `iterations`, going on from `earlier`. Gradients pass through.

        Returns:
            The decoder's state. Its `extrinsic` [B, m, bits per symbol] is a detector's
            `prior_llr`.
        """
        require_integer("iterations", iterations, 1, _MOST_ITERATIONS)
        llr = torch.as_tensor(llr)
        parts, word = self._parts(llr.device), self._deinterleaved(llr)
        posterior, state = parts.soft(word, num_iter=iterations, msg_v2c=_messages(earlier, llr))
        parity_ok = (~parts.checks.failing()).reshape(len(llr), *self.user_axis)
        return Feedback(self._interleaved(posterior - word).to(llr.dtype), state, parity_ok)

    def left_after(self, spent: int) -> int:
        require_integer("spent", spent, 0)
        require(
            spent < self.iterations,
            f"The receiver's feedback takes {spent} of the link's {self.iterations} decoder "
            "iterations, and leaves none for the end. Raise link.decoder_iterations.",
        )
        return self.iterations - spent

    def _interleaved(self, word: Tensor) -> Tensor:
        symbols = word.unflatten(1, self._shape)[:, self._order.to(word.device)]
        return symbols.reshape(-1, *self._frame_shape)

    @property
    def _frame_shape(self) -> tuple[int, int]:
        symbols, bits_per_symbol = self._shape
        return math.prod(self.user_axis) * symbols, bits_per_symbol

    def _deinterleaved(self, llr: Tensor) -> Tensor:
        require(
            llr.shape[1:] == (shape := self._frame_shape) and len(llr) and llr.is_floating_point(),
            f"llr must be real and [B, {shape[0]}, {shape[1]}] for this code, not "
            f"{list(llr.shape)}.",
        )
        require(not llr.isnan().any(), "llr holds NaN. Give 0 for a bit that is not known.")
        words = llr.reshape(-1, *self._shape)[:, self._order.argsort().to(llr.device)]
        return words.flatten(1).clamp(-_CLIP, _CLIP).float()

    def _parts(self, device: torch.device) -> "_Parts":
        return _parts(self.information_bits, self.length, self._shape[1], str(device))


def _messages(earlier: Feedback | None, llr: Tensor) -> Tensor | None:
    require(
        earlier is None or (isinstance(earlier, Feedback) and len(earlier.extrinsic) == len(llr)),
        f"earlier must be what `feedback` returned for the same {len(llr)} frames, or None.",
    )
    return earlier.messages if earlier else None


class _Checks:
    """Watches a decoder's beliefs of all bits, punctured ones too."""

    edges: Tensor
    """[2, edges]: the check and the bit of each."""

    def __call__(self, messages: Tensor, iteration: int, beliefs: Tensor) -> Tensor:
        self._beliefs = beliefs.detach()
        return messages

    def failing(self) -> Tensor:
        """[B]: whether a frame's decisions fail a check, or a bit is still undecided."""
        (checks, bits), ones = self.edges, (self._beliefs < 0).int()
        sums = torch.zeros_like(ones).index_add(1, checks, ones[:, bits])
        return (sums % 2).any(1) | (self._beliefs == 0).any(1)


class _Parts(NamedTuple):
    encoder: Any
    decoder: Any
    checks: _Checks
    soft: Any


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _parts(k: int, n: int, bits_per_symbol: int, device: str) -> _Parts:
    ldpc, where = require_decoder(), {"precision": "single", "device": device}
    # For k from 3,825 to 3,840, Sionna would pick the graph that has no rate below 1/3.
    graph = "bg2" if 3 * k < n else None
    encoder, checks = ldpc.LDPC5GEncoder(k, n, bits_per_symbol, bg=graph, **where), _Checks()
    options = {"hard_out": False, "return_state": True, "cn_update": "boxplus", **where}
    options["v2c_callbacks"] = [checks]
    decoder = ldpc.LDPC5GDecoder(encoder, **options)
    checks.edges = torch.tensor(np.array(decoder.pcm.nonzero()), device=device).long()
    # Its posteriors must not be clipped where its input is, or their difference would be 0.
    soft = ldpc.LDPC5GDecoder(encoder, return_infobits=False, llr_max=2 * _CLIP, **options)
    return _Parts(encoder, decoder, checks, soft)


@cache
def require_decoder() -> Any:
    """Sionna's module for the LDPC code."""
    try:
        # Importing it reseeds torch's generators.
        with torch.random.fork_rng(range(torch.cuda.device_count())):
            return import_module("sionna.phy.fec.ldpc")
    except ImportError as error:
        raise InputError(
            f"A coded link needs Sionna ({error}). Install the extra `coding`: in a clone, pip "
            'install ".[coding]"; elsewhere, pip install "sionna-no-rt>=2.2".'
        ) from error
