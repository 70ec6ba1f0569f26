"""One place chooses a kernel, and two files outside its folder ask it."""

import re
from types import SimpleNamespace

import pytest
import torch
from helpers import ROOT

from afbm_torch.kernels.choice import back_end
from afbm_torch.operations import open_count


def test_two_files_know_of_kernels_and_only_through_the_choice():
    package, found = ROOT / "afbm_torch", {}
    for path in (path for path in package.rglob("*.py") if "kernels" not in path.parts[-3:]):
        text = path.read_text("utf-8")
        if re.search(r"afbm_torch(\.| import )kernels|link_kernels|on_kernels", text):
            found[path.relative_to(package).as_posix()] = re.findall(r"\.kernels\.([\w.]+)", text)
    assert found == {"link/fast.py": ["choice"], "detectors/gabp/fused.py": ["choice"]}


@pytest.mark.parametrize(
    ("change", "abilities", "has_kernels"),
    [
        ({}, {}, True),
        ({"device": torch.device("cuda")}, {}, False),
        ({"dtype": torch.complex128}, {}, False),
        ({"requires_grad": True}, {}, False),
        ({"requires_grad": True}, {"has_gradient": True}, True),
    ],
)
def test_the_choice(change, abilities, has_kernels):
    plain = {"device": torch.device("cpu"), "dtype": torch.complex64, "requires_grad": False}
    matrices = SimpleNamespace(**plain | change)
    assert bool(back_end(matrices, **abilities)) == has_kernels
    with open_count():
        assert back_end(matrices, **abilities) is None
        assert bool(back_end(matrices, states_its_cost=True, **abilities)) == has_kernels
