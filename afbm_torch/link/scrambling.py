"""The scrambler that makes a user's bits look random."""

import torch
from torch import Tensor

from afbm_torch.errors import require
from afbm_torch.link.gold import gold_bits
from afbm_torch.link.link import Link


def scrambling_sequence(link: Link) -> Tensor:
    """The bits that `afbm transmit --bits` adds to those of every frame, modulo 2.

    Waveforms and receivers count on bits that look random, which text or runs of zeros do not.
    To undo it, add the sequence again, or change the signs of the LLRs where it is 1.

    User u, counted from 0, has the Gold sequence of 3GPP TS 38.211 §5.2.1 with
    c_init = (u + 1)·2¹⁵. On a coded link that scrambles the information bits, and the result here
    is its codeword. So a scrambled frame is a codeword too, and a receiver can decode it as it is.

    Args:
        link: Gives the size of a frame, the users and any code.

    Returns:
        Zeros and ones, [m, bits per symbol]. With several antennas they are [streams·m, bits per
        symbol].

    Examples:
        >>> link = at.load_link("general-joint")
        >>> sequence, bits = at.scrambling_sequence(link), torch.zeros(1, 512, 2, dtype=torch.uint8)
        >>> r, noise_var = link.frames(range(1), bits=bits ^ sequence).receive(snr_db=25)
        >>> llr = at.load_receiver("general-joint")(r, noise_var).llr
        >>> int((llr.where(sequence == 0, -llr) > 0).sum())
        0
    """
    require(isinstance(link, Link), "link must be an at.Link.")
    users, code = link.antennas.users, link.code
    by_user = [gold_bits(link.information_bits // users, (u + 1) * 2**15) for u in range(users)]
    bits = torch.stack(by_user).to(link.waveform.device)
    if code:
        bits = code.encode(bits.reshape(1, *code.user_axis, -1))
    return bits.reshape(link.transmitter.symbols, link.constellation.bits)
