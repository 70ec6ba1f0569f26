"""Keeping the detector that did best in validation."""

from functools import partial
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from afbm_torch import processes
from afbm_torch.settings.links import Links
from afbm_torch.storage.detector_file import BEST_NAME, save_detector
from afbm_torch.training.validation import Validation

# The last detector is clearly worse beyond both: in standard errors, and as a ratio of BERs.
_STANDARD_ERRORS = 2.0
_RATIO = 1.05


class BestDetector(Callback):
    """By the BER, and by the loss where that ties. The starting detector competes too."""

    def __init__(self, folder: Path, links: Links, snr_db: list[float]) -> None:
        self._path = folder / BEST_NAME
        self._save = partial(save_detector, path=self._path, link=links, snr_db=snr_db)
        self._best: dict[str, Any] = {}
        self._last: dict[str, Any] = {}

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        found: Validation = pl_module.validation
        self._last = {
            "step": trainer.global_step,
            "score": (found.mean("ber"), found.mean("loss")),
            "rates": found.by_frame("ber"),
        }
        if not self._best or self._last["score"] < self._best["score"]:
            self._best = self._last
            processes.from_first(lambda: self._save(pl_module.detector))

    def concern(self) -> str | None:
        """What to tell the user if the last detector is clearly worse, frame by frame."""
        if not self._best:
            return None
        last, best = self._last["rates"], self._best["rates"]
        excess = last - best
        error = excess.std() / len(excess) ** 0.5 if len(excess) > 1 else float("inf")
        if excess.mean() <= _STANDARD_ERRORS * error or last.mean() <= _RATIO * best.mean():
            return None
        return (
            f"The last detector is clearly worse than that of step {self._best['step']}: its "
            f"validation BER is {last.mean():.2e} against {best.mean():.2e}. The test is of the "
            f"last. Use {self._path}, or train with a lower learning rate."
        )

    def state_dict(self) -> dict[str, Any]:
        return {"best": self._best, "last": self._last}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best, self._last = state_dict.get("best", {}), state_dict.get("last", {})
