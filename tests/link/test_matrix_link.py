import numpy as np
import torch
from helpers import assert_near

import afbm_torch as at


def test_a_matrix_link_has_the_stated_statistics():
    link = at.MatrixLink(6, 4, "16qam", correlation=0.5)
    frames = link.frames(range(4000))
    H, steps = frames.H.dense(), np.abs(np.subtract.outer(range(6), range(6)))
    assert_near((H.mH @ H).mean(0), 0.5 ** steps[:4, :4], 0.04)
    assert_near((H @ H.mH).mean(0), 0.5**steps * 4 / 6, 0.04)
    assert_near(frames.signal, (H @ link.constellation.map(frames.bits)[..., None])[..., 0], 1e-6)
    assert torch.equal(link.frames([7]).H.dense()[0], H[7])


def test_a_matrix_link_in_the_commands(afbm):
    link = ["--waveform", "matrix", "--link.waveform.rows", 12, "--link.waveform.columns", 8]
    afbm("train", *link, "--steps", 2, "--frames", 8, "--baselines", "mf_bound", "--out", "run")
    assert at.load_link("run").frames([0]).H.shape == (1, 12, 8)
    assert "no channel" in afbm("evaluate", *link, "--paths", 4, fails=True)
    assert "no waveform" in afbm("waveform", *link, fails=True)
