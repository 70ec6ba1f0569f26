"""afbm sense"""

import argparse
from pathlib import Path

from afbm_torch.cli.launch import without_trainer
from afbm_torch.cli.options import LINK_FLAGS, Parser
from afbm_torch.errors import require, when_interrupted
from afbm_torch.experiments.evaluate import load_receivers, output_folder
from afbm_torch.experiments.sense.settings import Sensing
from afbm_torch.experiments.sense.sweep import default_link, sense
from afbm_torch.experiments.variation import ConfiguredLinks
from afbm_torch.io.frames import AXES
from afbm_torch.io.text import shell_line
from afbm_torch.settings import config
from afbm_torch.settings.building import build, section
from afbm_torch.settings.layers import Layer
from afbm_torch.settings.sweep_points import as_layer

_FLAGS = {
    "--snr": "sensing.snr_db",
    "--frames": "sensing.frames",
    "--methods": "sensing.methods",
    "--false-alarm": "sensing.false_alarm",
    "--estimate-noise": "sensing.estimate_noise",
    "--ranges": "link.channel.ranges_m",
    "--velocities": "link.channel.velocities_mps",
    "--powers": "link.channel.powers",
    "--spacing-m": "link.channel.spacing_m",
    "--max-range": "link.channel.max_range_m",
    "--max-speed": "link.channel.max_speed_mps",
    "--carrier-hz": "link.channel.carrier_hz",
    "--sample-rate-hz": "link.channel.sample_rate_hz",
    "--round-trip": "link.channel.round_trip",
} | {
    flag: key
    for flag, key in LINK_FLAGS.items()
    if not key.startswith("link.channel.") and not key.endswith(("users", "antennas"))
}


def run(arguments: list[str]) -> None:
    options, layers = _parse(arguments)
    layers, accelerator = without_trainer(layers)
    layers, over = config.without_over(layers)
    settings = section(config.stacked(layers).get("sensing"), "sensing")
    folder = output_folder(options.out, "sense")
    if any(
        Path(one).suffix.lower() not in ("", ".safetensors") and not Path(one).is_dir()
        for one in options.sources
    ):
        require(
            len(options.sources) == 1 and not over,
            "A file of samples goes alone. Remove the other names, and any --over.",
        )
        from afbm_torch.cli.sense_file import list_targets  # It loads matplotlib.

        list_targets(Path(options.sources[0]), layers, options, folder, accelerator)
        return
    receivers, stored = load_receivers(options.sources, options.allow_class)
    first = as_layer({key: values[0] for key, values in over.items() if key.startswith("link.")})
    links = ConfiguredLinks([default_link(stored), *layers], options.allow_class, first)
    require(
        (options.r_name, options.sent_name, options.slots, options.frames_axis)
        == ("r", "sent", None, None),
        "--r-name, --sent-name, --frames-axis and --slots need a file of samples. Remove them.",
    )
    plan: Layer = vars(build(Sensing, settings, "sensing")) | {"accelerator": accelerator}
    again = ["afbm", "sense", *arguments, *([] if options.out else ["--out", str(folder)])]
    with when_interrupted(f"Resume with: {shell_line(again)}"):
        seed, classes = config.seed_of(links.settings), options.allow_class
        results = sense(links, receivers, out=folder, seed=seed, over=over, classes=classes, **plan)
    print(f"\n{results}\n\nThe table and the figures are in {folder}")


def _parse(arguments: list[str]) -> tuple[argparse.Namespace, list[Layer]]:
    parser = Parser("sense")
    parser.add_argument(
        "sources",
        nargs="*",
        metavar="RECEIVER|FILE",
        help="receivers that sense without knowing the data, such as general-joint; or one "
        ".npz or .mat file of your own sent and received samples",
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="the results' folder (default: a new one under runs/); a sweep in it is resumed, or "
        "added to",
    )
    parser.add_over("sample-rate-hz 2e6 4e6")
    parser.add_argument("--r-name", default="r", help="in a file, the received samples")
    parser.add_argument("--sent-name", default="sent", help="in a file, the sent samples")
    parser.add_argument("--frames-axis", choices=AXES, help="in a file, where shapes leave it open")
    parser.add_argument("--slots", type=int, help="in a file, list only so many targets per frame")
    return parser.parse_with_settings(arguments, _FLAGS, ("link", "sensing", "trainer"))
