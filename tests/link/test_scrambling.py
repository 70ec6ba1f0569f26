import pytest
import torch

import afbm_torch as at


def test_each_user_has_the_sequence_of_a_5g_uplink():
    scrambling = pytest.importorskip("sionna.phy.fec.scrambling")
    link = at.Link(at.AFDM(128), modulation="16qam", users=2, tx_antennas=2, rx_antennas=4)
    theirs = scrambling.TB5GScrambler(n_rnti=[1, 2], n_id=[0, 0], device="cpu")
    expected = theirs(torch.zeros(1, 2, 1024)).reshape(512, 4)
    assert torch.equal(at.scrambling_sequence(link).float(), expected)


def test_on_a_coded_link_it_scrambles_the_information_and_keeps_a_codeword():
    link = at.Link(at.AFDM(256), users=2, rx_antennas=2, code_rate=0.5)
    frames, sequence = link.frames(range(2)), at.scrambling_sequence(link)
    uncoded = at.scrambling_sequence(at.Link(at.AFDM(128), users=2, rx_antennas=2)).reshape(2, -1)
    assert torch.equal(frames.bits ^ sequence, link.code.encode(frames.information ^ uncoded))
    assert 0.4 < sequence.float().mean() < 0.6
