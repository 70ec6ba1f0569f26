import numpy as np
import pytest
import torch
from helpers import scene_link

import afbm_torch as at
from afbm_torch.channels.resolution import Cell, resolution_cell
from afbm_torch.sensing.cfar import cfar_peaks
from afbm_torch.sensing.grid import grid_targets
from afbm_torch.sensing.look import Look
from afbm_torch.sensing.matching import match
from afbm_torch.sensing.spans import nominal_spans

LINK = scene_link(0.6, 0.4, spacing_m=120)
CELL = resolution_cell(LINK.waveform)


def look_at(link, count, snr_db):
    frames = link.frames(range(count))
    r, noise_var = frames.receive(snr_db)
    return Look(link, r, link.transmit(frames.bits), noise_var), frames.paths


def test_cfar_places_a_lone_target_between_the_points_and_blanks_its_sidelobes():
    look, true = look_at(scene_link(1), 32, 30)
    errors = match(cfar_peaks(look, CELL, 0.01, 8), true, CELL)
    assert np.abs(errors.delay_errors).max() < 0.02 and not errors.false_targets.any()


def test_cfar_keeps_its_false_alarm_rate_in_noise():
    sent = LINK.transmit(LINK.frames(range(1)).bits)
    generator = torch.Generator().manual_seed(0)
    noise = 7 * torch.randn(1000, sent.shape[1], dtype=sent.dtype, generator=generator)
    assert 50 < cfar_peaks(Look(LINK, noise, sent), CELL, 0.1, 8).gains.count_nonzero() < 130


@pytest.mark.parametrize("points", [2, 4])
def test_the_grid_errs_only_by_its_spacing(points):
    look, true = look_at(LINK, 32, 20)
    errors = match(grid_targets(look, nominal_spans(LINK), CELL, points, 2), true, CELL)
    assert np.std(errors.delay_errors) == pytest.approx(1 / points / 12**0.5, rel=0.25)


def paths(*delays):
    values = torch.tensor([delays])
    return at.Paths((values != 0) + 0j, values, 0 * values)


@pytest.mark.parametrize(
    ("found", "errors", "false"),
    [
        (paths(1.2, 0.0), [0.2, np.nan], 0),
        (paths(1.3, 0.6), [-0.4, -0.2], 0),
        (paths(1.0, 2.1), [0, np.nan], 1),
        (paths(1.1, 1.0, 1.5), [0, 0], 1),
    ],
    ids=["one estimate serves one target", "most targets", "beyond the gate", "a double"],
)
def test_matching(found, errors, false):
    own = match(found, paths(1.0, 1.5), Cell(1, 1))
    np.testing.assert_allclose(own.delay_errors[0], errors, atol=1e-6)
    assert own.false_targets.tolist() == [false]
