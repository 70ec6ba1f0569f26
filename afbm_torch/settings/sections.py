"""A config's plain sections. docs/configuration.md explains each key."""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from afbm_torch.errors import choose, require, require_integer, require_number, require_positive

RECEIVER_BASELINES = ("true_channel", "joint_tuned", "pilot_lmmse", "pilot_gabp")
BASELINES = ("gabp_tuned", "gabp", "lmmse", "ep", "oamp", "mrc", "mf_bound", *RECEIVER_BASELINES)
_SNR_LIMITS = (-100, 200)
_OTHER_SNR_DB = (8.0, 60.0)
_TARGET_BER, _TARGET_BLER = 1e-3, 0.1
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
    aclr_weight: float = 0.0
    other_links: list[dict[str, Any] | str] = field(default_factory=list)
    other_snr_db: list[float] = field(default_factory=lambda: list(_OTHER_SNR_DB))
    other_frames: int = 3
    other_weight: float = 0.1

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
        for name in (
            "emission_beyond_bins",
            "emission_weight",
            "papr_weight",
            "aclr_weight",
            "channel_weight",
        ):
            require_number(name, getattr(self, name), 0)
        require_positive("loss_exponent", self.loss_exponent, 1)
        require_number("snr_weight", self.snr_weight, 0, 4)
        require_snr_range(self.snr_db)
        require_snr_range(self.other_snr_db)
        require_integer("other_frames", self.other_frames, 1, 1000)
        require_positive("other_weight", self.other_weight)
        mixing = self.other_snr_db, self.other_frames, self.other_weight
        require(
            self.other_links
            or mixing == (list(_OTHER_SNR_DB), Training.other_frames, Training.other_weight),
            "other_snr_db, other_frames and other_weight act only with other_links. Name some.",
        )
        require_number("An SNR", self.validation_snr_db or 0, *_SNR_LIMITS)
        require(
            self.learn_prototype
            or not (self.emission_weight or self.papr_weight or self.aclr_weight),
            "emission_weight, papr_weight and aclr_weight act only with learn_prototype: true.",
        )


@dataclass
class Evaluation:
    snr_db: list[float] = field(default_factory=lambda: [8.0, 12.0, 16.0])
    frames: int = 512
    precision: float | None = None
    min_frames: int = 256
    importance_sampling: bool = False
    target_ber: float = _TARGET_BER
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
    metric: str | None = None
    target_bler: float | None = None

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
        if self.target_bler is not None:
            require_positive("target_bler", self.target_bler, 1)
        if self.metric is not None:
            self.metric = choose("metric", self.metric, ("ber", "bler"))
        require(
            self.metric != "ber" or self.target_bler is None,
            "target_bler has no effect with the metric ber. Remove one.",
        )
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


class Target(NamedTuple):
    """The error rate that stopping rules, gains and figures go by."""

    metric: str
    """Of bits, "ber", or of frames, "bler"."""
    rate: float

    @classmethod
    def of(cls, settings: Evaluation, is_coded: bool) -> "Target":
        """Without `metric`, a target that is set decides, or else whether there is a code."""
        by_blocks = settings.target_bler or (is_coded and settings.target_ber == _TARGET_BER)
        if settings.metric == "bler" or (settings.metric is None and by_blocks):
            return cls("bler", settings.target_bler or _TARGET_BLER)
        return cls("ber", settings.target_ber)

    @classmethod
    def in_row(cls, row: dict[str, Any]) -> "Target":
        """Of a row of summary.csv or gains.csv."""
        metric = "bler" if row.get("target_bler") else "ber"
        return cls(metric, row.get(f"target_{metric}") or _TARGET_BER)

    def cells(self) -> dict[str, float]:
        return {f"target_{self.metric}": self.rate}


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
