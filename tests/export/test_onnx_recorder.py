import os

import pytest
import torch
from helpers import assert_near, onnx_llrs, random_problem
from torch import nn
from torch.nn import functional

import afbm_torch as at
from afbm_torch.export.onnx import writer
from afbm_torch.export.onnx.recorder import Input, recorded

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
CELL = nn.GRUCell(4, 3)
NETWORK = nn.Sequential(nn.LayerNorm(4), nn.GELU(), nn.Linear(4, 5), nn.SiLU(), nn.ReLU())


def positions(x):
    return torch.arange(x.shape[1], device=x.device)


FUNCTIONS = {
    "arithmetic": lambda x: (2 - x) / 3 + 1 / (x.square() + 1).rsqrt() - (-x).abs() ** 1.5,
    "curves": lambda x: x.exp().log10() + x.cos() * x.sin() + x.tanh() + x.sigmoid() + x.relu(),
    "limits": lambda x: x.clamp(-1, 0.5) + x.clamp(min=x[:, :1]) + x.minimum(x * x).maximum(-x),
    "choices": lambda x: x.where(x > 0, 1) + torch.where(x <= 0.5, 2, x) + (x == x[:, :1]).float(),
    "whole numbers": lambda x: x * ((positions(x) - 3) // 2 + (-positions(x)) % 3)[:, None],
    "a fraction against whole numbers": lambda x: x * (positions(x) < 1.5)[:, None],
    "reductions": lambda x: x.sum(-2, keepdim=True) + x.amax((1, 2))[:, None, None] + x.mean(),
    "a length as a number": lambda x: x / x.shape[1] + (2 * x.size(0) - 1),
    "indices": lambda x: x[:, -1, None, ::2] + x[..., 1:3] + x[0, :, None, 3],
    "a vector of positions": lambda x: x[:, positions(x) // 2][..., torch.tensor([3, 0])],
    "shapes": lambda x: x.flatten(0, 1).unflatten(1, (2, -1)).mT.reshape(x.shape[0], -1, 2),
    "parts": lambda x: torch.stack(x.unbind(-1)[::-1], 1).sum(1)[..., None] * x.split(3, 2)[0],
    "fillings": lambda x: torch.cat([x.new_ones(x.shape[0], 2, 4), torch.full_like(x, 3), x], 1),
    "copies": lambda x: x[:, :1].expand(-1, x.shape[1], -1) + x[..., :2].repeat(1, 1, 2),
    "padding": lambda x: functional.pad(x, (1, 0, 2, 3), value=7),
    "products": lambda x: (x.double() @ x.double().transpose(1, 2)).to(x).softmax(1),
    "the largest": lambda x: x.gather(2, x.topk(2, 2).indices) * x.topk(2).values,
    "scattering": lambda x: torch.zeros_like(x).scatter_add(2, (x > 0).to(torch.int64), x),
    "whole groups": lambda x: functional.avg_pool1d(functional.pad(x.mT, (0, 3)), 3),
    "groups with a rest": lambda x: functional.avg_pool1d(x.mT, 3, ceil_mode=True),
    "layers of a network": lambda x: NETWORK(x),
    "spread": lambda x: x.std(-1, keepdim=True) + x.var() + x.abs().log1p().lerp(x, 0.3),
    "angles": lambda x: torch.atan2(x, x[..., :1]) + torch.atan2(x, 0 * x.abs()) + x.sign(),
    "orders": lambda x: x.reciprocal().permute(2, 0, -2).contiguous()[:1].squeeze(0)[..., None],
    "a recurrent cell": lambda x: CELL(x[:, 0], CELL(x[:, -1])),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@torch.no_grad()
def test_a_recorded_function_equals_torchs_at_other_sizes(name):
    import onnxruntime

    inputs = {"x": Input(("B", "m", 4), ((13, 541, 4), (29, 1543, 4)))}
    model = recorded(FUNCTIONS[name], inputs, writer.OPSET)
    session = onnxruntime.InferenceSession(model.SerializeToString())
    for shape in ((1, 1, 4), (3, 7, 4)):
        x = torch.randn(shape, generator=torch.Generator().manual_seed(0))
        (found,) = session.run(None, {"x": x.numpy()})
        torch.testing.assert_close(torch.from_numpy(found), FUNCTIONS[name](x))


@pytest.mark.parametrize(
    "name",
    ["hermite-qpsk", "hermite-16qam-ep", "general-16qam-neural", "mimo-16qam", "mimo-16qam-ep"],
)
@pytest.mark.slow
def test_each_kind_of_shipped_detector_is_exported_without_torchs_exporter(afbm, monkeypatch, name):
    monkeypatch.delattr(writer, "_by_torch")
    assert "agrees with torch" in afbm("export", name, "--out", "d.onnx")


class Unusual(at.Detector):
    """The recorder has no rule for cosh, and would take the root of m for a constant."""

    def __init__(self, kind):
        super().__init__()
        self.kind = kind

    def beliefs(self, problem):
        energy = self.last = problem.H.column_energy
        scale = energy.cosh() if self.kind == "function" else energy.shape[1] ** 0.5
        return [at.Belief(problem.H.adjoint(problem.y) * scale, energy)]


@pytest.mark.parametrize("kind", ["function", "length"])
@pytest.mark.slow
def test_what_the_recorder_cannot_follow_goes_to_torchs_exporter(afbm, kind):
    detector, (y, H, _) = Unusual(kind), random_problem(2, 9, 5)
    with pytest.warns(UserWarning, match="`cosh`" if kind == "function" else "a length"):
        at.export_detector(detector, "d.onnx")
    assert not detector.last.is_meta
    assert_near(onnx_llrs("d.onnx", y, H, torch.ones(2)), detector(y, H, 1.0), 1e-4)
