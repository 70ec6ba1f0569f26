"""A run's typed settings and their defaults. docs/reference/configuration.md explains each key."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from torch import nn

from afbm_torch.errors import choose, require, require_integer, require_number, require_positive
from afbm_torch.evaluation.sampling import AUTO, checked_sampling
from afbm_torch.evaluation.settings import MAX_VALIDATION_FRAMES, Evaluation, evaluation_section
from afbm_torch.link.front_end import require_snr, require_snr_range
from afbm_torch.link.link import Link
from afbm_torch.modulation import Modulation
from afbm_torch.receivers.base import Receiver
from afbm_torch.receivers.known_channel import as_receiver
from afbm_torch.settings import config
from afbm_torch.settings.building import build
from afbm_torch.settings.classes import Allowed
from afbm_torch.settings.components import DETECTORS, describe
from afbm_torch.settings.layers import Layer, lookup, nested
from afbm_torch.settings.links import build_named_links, link_sections, links_layer
from afbm_torch.settings.random_links import RANDOM
from afbm_torch.settings.trainer import Trainer
from afbm_torch.tensors import seeded

_OTHER_SNR_DB = (8.0, 60.0)
_RECEIVER_TRAINING = {
    "steps": 200,
    "batch_size": 8,
    "frames_per_turn": 4,
    "snr_weight": 0,
    "importance_sampling": False,
    "channel_weight": 0.02,
    "validate_every": 50,
    "validation_frames": 32,
}
# On a GPU a call costs about the same for few frames as for many. So a step gets more frames, in
# about four calls. The rate and the number of steps stay. A receiver's batch must fit into 16 GB.
_GPU_BATCH, _GPU_RECEIVER_BATCH, _GPU_TURNS = 128, 32, 4
# A stored config of these versions leaves out keys that had other defaults then.
_DEFAULTS_BEFORE_VERSION_4 = {
    "training": {
        "steps": 120,
        "snr_db": [6, 16],
        "snr_weight": 1,
        "loss_exponent": 1,
        "importance_sampling": True,
        "learning_rate_half_life": 80,
        "validate_every": 50,
        "validation_frames": 128,
        "checkpoint_every": 10,
        "show_untrained": False,
    }
}


@dataclass
class Training:
    steps: int = 400
    batch_size: int = 16
    snr_db: list[float] = field(default_factory=lambda: [11.0, 18.0])
    snr_weight: float = 0.5
    loss_exponent: float | None = None
    importance_sampling: bool | str = AUTO
    learning_rate: float = 0.03
    learning_rate_half_life: float = 100.0
    gradient_clip: float = 0.05
    validate_every: int = 25
    validation_frames: int = 64
    validation_snr_db: float | None = None
    checkpoint_every: int = 25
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
    show_untrained: bool = True
    channel_weight: float = 0.01
    learn_pilot: bool | str = False
    aclr_weight: float = 0.0
    other_links: list[dict[str, Any] | str] = field(default_factory=list)
    other_snr_db: list[float] = field(default_factory=lambda: list(_OTHER_SNR_DB))
    other_frames: int = 3
    other_weight: float = 0.1
    frames_per_turn: int = 1
    unknown_noise: float = 0.0
    defaults_for: str = "cpu"
    learn_chirps: bool = False
    learn_constellation: bool = False
    papr_oversampling: int = 1

    def __post_init__(self) -> None:
        for name in (
            "steps",
            "batch_size",
            "frames_per_turn",
            "validate_every",
            "checkpoint_every",
        ):
            require_integer(name, getattr(self, name), 1, 10**12)
        require_integer("validation_frames", self.validation_frames, 1, MAX_VALIDATION_FRAMES)
        require_integer("seed", self.seed or 0, 0)
        self.importance_sampling = checked_sampling(self.importance_sampling)
        self.defaults_for = choose("defaults_for", self.defaults_for, ("cpu", "gpu"))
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
        if self.loss_exponent is None:  # A user's own loss is minimised as it is written.
            self.loss_exponent = 1.0 if "." in self.loss else 0.5
        require_positive("loss_exponent", self.loss_exponent, 1)
        require_number("snr_weight", self.snr_weight, 0, 4)
        require_number("unknown_noise", self.unknown_noise, 0, 1)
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
        require_snr(self.validation_snr_db or 0)
        require_integer("papr_oversampling", self.papr_oversampling, 1, 16)
        require(
            self.learn_prototype or not self.emission_weight,
            "emission_weight acts only with learn_prototype: true.",
        )
        require(
            self.learned_parts or not (self.papr_weight or self.aclr_weight),
            "papr_weight and aclr_weight act only with learn_prototype, learn_chirps, "
            "learn_constellation or learn_pilot. Set one to true.",
        )
        require(
            self.papr_weight or self.papr_oversampling == 1,
            "papr_oversampling acts only with a papr_weight. Set one.",
        )
        self.other_links = [one for entry in self.other_links for one in _listed_links(entry)]
        require(
            RANDOM not in self.other_links
            or (len(self.other_links), self.other_snr_db) == (1, list(_OTHER_SNR_DB)),
            f"other_links: {RANDOM} draws its own links and their SNRs. Remove any other entry, "
            "and other_snr_db.",
        )

    @property
    def learned_parts(self) -> list[str]:
        """Those of the transmitter whose `learn_` key is set."""
        parts = ("prototype", "chirps", "constellation", "pilot")
        return [part for part in parts if getattr(self, f"learn_{part}")]


def training_defaults(settings: Layer, receiver: Receiver | None = None) -> Layer:
    """What lies under the stacked `settings` of a training, beside the defaults of `Training`."""
    if settings.get("format_version", config.FORMAT_VERSION) < 4:
        return _DEFAULTS_BEFORE_VERSION_4
    sampling = {"importance_sampling": True if samples_every_link(settings) else AUTO}
    if receiver is None or receiver.is_given_channel:
        first = config.shipped_config("first-run")
        return first | {"training": sampling, "evaluation": first["evaluation"] | sampling}
    # Two more bits per symbol take about 7 dB more.
    more = 3.5 * (receiver.constellation.bits - 2)
    training = _RECEIVER_TRAINING | {"snr_db": [8 + more, 24 + more]}
    training |= {"unknown_noise": 0.3} if receiver.off_grid else {}
    evaluation = {"snr_db": [12 + more, 15 + more, 18 + more], "frames": 128}
    return {"training": training, "evaluation": evaluation | sampling}


def defaults_for(settings: Layer) -> str:
    """Whose defaults a training takes. A stored config keeps its own, and so its frames."""
    accelerator = build(Trainer, settings.get("trainer"), "trainer").accelerator
    own = "cpu" if accelerator == "cpu" or "format_version" in settings else "gpu"
    return (
        str(lookup(settings, "training", "defaults_for") or own)
        .strip()
        .lower()
        .replace("cuda", "gpu")
    )


def _for_gpu(training: Training, given: Layer, receiver: Receiver) -> Training:
    """With a GPU's batch and turns, unless they are `given`."""
    size = _GPU_BATCH if receiver.is_given_channel else _GPU_RECEIVER_BATCH
    size = training.batch_size if "batch_size" in given else size
    frames = size * (1 + training.other_frames * bool(training.other_links))
    turn = max(min(size, -(-frames // _GPU_TURNS)), training.frames_per_turn)
    turn = training.frames_per_turn if "frames_per_turn" in given else turn
    return replace(training, batch_size=size, frames_per_turn=turn)


def samples_every_link(settings: Layer) -> bool:
    """Whether they are of a version in which `importance_sampling` had no "auto"."""
    return bool(settings.get("format_version", config.FORMAT_VERSION) < 5)


@dataclass
class RunSettings:
    seed: int
    training: Training
    evaluation: Evaluation
    trainer: Trainer

    @classmethod
    def of(cls, settings: Layer, detector: nn.Module, links: Mapping[str, Link]) -> "RunSettings":
        """From stacked settings, over the defaults. A section that is built stays as it is."""
        receivers = [as_receiver(detector)]
        defaults, training = training_defaults(settings, *receivers), settings.get("training")
        if isinstance(training, dict | None):
            given = (training or {}) | {"defaults_for": defaults_for(settings)}
            training = build(Training, defaults.get("training", {}) | given, "training")
            if training.defaults_for == "gpu":
                training = _for_gpu(training, given, *receivers)
        return cls(
            config.seed_of(settings),
            build(Training, training, "training"),
            evaluation_section(
                settings.get("evaluation"), receivers, links.values(), defaults.get("evaluation")
            ),
            build(Trainer, settings.get("trainer"), "trainer"),
        )

    @property
    def training_seed(self) -> int:
        return self.seed if self.training.seed is None else self.training.seed

    def other_links(self, modulation: Modulation, allowed: Allowed) -> dict[str, Link]:
        """Those that are only trained on. They send the modulation of the run's own."""
        given: list[Any] = self.training.other_links
        with seeded(self.seed):
            return build_named_links(
                [nested(k) | {"modulation": modulation} for k in given], allowed
            )

    def stored(self, links: Mapping[str, Link], detector: nn.Module) -> Layer:
        """The run's config.yaml: every setting, in a form that gives the same run again."""
        described = describe(detector, DETECTORS)
        described.pop("modulation", None)
        return {
            "format_version": config.FORMAT_VERSION,
            "seed": self.seed,
            **links_layer(links),
            "detector": described,
            "training": asdict(self.training),
            "evaluation": self.evaluation.stored(),
            "trainer": asdict(self.trainer),
        }


def _listed_links(entry: Layer | str) -> list[Any]:
    """An entry of `training.other_links` is a link's section, a config that has some, or a word."""
    if not isinstance(entry, str):
        return [entry]
    if entry.strip().lower() == RANDOM:
        return [RANDOM]
    require(
        Path(entry).exists() or not get_close_matches(entry, [RANDOM], cutoff=0.75),
        f"There is no config {entry} for other_links. Did you mean {RANDOM}?",
    )
    settings = config.stacked([config.read_config(entry)])
    require("links" in settings or "link" in settings, f"{entry} has no `links`. List some there.")
    return link_sections(settings)
