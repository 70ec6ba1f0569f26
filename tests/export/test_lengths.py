"""A graph is right at every size that it accepts, or it is not written."""

import math

import pytest
import torch
from helpers import assert_near, onnx_llrs, random_problem

import afbm_torch as at

pytestmark = pytest.mark.parametrize("suffix", ["onnx", "pt2"])


class Scaled(at.Detector):
    """A matched filter, times a function of the columns' energies [B, m]."""

    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def beliefs(self, problem):
        energy = self.kept = problem.H.column_energy
        first_row = problem.H.dense()[:, 0].conj() * problem.y[:, :1]
        return [at.Belief(first_row * self.factor(energy), energy)]


BRANCHES = {
    "m <= 600": lambda x: -1 if x.shape[-1] > 600 else 1,
    "!= 7": lambda x: -1 if x.shape[1] // 100 == 7 else 1,
    "B*m <= 1000000000": lambda x: -1 if x.numel() > 10**9 else 1,
    "m == 277": lambda x: math.log(x.shape[1]),
}


@pytest.mark.parametrize("condition", BRANCHES)
def test_a_branch_on_a_length_is_refused_with_its_line(condition, suffix, tmp_path):
    with pytest.raises(at.InputError, match=r"line \d+ of test_lengths\.py.*torch\.where") as error:
        at.export_detector(Scaled(BRANCHES[condition]), tmp_path / f"d.{suffix}")
    assert condition in str(error.value)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factor", "size"),
    [
        (lambda x: len(x.split(700, 1)), "m = 701"),
        (lambda x: -1 if x.shape[1] == 1 else 1, "m = 1|m != 1"),
    ],
    ids=["parts", "one"],
)
def test_what_torch_assumes_of_a_length_is_tried(factor, size, suffix, tmp_path):
    with pytest.raises(at.InputError, match=size):
        at.export_detector(Scaled(factor), tmp_path / f"d.{suffix}")


def by_length(x):
    """The remedy that the refusal names, and a limit that the stage really has: m > 3."""
    m = x.real.new_full((), x.shape[-1])
    return torch.where(m > 600, -1, 1) * m.sqrt() * x[:, 3, None]


def test_a_length_as_a_tensor_is_right_on_both_sides(suffix, tmp_path):
    detector, path = Scaled(by_length), tmp_path / f"d.{suffix}"
    at.export_detector(detector, path)
    assert type(detector.kept) is torch.Tensor
    for symbols in (4, 600, 601, 1024):
        y, H, _ = random_problem(2, 3, symbols)
        inputs = y, H, torch.ones(2)
        if suffix == "onnx":
            llr = onnx_llrs(path, *inputs)
        else:
            llr = torch.export.load(path).module()(*inputs)
        assert_near(llr, detector(*inputs), 1e-4)
