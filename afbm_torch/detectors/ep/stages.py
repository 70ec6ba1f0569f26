"""The layers of unfolded EP, stage by stage. docs/reference/algorithms.md has them on one page.

This is EP (see `exact.py`) with its matrix inverse replaced by warm-started conjugate gradients,
as in CG-VAMP: Skuratovs and Davies, "Compressed Sensing with Upscaled Vector Approximate Message
Passing", IEEE Trans. Inf. Theory 68(7), 2022. In place of the inverse's diagonal, a probe measures
what the solve achieved. ⟨·⟩ is the mean over a symbol's group, and tensors are [B, m].
"""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from afbm_torch.detectors.base import Detector, Workload
from afbm_torch.detectors.ep.solver import solver_steps
from afbm_torch.detectors.gaussians import Belief, Gaussian
from afbm_torch.detectors.guards import require_known_controls
from afbm_torch.detectors.problem import Problem
from afbm_torch.errors import require
from afbm_torch.link.mimo import antennas_of
from afbm_torch.operators.conjugate_gradients import conjugate_gradients
from afbm_torch.operators.probes import probes
from afbm_torch.operators.scaled import ScaledOperator
from afbm_torch.operators.whitening import whitener
from afbm_torch.tensors import is_fixed, power


@dataclass(frozen=True)
class System:
    """What all layers share."""

    y: Tensor
    H: ScaledOperator
    matched: Tensor
    """Hᴴy."""
    energy: Tensor
    """d = diag HᴴH."""
    noise: Tensor
    """σ², [B, 1]."""
    probe: Tensor
    """q: fixed, of modulus 1, [1, m]."""
    blocks: Tensor | None = None
    """G, [B, streams, streams, m / streams]: HᴴH between the streams at each symbol position."""


class Steps(NamedTuple):
    """δ, from the prior's mean to the linear estimate."""

    data: Tensor
    probe: Tensor
    """For a twin problem with x = 0, no noise, and a prior whose mean is wrong by q·√v."""


class Solution(NamedTuple):
    steps: Steps
    residual: Tensor
    """ρ: what the data's solve left unsolved, before its last step."""


class Control(NamedTuple):
    """One layer's learned values, each a scalar tensor; 1 where the layer has none."""

    layer: int
    """From 0."""
    last_step: Tensor
    alpha: Tensor
    residual_weight: Tensor
    own_share: Tensor
    prior_scale: Tensor
    mean_damping: Tensor
    variance_damping: Tensor
    annealing: Tensor
    """This and the rest steer the stages in `safeguards.py`."""
    error_weight: Tensor
    spread_weight: Tensor
    doubt: Tensor


class EPStages(Detector):
    """Unfolded EP's recursion, under the `schedule` of a subclass."""

    layers: int
    steps: int
    group_size: int
    antennas: int | None = None
    antenna_steps = 0
    stream_blocks = False
    _streams = 1
    _earlier: tuple[Belief, Tensor] | None = None

    def beliefs(self, problem: Problem) -> list[Belief]:
        energy, noise = problem.H.column_energy.clamp(min=1e-12), problem.floored_noise[:, None]
        probe = probes(torch.arange(energy.shape[1], device=noise.device), 1, noise.dtype)
        system = System(problem.y, problem.H, problem.H.adjoint(problem.y), energy, noise, probe)
        antennas, known = problem.antennas(self.antennas), antennas_of(problem.H.unscaled)
        if known and known.streams > 1:
            self = copy.copy(self)
            self._streams = known.streams
        streams = known.streams if known else antennas
        if self.stream_blocks and streams > 1:
            require(
                torch.compiler.is_exporting() or energy.shape[1] % streams == 0,
                f"With a plain H, stream_blocks takes as many streams as antennas, and {streams} "
                "cannot share its columns. Pass the link's operator, or set it to False.",
            )
            system = replace(system, blocks=problem.H.stream_blocks(streams))
        prior, layers, z = self.start(system), [], None
        warm = Steps(torch.zeros_like(prior.mean), torch.zeros_like(prior.mean))
        controls = self._controls(noise)
        if self._earlier:
            belief, share = self._earlier
            control = controls[0]._replace(mean_damping=share, variance_damping=share)
            proposed = self.next_prior(belief, self.denoise(belief), control)
            prior = self.damp(prior, proposed, control)
        for control in controls:
            if antennas > 1 and self.antenna_steps:
                warm, z = self.antenna_start(system, prior, z, antennas)
            belief, solution = self.linear_step(system, prior, warm, control)
            layers.append(belief)
            if control.layer < self.layers - 1:
                proposed = self.next_prior(belief, self.denoise(belief), control)
                old_prior, prior = prior, self.damp(prior, proposed, control)
                warm = self.warm_start(solution, old_prior, prior)
        return layers

    def going_on_from(self, belief: Belief, share: Tensor) -> Self:
        """A twin whose first prior moves by the `share` [B, 1] toward what follows `belief`."""
        twin = copy.copy(self)
        twin._earlier = belief, share
        return twin

    def start(self, system: System) -> Gaussian:
        """The symbols' mean r and variance v: 0 and 1 unless there are prior LLRs."""
        return Gaussian(*(one.clone() for one in self.constellation.prior(system.matched)))

    def antenna_start(
        self, system: System, prior: Gaussian, z: Tensor | None, antennas: int
    ) -> tuple[Steps, Tensor]:
        """With several antennas, where `solve` starts. It goes on from the last layer's z.

        Correlated antennas hear every stream from nearly the same direction. No scaling of the
        symbols undoes that, so these steps solve the same system among the observations:

            (H·diag v·Hᴴ + σ²·I)·z = y − H·r      δ = v·Hᴴz

        Their preconditioner inverts the covariance of all streams between the antennas, which the
        probe's echo H·(q·√v) shows. z is [B, 2, n], for the data and the probe.
        """
        H, variance, noise = system.H, prior.variance[:, None], system.noise[:, None]
        images = H.apply_each(torch.stack([prior.mean, system.probe * prior.variance.sqrt()], 1))
        echo = images[:, 1].reshape(images.shape[0], antennas, -1)
        identity = torch.eye(antennas, dtype=noise.dtype, device=noise.device)
        covariance = (echo[:, :, None] * echo[:, None].conj()).mean(3) + noise * identity
        W = whitener(covariance[..., None], noise)[..., 0]
        inverse = (W.conj()[..., None] * W[:, :, None]).sum(1)[:, None]

        def multiply(z: Tensor) -> Tensor:
            return H.apply_each(variance * H.adjoint_each(z)) + noise * z

        def precondition(e: Tensor) -> Tensor:
            return (inverse @ e.reshape(e.shape[0], 2, antennas, -1)).flatten(2)

        residual = torch.stack([system.y, torch.zeros_like(system.y)], 1) - images
        z, residual = (
            (torch.zeros_like(images), residual) if z is None else (z, residual - multiply(z))
        )
        z, _ = conjugate_gradients(multiply, self.antenna_steps, z, residual, precondition)
        return Steps(*(variance * H.adjoint_each(z)).unbind(1)), z

    def linear_step(
        self, system: System, prior: Gaussian, warm: Steps, control: Control
    ) -> tuple[Belief, Solution]:
        """What the observations and the other symbols' priors say of each symbol."""
        solution = self.solve(system, prior, warm, control)
        efficiency = self.efficiency(system, prior, solution)
        belief = self.extrinsic(system, prior, solution, efficiency)
        return belief.scaled(self.trust(system, prior, solution, efficiency, control)), solution

    def solve(self, system: System, prior: Gaussian, warm: Steps, control: Control) -> Solution:
        """A few conjugate-gradient steps from `warm`, then one Jacobi step of learned length ω.

            (HᴴH + diag λ)·δ = Hᴴ(y − H·r)      λ = σ²/v      δ ← δ + ω·ρ/(d + λ)

        The probe's twin has y = 0 and r = q·√v, and takes the same steps as the data. With
        `stream_blocks`, the steps are preconditioned by (G + diag λ)⁻¹ in place of 1/(d + λ).
        """
        shift = system.noise / prior.variance
        jacobi = 1 / (system.energy + shift)
        matched = torch.stack([system.matched, torch.zeros_like(system.matched)], 1)
        means = torch.stack([prior.mean, system.probe * prior.variance.sqrt()], 1)
        steps = torch.stack([warm.data, warm.probe], 1)
        residuals = matched - system.H.normal(means + steps) - shift[:, None] * steps
        scaling = jacobi if system.blocks is None else _block_whitener(system, shift)
        steps, residuals = solver_steps(system.H, shift, scaling, self.steps, steps, residuals)
        steps = steps + residuals * (control.last_step * jacobi)[:, None]
        data_residual, _ = residuals.unbind(1)
        return Solution(Steps(*steps.unbind(1)), data_residual)

    def efficiency(self, system: System, prior: Gaussian, solution: Solution) -> Tensor:
        """η: the share of the matched filter's precision that interference leaves.

        A solve removes the share η·s/(1 + η·s) of a prior's error, with s = d·v/σ². The probe
        measures it as κ = ⟨−Re(δ_probe·q*)/√v⟩. Three rounds from η = 1 make the two agree:

            η ← η · κ/(1 − κ) · ⟨1/(1 + η·s)⟩ / ⟨η·s/(1 + η·s)⟩
        """
        removed = -(solution.steps.probe * system.probe.conj()).real / prior.variance.sqrt()
        measured = self.pooled(removed).clamp(1e-9, 1 - 1e-6)
        share = 1 if system.blocks is None else self.stream_share(system, prior)
        prior_snr = share * system.energy * prior.variance / system.noise
        efficiency, measured_odds = torch.ones_like(measured), measured / (1 - measured)
        for _ in range(3):
            snr = efficiency * prior_snr
            kept = (1 + snr).reciprocal()
            odds = (self.pooled(snr * kept) / self.pooled(kept)).clamp(min=1e-12)
            efficiency = (efficiency * measured_odds / odds).clamp(1e-6, 1)
        return share * efficiency

    def stream_share(self, system: System, prior: Gaussian) -> Tensor:
        """The share of d that the other streams' symbols at the same position leave.

            (1/diag (G + diag λ)⁻¹ − λ)/d

        With `stream_blocks` it multiplies both s and η in `efficiency`. So each symbol's precision
        follows how sure its closest rivals are, which a group's mean cannot.
        """
        shift = system.noise / prior.variance
        inverse_diagonal = power(_block_whitener(system, shift)).sum(1).flatten(1)
        return ((1 / inverse_diagonal - shift) / system.energy).clamp(1e-3, 1)

    def extrinsic(
        self, system: System, prior: Gaussian, solution: Solution, efficiency: Tensor
    ) -> Belief:
        """The linear estimate r + δ, without the symbol's own prior.

        P = η·d/σ²      U = P·r + (P + 1/v)·δ
        """
        precision = (efficiency * system.energy / system.noise).clamp(min=1e-12)
        step = (precision + 1 / prior.variance) * solution.steps.data
        return Belief(precision * prior.mean + step, precision)

    def trust(
        self,
        system: System,
        prior: Gaussian,
        solution: Solution,
        efficiency: Tensor,
        control: Control,
    ) -> Tensor:
        """The factor on U and P: α, and less where the solve is unfinished.

        α / (1 + w·η·⟨|ρ|²/d⟩/σ²)      with w the residual weight
        """
        unsolved = self.pooled(power(solution.residual) / system.energy) / system.noise * efficiency
        return control.alpha / (1 + control.residual_weight * unsolved)

    def denoise(self, belief: Belief) -> Gaussian:
        """The posterior mean x′ and variance v′ over the constellation."""
        return Gaussian(*self.constellation.denoise(*belief))

    def next_prior(self, belief: Belief, posterior: Gaussian, control: Control) -> Gaussian:
        """The posterior over the belief, with the symbol's variance drawn toward its group's.

            ṽ = (o·v′P + (1 − o)·⟨v′P⟩)/P      r′ = (x′ − ṽ·U)/(1 − ṽ·P)      v″ = c·ṽ/(1 − ṽ·P)

        o is the own share and c the prior's scale. Limits on ṽ keep v″ positive and finite.
        """
        own = posterior.variance * belief.precision
        ratio = control.own_share * own + (1 - control.own_share) * self.pooled(own)
        variance = (ratio.clamp(1e-2, 0.9) / belief.precision).clamp(max=2)
        rest = 1 - variance * belief.precision
        mean = (posterior.mean - variance * belief.weighted_mean) / rest
        return Gaussian(mean, control.prior_scale * variance / rest)

    def damp(self, old: Gaussian, new: Gaussian, control: Control) -> Gaussian:
        """r ← β_x·r′ + (1 − β_x)·r, and v ← β_v·v″ + (1 − β_v)·v. The first layer has β = 1."""
        return Gaussian(
            control.mean_damping * new.mean + (1 - control.mean_damping) * old.mean,
            control.variance_damping * new.variance + (1 - control.variance_damping) * old.variance,
        )

    def warm_start(self, solution: Solution, old: Gaussian, new: Gaussian) -> Steps:
        """The next solve starts from the same estimate r + δ, and the probe's scales with √v."""
        return Steps(
            solution.steps.data + old.mean - new.mean,
            solution.steps.probe * (new.variance / old.variance).sqrt(),
        )

    def pooled(self, values: Tensor) -> Tensor:
        """⟨values⟩: each symbol's group mean. No group spans two of a link's streams."""
        if self._streams == 1:
            return self._group_means(values)
        by_stream = values.unflatten(1, (self._streams, -1)).flatten(0, 1)
        return self._group_means(by_stream).reshape_as(values)

    def _group_means(self, values: Tensor) -> Tensor:
        """A remainder of symbols joins the last group."""
        if is_fixed(values.shape[1]):
            size = min(self.group_size, values.shape[1])
            if values.shape[1] % size == 0:
                return values.unflatten(1, (-1, size)).mean(2).repeat_interleave(size, 1)
        # Slower, but one exported graph serves any m.
        group = torch.arange(values.shape[1], device=values.device) // self.group_size
        last = (torch.ones_like(group).sum() // self.group_size - 1).clamp(min=0)
        group, zeros = group.minimum(last).expand_as(values), torch.zeros_like(values)
        sums, sizes = zeros.scatter_add(1, group, values), zeros.scatter_add(1, group, zeros + 1)
        return sums.gather(1, group) / sizes.gather(1, group)

    def memory(self, work: Workload) -> float:
        steps = self.steps + self.antenna_steps * ((self.antennas or work.antennas) > 1)
        kept = 1 + work.training * self.layers * steps
        return 200 * work.frames * (work.rows + work.columns) * kept

    def _controls(self, like: Tensor) -> list[Control]:
        schedule, one = self.schedule(), like.new_ones(())
        require_known_controls(schedule, Control._fields[1:])
        columns = []
        for name in Control._fields[1:]:
            values = list(schedule[name].to(like)) if name in schedule else []
            values = [one, *values] if name.endswith("damping") else values
            columns.append(values + [one] * self.layers)
        return [Control(i, *(values[i] for values in columns)) for i in range(self.layers)]


def _block_whitener(system: System, shift: Tensor) -> Tensor:
    """W with Wᴴ·W = (G + diag λ)⁻¹, in the shape of G."""
    assert system.blocks is not None
    streams = system.blocks.shape[1]
    identity = torch.eye(streams, dtype=shift.dtype, device=shift.device)[..., None]
    by_stream = shift.reshape(shift.shape[0], streams, -1)
    return whitener(system.blocks + identity * by_stream[:, None], by_stream.amin(1, keepdim=True))
