"""A config's plain sections. docs/configuration.md explains each key."""

import re
from dataclasses import dataclass, field
from typing import Any

from afbm_torch.errors import choose, require, require_integer, require_number, require_positive

RECEIVER_BASELINES = ("true_channel", "joint_tuned", "pilot_lmmse", "pilot_gabp")
BASELINES = ("gabp_tuned", "gabp", "lmmse", "ep", "oamp", "mrc", "mf_bound", *RECEIVER_BASELINES)
_SNR_LIMITS = (-100, 200)
MAX_SNRS = 1000
MAX_VALIDATION_FRAMES = 10**6


def require_snr_range(snr_db: list[float]) -> None:
    for snr in snr_db:
        require_number("An SNR", snr, *_SNR_LIMITS)
    require(
        len(snr_db) in (1, 2) and snr_db[0] <= snr_db[-1],
        f"snr_db must be one value or [lowest, highest], not {snr_db}.",
    )


@dataclass
class Training:
    steps: int = 120
    batch_size: int = 16
    snr_db: list[float] = field(default_factory=lambda: [6.0, 16.0])
    snr_weight: float = 1.0
    loss_exponent: float = 1.0
    importance_sampling: bool = True
    learning_rate: float = 0.03
    learning_rate_half_life: float = 80.0
    gradient_clip: float = 0.05
    validate_every: int = 50
    validation_frames: int = 128
    validation_snr_db: float | None = None
    checkpoint_every: int = 10
    learn_prototype: bool = False
    prototype_learning_rate: float = 0.003
    emission_beyond_bins: float = 112.0
    emission_weight: float = 0.0
    papr_weight: float = 0.0
    seed: int | None = None
    start_from: str | None = None
    loss: str = "cross_entropy"
    loss_layers: str = "last"
    optimizer: dict[str, Any] = field(default_factory=lambda: {"type": "adam"})
    show_untrained: bool = False
    channel_weight: float = 0.01
    learn_pilot: bool | str = False

    def __post_init__(self) -> None:
        for name in ("steps", "batch_size", "validate_every", "checkpoint_every"):
            require_integer(name, getattr(self, name), 1, 10**12)
        require_integer("validation_frames", self.validation_frames, 1, MAX_VALIDATION_FRAMES)
        require_integer("seed", self.seed or 0, 0)
        self.loss_layers = choose("loss_layers", self.loss_layers, ("last", "all"))
        if isinstance(self.learn_pilot, str):
            self.learn_pilot = choose("learn_pilot", self.learn_pilot, ("share", "sequence"))
        self.optimizer = {"type": "adam"} | self.optimizer
        for name in (
            "learning_rate",
            "learning_rate_half_life",
            "gradient_clip",
            "prototype_learning_rate",
        ):
            require_positive(name, getattr(self, name))
        for name in ("emission_beyond_bins", "emission_weight", "papr_weight", "channel_weight"):
            require_number(name, getattr(self, name), 0)
        require_positive("loss_exponent", self.loss_exponent, 1)
        require_number("snr_weight", self.snr_weight, 0, 4)
        require_snr_range(self.snr_db)
        require_number("An SNR", self.validation_snr_db or 0, *_SNR_LIMITS)
        require(
            self.learn_prototype or not (self.emission_weight or self.papr_weight),
            "emission_weight and papr_weight act only with learn_prototype: true.",
        )


@dataclass
class Evaluation:
    snr_db: list[float] = field(default_factory=lambda: [8.0, 12.0, 16.0])
    frames: int = 512
    precision: float | None = None
    min_frames: int = 256
    importance_sampling: bool = False
    target_ber: float = 1e-3
    baselines: list[str] = field(
        default_factory=lambda: ["gabp_tuned", "gabp", "lmmse", "mf_bound"]
    )
    gabp_iterations: int = 20
    gabp_damping: float = 0.5
    ep_iterations: int = 10
    ep_damping: float = 0.2
    # With far fewer, the search misses the rare frames on which a high β diverges.
    tuning_frames: int = 512
    batch_size: int = 16
    true_channel_detector: str | None = None
    estimate_noise: bool = False
    oamp_iterations: int = 10
    mrc_iterations: int = 10

    def __post_init__(self) -> None:
        for name in (
            "frames",
            "min_frames",
            "batch_size",
            "gabp_iterations",
            "ep_iterations",
            "oamp_iterations",
            "mrc_iterations",
        ):
            require_integer(name, getattr(self, name))
        require_integer("tuning_frames", self.tuning_frames, 1, MAX_VALIDATION_FRAMES)
        require_positive("gabp_damping", self.gabp_damping, 1)
        require_positive("ep_damping", self.ep_damping, 1)
        require_positive("target_ber", self.target_ber, 0.5)
        if self.precision is not None:
            require_positive("precision", self.precision, 1)
        require(self.snr_db, "snr_db is empty. Give at least one SNR.")
        require(
            len(self.snr_db) <= MAX_SNRS,
            f"snr_db holds {len(self.snr_db):,} values, and the limit is {MAX_SNRS:,}. Use fewer.",
        )
        for snr in self.snr_db:
            require_number("An SNR", snr, *_SNR_LIMITS)
        self.snr_db = sorted(set(self.snr_db))
        names = (name.lower() for name in self.baselines)
        self.baselines = [
            name
            if re.fullmatch(r"gabp_tuned_[1-9]\d{0,2}", name)
            else choose("baseline", name, BASELINES)
            for name in dict.fromkeys(names)
        ]


def with_default_baselines(evaluation: Any, for_receiver: bool) -> Any:
    """An `evaluation` section. Unless it names baselines, a receiver gets those of its kind."""
    if for_receiver and isinstance(evaluation, dict | None):
        return {"baselines": list(RECEIVER_BASELINES)} | (evaluation or {})
    return evaluation


@dataclass
class Trainer:
    accelerator: str = "cpu"
    devices: int = 1
    num_nodes: int = 1
    threads: int | None = None
    callbacks: list[dict[str, Any] | str] = field(default_factory=list)
    loggers: list[dict[str, Any] | str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.accelerator = choose("accelerator", self.accelerator, ("cpu", "cuda", "gpu"))
        require_integer("devices", self.devices, 1, 256)
        require_integer("num_nodes", self.num_nodes)
        if self.threads is not None:
            require_integer("threads", self.threads, 1, 1024)
