"""The LightningModule."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from afbm_torch import processes
from afbm_torch.errors import choose, require, require_number, require_positive
from afbm_torch.evaluation.metrics import nmse
from afbm_torch.receivers.base import Estimate, Receiver
from afbm_torch.receivers.known_channel import as_receiver
from afbm_torch.receivers.learned import adopt_design
from afbm_torch.settings.links import Links, labelled
from afbm_torch.training.data import Batch, FrameData, Part
from afbm_torch.training.losses import LOSSES, Loss, frame_losses
from afbm_torch.training.optimizers import (
    OPTIMIZERS,
    OptimizerFactory,
    decaying,
    is_optimizer_class,
)
from afbm_torch.training.settings import Training
from afbm_torch.training.validation import Scores, Validation

# Keeps the slope of a root of the loss finite on frames that are detected with ease.
_LOSS_OFFSET = 1e-4
_NMSE_OFFSET = 1e-4
_RATE, _HALF_LIFE = 0.03, 80.0


class DetectorModule(LightningModule):
    """A LightningModule that trains a detector in place on a `FrameData`, under your own Trainer.

    It works with stock loggers and callbacks, gradient accumulation and DDP. It leaves storing,
    testing and the check for a non-finite loss to you, and its defaults differ from those of
    `train`. Links need double precision, so Apple's GPUs and the precisions "16-true" and
    "bf16-true" are refused. To load a checkpoint, pass `detector=` to `load_from_checkpoint`.

    It logs `train_loss`, `learning_rate` and `gradient_norm` (before clipping) at each step, and
    `val_loss`, `val_ber` and `val_ber/LINK` after each validation. A receiver adds `val_nmse`, and
    a coded link `val_bler/LINK`.

    Args:
        detector: Any module `(y, H, noise_var) -> LLRs`, or a `Receiver`.
        loss: "cross_entropy", "squared_error", or a function of the LLRs and the sent bits, which
            are both real and [B, m, bits per symbol]. It returns one value per frame, or their
            mean. Frames have weights, so a loss that returns a mean is called frame by frame.
        optimizer: A name such as "adamw" or a class of `torch.optim`, which gets `learning_rate`
            and its decay. Or a function of the list of parameters, which returns anything that
            `configure_optimizers` may, and sets the rate itself.
        optimizer_options: Further keyword arguments for `optimizer`.
        learning_rate: The rate at the first step.
        learning_rate_half_life: The rate halves every so many steps.
        loss_layers: "last", or "all" for the mean of the loss over the detector's `layer_llrs`.
        loss_exponent: The power of each frame's loss. Below 1, frames that fail count less.
        link: Links whose unfrozen parameters are learned too.
        link_learning_rate: The rate for those parameters.
        channel_weight: For a receiver, the weight in the loss of the rounds' mean of ln(1 +
            NMSE/1e-4). That teaches in every frame, while most have no bit error to learn from.

    Examples:
        >>> import lightning
        >>> module = at.DetectorModule(at.UnfoldedGaBP(2), optimizer="adamw")
        >>> quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
        >>> trainer = lightning.Trainer(accelerator="cpu", max_steps=2, **quiet)
        >>> trainer.fit(module, at.FrameData(at.MatrixLink(8, 4), snr_db=(6, 16)))
        >>> trainer.global_step
        2
    """

    def __init__(
        self,
        detector: nn.Module,
        loss: Loss | str | None = None,
        optimizer: OptimizerFactory | str | None = None,
        *,
        optimizer_options: Mapping[str, Any] | None = None,
        learning_rate: float = _RATE,
        learning_rate_half_life: float = _HALF_LIFE,
        loss_layers: str = "last",
        loss_exponent: float = 1.0,
        link: Links | None = None,
        link_learning_rate: float = 0.003,
        channel_weight: float = Training.channel_weight,
    ) -> None:
        super().__init__()
        require(isinstance(detector, nn.Module), "detector must be a torch.nn.Module.")
        require_parts(loss, optimizer)
        require_positive("learning_rate", learning_rate)
        require_positive("learning_rate_half_life", learning_rate_half_life)
        require_positive("link_learning_rate", link_learning_rate)
        require_positive("loss_exponent", loss_exponent, 1)
        require_number("channel_weight", channel_weight, 0)
        # A loaded detector comes in evaluation mode, which Lightning would leave it in.
        self.detector = detector if detector.training else detector.train()
        self.links = nn.ModuleList(labelled(link).values() if link else ())
        self.loss = (
            loss if callable(loss) else LOSSES[choose("loss", loss or "cross_entropy", LOSSES)]
        )
        self.loss_layers = choose("loss_layers", loss_layers, ("last", "all"))
        self.loss_exponent, self.channel_weight = loss_exponent, channel_weight
        if not callable(optimizer):
            optimizer = OPTIMIZERS[choose("optimizer", optimizer or "adam", OPTIMIZERS)]
        require(
            is_optimizer_class(optimizer)
            or (learning_rate, learning_rate_half_life) == (_RATE, _HALF_LIFE),
            "learning_rate and its half-life have no effect on an optimizer from your own "
            "function. Set the rate there.",
        )
        self.make_optimizer, self.optimizer_options = optimizer, dict(optimizer_options or {})
        self.learning_rate, self.link_learning_rate = learning_rate, link_learning_rate
        self.learning_rate_half_life = learning_rate_half_life
        self.validation: Validation | None = None
        """The latest validation's figures."""
        self._name, self._scores = self.receiver.label, Scores()
        require(
            self.loss_layers == "last" or self.receiver.has_layers,
            f"A loss over all layers needs {self._name} to have a method layer_llrs.",
        )

    @property
    def receiver(self) -> Receiver:
        """Not a part, or a checkpoint would hold the detector's weights twice."""
        return as_receiver(self.detector)

    def forward(self, *inputs: Any, **named: Any) -> Any:
        return self.detector(*inputs, **named)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        adopt_design(self, checkpoint["state_dict"])

    def setup(self, stage: str) -> None:
        require(
            self.trainer.strategy.root_device.type != "mps",
            "Apple's GPUs lack the double precision that links and detectors need. Pass "
            'accelerator="cpu" to the Trainer.',
        )
        require(
            "16" not in self.trainer.precision or self.trainer.precision.endswith("mixed"),
            f"The precision {self.trainer.precision} would round the waveform and the weights to "
            "16 bits. Use 32-true.",
        )
        data = getattr(self.trainer, "datamodule", None)
        for label, link in data.links.items() if isinstance(data, FrameData) else ():
            self.receiver.require_link(self._name, link)
            require(
                stage != "fit" or link in self.links or not _unfrozen(link),
                f"The link {label} has unfrozen parameters. Pass it to DetectorModule as link= to "
                "learn them, or freeze them with requires_grad_(False).",
            )

    def detect(self, part: Part) -> tuple[Estimate, Tensor]:
        """The last estimate, and each frame's weighted loss [B]."""
        receiver, frames, all_layers = self.receiver, part.frames, self.loss_layers == "all"
        every_round = all_layers or not receiver.is_given_channel  # Each has an NMSE to learn from.
        estimates = receiver.on_frames(
            part.link,
            frames,
            part.snr_db,
            every_round=every_round,
            estimate_noise=part.estimate_noise,
        )
        scored = estimates if all_layers else estimates[-1:]
        losses = torch.stack(
            [frame_losses(self.loss, _decoded(one), frames.bits) for one in scored]
        )
        if self.loss_exponent != 1:
            require(
                self.loss in LOSSES.values() or not (losses < -_LOSS_OFFSET).any(),
                "The loss is negative, so it has no root. Set loss_exponent to 1.",
            )
            losses = (losses + _LOSS_OFFSET) ** self.loss_exponent
        if all(one.channel is not None for one in estimates):
            # The rounds that a whole batch skips have one channel.
            channels = {id(one.channel): one.channel for one in estimates}
            nmses = {key: nmse(channel, frames) for key, channel in channels.items()}
            by_round = torch.stack([nmses[id(one.channel)] for one in estimates])
            penalty = (by_round / _NMSE_OFFSET).log1p()
            # The round at which a frame stops counts many times, and would drown the last.
            last_share = 0.5 if receiver.stops_early else 0.0
            losses = losses + self.channel_weight * penalty.mean(0).lerp(penalty[-1], last_share)
        return estimates[-1], part.weight.to(losses) * losses.mean(0)

    def batch_loss(self, batch: Batch) -> Tensor:
        """What is minimised. Override it to add a penalty."""
        losses = torch.cat([self.detect(part)[1] for part in batch.parts])
        # DDP averages over the processes, whose shares may differ in size.
        return losses.sum() * processes.count() / len(batch.indices)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        loss = self.batch_loss(batch)
        require(
            loss.requires_grad,
            f"No gradient reaches a parameter of {self._name}. Use its parameters in its stages, "
            "and keep the loss differentiable.",
        )
        self.log("train_loss", loss, prog_bar=True, sync_dist=True, batch_size=len(batch.indices))
        if processes.count() > 1:  # DDP fails on a parameter that a changed stage leaves unused.
            loss = loss + 0 * sum(parameter.sum().real for parameter in _unfrozen(self))
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.global_step == 0:
            self._report_what_cannot_learn()
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        norm, rate = torch.nn.utils.get_total_norm(gradients), optimizer.param_groups[0]["lr"]
        self.log_dict({"gradient_norm": norm, "learning_rate": rate})

    def on_validation_epoch_start(self) -> None:
        self._scores = Scores()

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        for part in batch.parts:
            estimate, losses = self.detect(part)
            self._scores.add(part, self.receiver, estimate, loss=losses)

    def on_validation_epoch_end(self) -> None:
        self.validation = found = self._scores.gathered()
        figures = {
            f"val_{name}": found.mean(name) for name in found.frames.keys() & {"loss", "nmse"}
        }
        for name in ("ber", "bler"):
            figures |= {f"val_{name}/{label}": x for label, x in found.by_link(name).items()}
        self.log_dict(dict(sorted(figures.items())), sync_dist=True)
        self.log("val_ber", found.mean("ber"), prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> Any:
        require(_unfrozen(self), f"{self._name} has nothing to learn. Use `afbm evaluate` for it.")
        if not is_optimizer_class(self.make_optimizer):
            return self.make_optimizer(_unfrozen(self), **self.optimizer_options)
        own = [
            parameter
            for part in self.children()
            if part is not self.links
            for parameter in _unfrozen(part)
        ]
        groups = [
            {"params": own, "lr": self.learning_rate},
            {"params": _unfrozen(self.links), "lr": self.link_learning_rate},
        ]
        return decaying(
            self.make_optimizer, groups, self.learning_rate_half_life, self.optimizer_options
        )

    def _report_what_cannot_learn(self) -> None:
        detector = self.detector
        unused = [n for n, p in detector.named_parameters() if p.requires_grad and p.grad is None]
        if self.receiver.stops_early:  # The first batch need not reach every round, or have a code.
            unused = [n for n in unused if not n.startswith(("detectors.", "feedback_weights"))]
        if unused:
            warnings.warn(
                f"No gradient reaches {', '.join(unused)} of {self._name}, which will not be "
                "learned. If that is not meant, check the stages that use it.",
                stacklevel=1,
            )
        for name, value in vars(detector).items():
            require(
                not (isinstance(value, Tensor) and value.is_leaf and value.requires_grad),
                f"{self._name}.{name} is a plain tensor, which is neither learned nor stored. "
                "Make it a torch.nn.Parameter.",
            )


def _decoded(estimate: Estimate) -> Tensor:
    """The LLRs with any of the decoder's added, as the decoder will add them.

    Scored alone, a receiver learns to overfit its taps, so that the decoder's leak into its own.
    """
    feedback = estimate.feedback
    return estimate.llr + feedback.extrinsic.detach() if feedback else estimate.llr


def require_parts(loss: object, optimizer: object) -> None:
    require(not isinstance(loss, type), "loss is a class. Pass an instance of it, or a function.")
    require(
        not isinstance(optimizer, torch.optim.Optimizer),
        "optimizer is already built. Pass a function: `lambda p: torch.optim.Adam(p, 0.01)`.",
    )


def _unfrozen(module: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]
