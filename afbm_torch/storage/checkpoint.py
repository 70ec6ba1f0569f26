"""last.ckpt: a Lightning checkpoint, with the run's settings under a key of our own.

Before version 3 it did not note how a user's loss and optimizer behave. Before version 4 the links'
weights had other names, which `Link` migrates as it loads them. Before version 5 the names of
antenna correlations were the downlink's.
"""

import warnings
from pathlib import Path
from typing import Any

import torch

from afbm_torch.errors import InputError, require
from afbm_torch.io.versions import require_version
from afbm_torch.settings.former_correlations import with_former_correlations
from afbm_torch.settings.former_weights import with_former_start

FORMAT_VERSION = 5
FILE_NAME = "last.ckpt"
OWN_KEY = "afbm_torch"


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Tensors and plain values only: the file cannot name code to run."""
    remedy = "Restore it from a copy, or delete it to train from the start."
    try:
        with warnings.catch_warnings(action="ignore"):
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch raises many kinds for a damaged file.
        raise InputError(f"{path} is truncated or is not a checkpoint. {remedy}") from error
    require(
        isinstance(checkpoint, dict) and isinstance(checkpoint.get(OWN_KEY), dict),
        f"{path} is not an afbm_torch checkpoint. {remedy}",
    )
    version = require_version(checkpoint[OWN_KEY].get("format_version"), FORMAT_VERSION, path)
    if version == 1:
        _migrate(checkpoint)
    if version < 5:
        own = checkpoint[OWN_KEY] = with_former_correlations(checkpoint[OWN_KEY])
        own["settings"] = with_former_start(own.get("settings", {}))
    return dict(checkpoint)


def _migrate(checkpoint: dict[str, Any]) -> None:
    """Version 1 took the frames and the learning rate from the step, and kept no state for them."""
    step, training = checkpoint["global_step"], checkpoint[OWN_KEY]["settings"]["training"]
    (optimizer,) = checkpoint["optimizer_states"]
    rates = training["learning_rate"], training["prototype_learning_rate"]
    decay = 0.5 ** (step / training["learning_rate_half_life"])
    groups = [
        group | {"initial_lr": rate, "lr": rate * decay}
        for group, rate in zip(optimizer["param_groups"], rates, strict=True)
        if group["params"]
    ]
    optimizer["param_groups"] = groups
    checkpoint["lr_schedulers"] = [{"last_epoch": step, "lr_lambdas": [None] * len(groups)}]
    checkpoint["FrameData"] = {"batches_drawn": step}
    checkpoint[OWN_KEY]["stopped_early"] = False
