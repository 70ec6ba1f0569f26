"""The options that commands share: config files, and a flag for every key."""

import argparse
import re
from collections.abc import Collection, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn

from afbm_torch.cli import COMMANDS
from afbm_torch.errors import InputError, require
from afbm_torch.io.yaml_files import parse_value, parse_yaml
from afbm_torch.settings.config import named_classes, read_config
from afbm_torch.settings.layers import Layer, assign, lookup
from afbm_torch.settings.sweep_points import SHORT_NAMES

LINK_FLAGS = {"--seed": "seed"} | {
    f"--{name.replace('_', '-')}": key
    for name, key in SHORT_NAMES.items()
    if key.startswith("link.")
}
SWEEP_FLAGS = {
    "--snr": "evaluation.snr_db",
    "--frames": "evaluation.frames",
    "--precision": "evaluation.precision",
    "--importance-sampling": "evaluation.importance_sampling",
    "--baselines": "evaluation.baselines",
    "--target-ber": "evaluation.target_ber",
    "--target-bler": "evaluation.target_bler",
    "--metric": "evaluation.metric",
    "--estimate-noise": "evaluation.estimate_noise",
}
DETECTOR_HELP = "a detector file, a run's folder or a shipped name such as hermite-qpsk"
_HELP = {
    "--paths": 'sets link.channel.paths: a number, or a range such as "[2, 6]"',
    "--correlation": 'between antennas: low, medium, medium-a, high, or "[receiver, user]"',
    "--snr": "Es/N0 in dB: values, or first:step:last as in 0:2:20",
    "--trainer.accelerator": "cpu (default), or cuda for a GPU",
    "--methods": "sets sensing.methods: any of search, cfar and grid",
    "--from": f"fine-tune {DETECTOR_HELP}, on its own link unless another is given",
}
_LISTS = (
    *("snr_db", "baselines", "prototype", "user_powers_db"),
    *("methods", "powers", "ranges_m", "velocities_mps"),
)
_SWITCHES = (
    "importance_sampling",
    "learn_prototype",
    "learn_chirps",
    "learn_constellation",
    "learn_pilot",
    "estimate_noise",
    "fractional_delays",
    "exact_delays",
    "integer_dopplers",
)


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str) -> None:
        summary = COMMANDS[command]
        super().__init__(
            f"afbm {command}", description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
        )
        # Or -4:2:10 and -1e-3 would be taken for flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        unknown = re.match(r"unrecognized arguments: (--[\w-]+)", message)
        close = (
            get_close_matches(unknown[1], self._option_string_actions, 1, 0.8) if unknown else []
        )
        hint = f" Did you mean {close[0]}?" if close else ""
        raise InputError(f"{message}.{hint} See `{self.prog} --help`.")

    def add_output_file(self, content: str) -> None:
        self.add_argument("--out", type=Path, required=True, metavar="FILE", help=content)
        self.add_argument("--overwrite", action="store_true", help="replace --out if it exists")

    def add_allow_class(self) -> None:
        self.add_argument(
            "--allow-class",
            action="append",
            default=[],
            metavar="MODULE.CLASS",
            help="a class or function of your own that a stored detector or run may name",
        )

    def add_over(self, example: str) -> None:
        self.add_argument(
            "--over",
            action="append",
            nargs="+",
            metavar=("KEY", "VALUE"),
            help=f"sweep a key or a flag's name, as in --over {example}; repeat it for more keys",
        )

    def parse_with_settings(
        self, arguments: Sequence[str], flags: dict[str, str], sections: Collection[str]
    ) -> tuple[argparse.Namespace, list[Layer]]:
        """The options, and the config files' layers followed by that of the flags, which wins."""
        self.add_argument(
            "--config",
            action="append",
            default=[],
            metavar="FILE",
            help="a YAML file or a shipped config's name; may be repeated",
        )
        self.add_allow_class()
        self.epilog = (
            f"Every key under {', '.join(sections)} in docs/reference/configuration.md is a flag "
            "too, as in --link.waveform.symbols 4. A flag wins over a config file."
        )
        spelled = {argument.partition("=")[0] for argument in arguments}
        dotted = {
            flag: key
            for flag in sorted(spelled)
            if flag.startswith("--")
            and (key := flag[2:].lower().replace("-", "_")).split(".")[0] in sections
            and "." in key
        }
        if "trainer" in sections:
            dotted["--trainer.accelerator"] = "trainer.accelerator"
        for flag, key in (flags | dotted).items():
            leaf = key.rpartition(".")[2]
            self.add_argument(
                flag,
                dest=f"={key}",
                default=argparse.SUPPRESS,
                metavar=leaf.upper(),
                nargs="*" if leaf in _LISTS else "?" if leaf in _SWITCHES else None,
                const="true" if leaf in _SWITCHES else None,
                help=_HELP.get(flag, f"sets {key}"),
            )
        options = self.parse_intermixed_args(arguments)
        overrides: Layer = {}
        for name, text in vars(options).items():
            if name.startswith("="):
                assign(overrides, name[1:], flag_value(name[1:], text))
        if getattr(options, "over", None):
            overrides["over"] = _over(options.over, flags, overrides)
        layers = [*map(read_config, options.config), overrides]
        options.allow_class += named_classes(layers)
        return options, layers


def _over(given: list[list[str]], flags: dict[str, str], overrides: Layer) -> Layer:
    over: Layer = {}
    for name, *values in given:
        key = name.lower().replace("-", "_")
        key = flags.get(f"--{key.replace('_', '-')}", SHORT_NAMES.get(key, key))
        require(
            key not in over and lookup(overrides, *key.split(".")) is None,
            f"{key} is given twice. Keep one --over for it, and no flag.",
        )
        for value in values:
            require(
                "," not in value or value.startswith(("[", "{")) or Path(value).exists(),
                f"{key}: separate values with spaces and write decimal points, not {value!r}.",
            )
        over[key] = [flag_value(f"over.{key}", value) for value in values]
    return over


def flag_value(key: str, text: str | list[str]) -> Any:
    joined = text if isinstance(text, str) else " ".join(text)
    if joined.startswith(("[", "{")):
        return parse_yaml(joined, f"--{key}", key)
    if isinstance(text, str):
        return parse_value(key, text)
    if any("," in item and not Path(item).exists() for item in text):
        raise InputError(
            f"{key}: separate values with spaces and write decimal points, not {joined!r}."
        )
    values = [parse_value(key, item) for item in text]
    return (
        values[0]
        if len(values) == 1 and values[0] is not None
        else [v for v in values if v is not None]
    )
