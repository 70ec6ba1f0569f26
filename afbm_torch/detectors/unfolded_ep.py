"""Expectation propagation that only ever applies H and its adjoint."""

import math

import torch
from torch import Tensor, nn

from afbm_torch.detectors.base import MAX_LAYERS, Beliefs, Detector, Problem
from afbm_torch.detectors.gabp import NOISE_FLOOR
from afbm_torch.detectors.probes import probe_angles
from afbm_torch.errors import require_integer, require_positive

# Each layer's controls start here. Shares are learned through a sigmoid, scales through exp.
_BELIEF_SCALES = {"alpha": 1.0, "residual_weight": 1.0, "last_step": 0.5}
_PRIOR_SCALES = {"prior_scale": 1.0}
_PRIOR_SHARES = {"own_share": 0.5}
_DAMPINGS = {"mean_damping": 0.8, "variance_damping": 0.8}


class UnfoldedEP(Detector):
    """EP whose linear solve is a few warm-started, Jacobi-preconditioned conjugate-gradient steps.

    Exact EP needs the diagonal of an inverse. Here one fixed probe goes through the same steps as
    the data and measures what share of the prior's error they remove, so the belief stays extrinsic
    even where the solve has not converged. Each layer learns two dampings, scales on the belief and
    the prior, and how far a symbol's own variance counts against its group's.

    Args:
        layers: EP iterations.
        steps: Conjugate-gradient steps a layer. Each applies HᴴH to the data and the probe.
        group_size: Neighbouring symbols that pool their variance. L/2 makes a group of each
            multicarrier symbol.
        residual_weight: How far an unfinished solve lowers the belief's precision, at the start.
            With enough steps, a high value keeps badly conditioned frames from an error floor.
    """

    label = "unfolded_ep"

    def __init__(
        self,
        layers: int = 6,
        steps: int = 6,
        modulation: str = "qpsk",
        *,
        group_size: int = 64,
        residual_weight: float = 10.0,
    ) -> None:
        super().__init__(modulation)
        require_integer("layers", layers, 1, MAX_LAYERS)
        require_integer("steps", steps, 1, MAX_LAYERS)
        require_integer("group_size", group_size)
        require_positive("residual_weight", residual_weight)
        self.layers, self.steps, self.group_size = layers, steps, group_size
        self.residual_weight = residual_weight
        sizes = dict.fromkeys(_BELIEF_SCALES, layers) | dict.fromkeys(_DAMPINGS, layers - 2)
        sizes |= dict.fromkeys(_PRIOR_SCALES | _PRIOR_SHARES, layers - 1)
        self.weights = nn.ParameterDict({k: torch.zeros(n) for k, n in sizes.items() if n > 0})

    def schedule(self) -> dict[str, Tensor]:
        """Each control's value by layer. The last makes no prior; dampings start at layer 2."""
        scales = _BELIEF_SCALES | _PRIOR_SCALES | {"residual_weight": self.residual_weight}
        values = {}
        for name, weights in self.weights.items():
            if name in scales:
                values[name] = scales[name] * weights.exp()
            else:
                start = (_PRIOR_SHARES | _DAMPINGS)[name]
                values[name] = (math.log(start / (1 - start)) + 2 * weights).sigmoid()
        return values

    def _beliefs(self, problem: Problem) -> Beliefs:
        noise = problem.noise.clamp(min=NOISE_FLOOR[problem.noise.dtype])[:, None]
        energy = (problem.H.column_energy * problem.gain.square()[:, None]).clamp(min=1e-12)
        matched = problem.matched()
        target = torch.stack([matched, torch.zeros_like(matched)], 1)
        angles = probe_angles(torch.arange(energy.shape[1], device=noise.device), 1, noise.dtype)
        probe = torch.complex(angles.cos(), angles.sin())
        schedule = {name: values.to(noise) for name, values in self.schedule().items()}
        mean, variance = torch.zeros_like(matched), torch.ones_like(energy)
        step, layers = torch.zeros_like(target), []
        for layer in range(self.layers):
            control = {name: v[layer] for name, v in schedule.items() if layer < len(v)}
            # The probe's twin problem has x = 0, no noise, and a prior that is wrong by the probe.
            deviation, shift = variance.sqrt(), noise / variance
            prior = torch.stack([mean, probe * deviation], 1)
            residual = target - problem.normal(prior + step) - shift[:, None] * step
            step, residual = self._solve(problem, energy, shift, step, residual)
            step = step + residual * (control["last_step"] / (energy + shift))[:, None]
            removed = -(step[:, 1] * probe.conj()).real / deviation
            efficiency = self._efficiency(self._pooled(removed), energy / shift)
            precision = (efficiency * energy / noise).clamp(min=1e-12)
            weighted_mean = precision * mean + (precision + 1 / variance) * step[:, 0]
            unsolved = self._pooled(_power(residual[:, 0]) / energy) / noise * efficiency
            trust = control["alpha"] / (1 + control["residual_weight"] * unsolved)
            layers.append((torch.view_as_real(weighted_mean * trust), precision * trust))
            if layer < self.layers - 1:
                new_mean, new_variance = self._next_prior(*layers[-1], control)
                if layer > 0:
                    new_mean = mean + schedule["mean_damping"][layer - 1] * (new_mean - mean)
                    new_variance = variance.lerp(
                        new_variance, schedule["variance_damping"][layer - 1]
                    )
                variance = new_variance
                kept = step[:, 1] * (variance.sqrt() / deviation)
                step, mean = torch.stack([step[:, 0] + mean - new_mean, kept], 1), new_mean
        return Beliefs(*map(torch.stack, zip(*layers, strict=True)))

    def _solve(
        self, problem: Problem, energy: Tensor, shift: Tensor, step: Tensor, residual: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Conjugate gradients on HᴴH + diag(shift), with one step size for data and probe."""
        fused = problem.H.fused_normal
        if fused and not (residual.requires_grad or shift.requires_grad):
            diagonals = torch.stack([shift, 1 / (energy + shift)], 1)
            scale = problem.gain.square()
            return fused.conjugate_gradients(scale, diagonals, self.steps, step, residual)
        preconditioner, shift = ((x[:, None].to(step.dtype)) for x in (1 / (energy + shift), shift))
        direction = preconditioner * residual
        size = _inner(residual, direction)
        tiny = size.detach() * torch.finfo(size.dtype).eps ** 2 + 1e-25
        for _ in range(self.steps):
            image = problem.normal(direction).addcmul(shift, direction)
            length = (size / (_inner(direction, image).abs() + tiny)).to(step.dtype)
            step, residual = step.addcmul(length, direction), residual.addcmul(-length, image)
            scaled, before = preconditioner * residual, size
            size = _inner(residual, scaled)
            direction = scaled.addcmul((size / (before + tiny)).to(step.dtype), direction)
        return step, residual

    def _efficiency(self, removed: Tensor, prior_snr: Tensor) -> Tensor:
        """The share η of the matched filter's precision that interference leaves.

        A symbol's solve removes η·s/(1 + η·s) of its prior's error, with s its `prior_snr`. This
        finds the η at which a group's mean of that is what the probe measured.
        """
        measured = removed.clamp(1e-9, 1 - 1e-6)
        efficiency = torch.ones_like(removed)
        for _ in range(3):
            kept = 1 / (1 + efficiency * prior_snr)
            odds = (self._pooled(efficiency * prior_snr * kept) / self._pooled(kept)).clamp(
                min=1e-12
            )
            efficiency = (efficiency * measured / (1 - measured) / odds).clamp(1e-6, 1)
        return efficiency

    def _next_prior(
        self, weighted_mean: Tensor, precision: Tensor, control: dict[str, Tensor]
    ) -> tuple[Tensor, Tensor]:
        mean, variance = self.constellation.denoise(weighted_mean, precision)
        own = variance * precision
        # The clamp keeps the prior's precision positive and finite.
        ratio = self._pooled(own).lerp(own, control["own_share"]).clamp(1e-2, 0.9)
        variance = (ratio / precision).clamp(max=2)
        rest = 1 - variance * precision
        prior_mean = torch.view_as_complex(mean - variance[..., None] * weighted_mean) / rest
        return prior_mean, control["prior_scale"] * variance / rest

    def _pooled(self, values: Tensor) -> Tensor:
        """Each symbol's group mean. A remainder of symbols joins the last group."""
        count = values.shape[1]
        size = min(self.group_size, count)
        last = (count // size - 1) * size
        groups = values[:, :last].unflatten(1, (-1, size)).mean(2).repeat_interleave(size, 1)
        return torch.cat(
            [groups, values[:, last:].mean(1, keepdim=True).expand(-1, count - last)], 1
        )


def _power(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return torch.linalg.vecdot(first.flatten(1), second.flatten(1)).real[:, None, None]
