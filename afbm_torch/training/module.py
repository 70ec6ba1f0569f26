"""The LightningModule. Its frames and its learning rate follow from the step alone."""

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.functional import softplus

from afbm_torch import processes
from afbm_torch.evaluation.counting import detect
from afbm_torch.link.link import Link
from afbm_torch.settings.config import Config
from afbm_torch.training.prototype import prototype_penalty

# Keeps the slope of a root of the loss finite on frames that are detected with ease.
_LOSS_OFFSET = 1e-4


class DetectorTraining(LightningModule):
    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config, self.settings = config, config.training
        self.detector, self.links = config.detector, nn.ModuleList(config.links)

    def training_step(self, *_: object) -> Tensor:
        size, links = self.settings.batch_size, self.config.links
        batch = range(self.global_step * size, (self.global_step + 1) * size)
        own = batch[processes.rank() :: processes.count()]
        shares = ([i for i in own if i % len(links) == k] for k in range(len(links)))
        losses = [
            self._losses(link, part) for link, part in zip(links, shares, strict=True) if part
        ]
        # DDP averages over the processes, whose shares may differ in size.
        loss = torch.cat(losses).sum() * processes.count() / size
        if self.settings.learn_prototype:
            loss = loss + prototype_penalty(links[0].waveform, self.settings, self.global_step)
        return loss

    def _losses(self, link: Link, indices: list[int]) -> Tensor:
        """Each frame's bitwise cross-entropy, weighted so that high SNRs are not drowned out."""
        settings = self.settings
        frames = link.frames(
            indices,
            seed=self.config.seed,
            stream="train",
            importance_sampling=settings.importance_sampling,
        )
        lowest, highest = settings.snr_db[0], settings.snr_db[-1]
        snr_db = lowest + (highest - lowest) * frames.uniform
        llr = detect(self.detector, frames, snr_db, "The detector")
        entropy = softplus(llr * (1 - 2.0 * frames.bits)).mean((1, 2))
        weight = frames.weight * 10 ** (
            settings.snr_weight * (snr_db - (lowest + highest) / 2) / 10
        )
        return weight.to(entropy) * (entropy + _LOSS_OFFSET) ** settings.loss_exponent

    def configure_optimizers(self) -> torch.optim.Optimizer:
        parts = (self.detector, self.links)
        return torch.optim.Adam(
            {"params": [p for p in m.parameters() if p.requires_grad]} for m in parts
        )

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # The decay ignores the run's length, so a run made longer equals one that began so.
        decay = 0.5 ** (self.global_step / self.settings.learning_rate_half_life)
        rates = (self.settings.learning_rate, self.settings.prototype_learning_rate)
        for group, rate in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = rate * decay
