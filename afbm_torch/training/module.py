"""The LightningModule."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from afbm_torch import processes
from afbm_torch.detectors.calling import detector_name
from afbm_torch.errors import choose, require, require_number, require_positive
from afbm_torch.evaluation.case import require_modulation
from afbm_torch.receivers.calling import is_receiver, run, shows_layers
from afbm_torch.settings.links import Links, labelled
from afbm_torch.settings.sections import Training
from afbm_torch.training.data import Batch, FrameData, Part
from afbm_torch.training.losses import LOSSES, Loss, frame_losses
from afbm_torch.training.optimizers import (
    OPTIMIZERS,
    OptimizerFactory,
    decaying,
    is_optimizer_class,
)
from afbm_torch.training.validation import Scores, Validation

# Keeps the slope of a root of the loss finite on frames that are detected with ease.
_LOSS_OFFSET = 1e-4
_NMSE_OFFSET = 1e-4
_RATE, _HALF_LIFE = Training.learning_rate, Training.learning_rate_half_life


class DetectorModule(LightningModule):
    """Trains a detector in place on a `FrameData`, under any `lightning.Trainer`.

    It logs `train_loss`, `learning_rate` and `gradient_norm` (before clipping) at each step, and
    `val_loss`, `val_ber` and `val_ber/LINK` after each validation; for a receiver also `val_nmse`,
    and for a coded link `val_bler/LINK`.

    Args:
        detector: Any module `(y, H, noise_var) -> LLRs`, or a `Receiver`.
        loss: "cross_entropy", "squared_error", or a function of the LLRs and the sent bits, both
            real and [B, m, bits a symbol]. It returns one value a frame, or their mean.
        optimizer: A name such as "adamw" or a class of `torch.optim`, which gets `learning_rate`
            and its decay. Or a function of the list of parameters, which returns an optimizer or
            anything else that `configure_optimizers` may, and has the rate in its own hands.
        optimizer_options: Further keyword arguments for `optimizer`.
        learning_rate, learning_rate_half_life: The rate halves every so many steps.
        loss_layers: "last", or "all" for the mean of the loss over the detector's `layer_llrs`.
        loss_exponent: The power of each frame's loss. Below 1, frames that fail count less.
        link: Links whose unfrozen parameters are learned too, at `link_learning_rate`.
        channel_weight: For a receiver, that of the rounds' mean of ln(1 + NMSE/1e-4) in the loss.
            It teaches in every frame, where most frames have no bit error to learn from.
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
        self._name, self._scores = detector_name(detector), Scores()
        require(
            self.loss_layers == "last" or shows_layers(detector),
            f"A loss over all layers needs {self._name} to have a method layer_llrs.",
        )

    def forward(self, *inputs: Any, **named: Any) -> Any:
        return self.detector(*inputs, **named)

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
            require_modulation(self._name, self.detector, link)
            require(
                stage != "fit" or link in self.links or not _unfrozen(link),
                f"The link {label} has unfrozen parameters. Pass it to DetectorModule as link= to "
                "learn them, or freeze them with requires_grad_(False).",
            )

    def detect(self, part: Part) -> tuple[Tensor, Tensor]:
        """The LLRs, and each frame's weighted loss [B]."""
        layers = self.loss_layers == "all" or is_receiver(self.detector)
        llrs, nmse = run(self.detector, part.frames, part.snr_db, self._name, layers=layers)
        llrs = llrs if self.loss_layers == "all" else llrs[-1:]
        losses = torch.stack([frame_losses(self.loss, llr, part.frames.bits) for llr in llrs])
        if self.loss_exponent != 1:
            losses = (losses + _LOSS_OFFSET) ** self.loss_exponent
        if nmse is not None:
            losses = losses + self.channel_weight * (nmse / _NMSE_OFFSET).log1p().mean(0)
            if not self.training:
                self._scores.add_channel(part, nmse[-1])
        return llrs[-1], part.weight.to(losses) * losses.mean(0)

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
            self._scores.add(part, *self.detect(part), self.detector)

    def on_validation_epoch_end(self) -> None:
        self.validation = found = self._scores.gathered()
        by_link = {f"val_ber/{label}": ber for label, ber in found.bers.items()}
        by_link |= {f"val_bler/{label}": bler for label, bler in found.blers.items()}
        by_link |= {} if found.nmse is None else {"val_nmse": found.nmse}
        self.log_dict({"val_loss": found.loss} | by_link, sync_dist=True)
        self.log("val_ber", found.ber, prog_bar=True, sync_dist=True)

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


def require_parts(loss: object, optimizer: object) -> None:
    require(not isinstance(loss, type), "loss is a class. Pass an instance of it, or a function.")
    require(
        not isinstance(optimizer, torch.optim.Optimizer),
        "optimizer is already built. Pass a function: `lambda p: torch.optim.Adam(p, 0.01)`.",
    )


def _unfrozen(module: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]
