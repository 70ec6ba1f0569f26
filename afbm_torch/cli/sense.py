"""afbm sense"""

import argparse
import warnings
from pathlib import Path

from afbm_torch.channels.scene import Scene
from afbm_torch.cli.options import LINK_FLAGS, Parser
from afbm_torch.errors import require, when_interrupted
from afbm_torch.experiments.evaluate import load_receivers, output_folder
from afbm_torch.experiments.sense.settings import Sensing
from afbm_torch.experiments.sense.sweep import default_link, sense
from afbm_torch.experiments.variation import ConfiguredLinks
from afbm_torch.io.atomic import is_unused
from afbm_torch.io.locks import locked_folder
from afbm_torch.io.tables import write_csv
from afbm_torch.io.text import shell_line
from afbm_torch.reports.printing import aligned
from afbm_torch.sensing.radar import SLOTS
from afbm_torch.settings import config
from afbm_torch.settings.building import build, section
from afbm_torch.settings.grid import as_layer
from afbm_torch.settings.layers import Layer, lookup, stacked

_SAMPLE_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5")
_FLAGS = {
    "--snr": "sensing.snr_db",
    "--frames": "sensing.frames",
    "--methods": "sensing.methods",
    "--false-alarm": "sensing.false_alarm",
    "--estimate-noise": "sensing.estimate_noise",
    "--ranges": "link.channel.ranges_m",
    "--velocities": "link.channel.velocities_mps",
    "--powers": "link.channel.powers",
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
_TARGETS_VERSION = 1
_MOST_SHOWN = 24


def run(arguments: list[str]) -> None:
    options, layers = _parse(arguments)
    layers, over = config.without_over(layers)
    settings = section(stacked(layers).get("sensing"), "sensing")
    files = [one for one in options.sources if Path(one).suffix.lower() in _SAMPLE_SUFFIXES]
    require(
        not files or (len(options.sources) == 1 and not over),
        "A file of samples goes alone. Remove the other names, and any --over.",
    )
    receivers, stored = load_receivers([] if files else options.sources, options.allow_class)
    first = as_layer({key: values[0] for key, values in over.items() if key.startswith("link.")})
    links = ConfiguredLinks([default_link(stored), *layers], options.allow_class, first)
    folder = output_folder(options.out, "sense")
    if files:
        _list_targets(Path(files[0]), links, settings, options, folder)
        return
    require(
        (options.r_name, options.sent_name, options.slots) == ("r", "sent", SLOTS),
        "--r-name, --sent-name and --slots apply only to a file of samples. Remove them.",
    )
    plan = vars(build(Sensing, settings, "sensing"))
    again = ["afbm", "sense", *arguments, *([] if options.out else ["--out", str(folder)])]
    with when_interrupted(f"Resume with: {shell_line(again)}"):
        seed, classes = config.seed_of(links.settings), options.allow_class
        results = sense(links, receivers, out=folder, seed=seed, over=over, classes=classes, **plan)
    print(f"\n{results}\n\nThe table and the figures are in {folder}")


def _list_targets(
    path: Path, links: ConfiguredLinks, settings: Layer, options: argparse.Namespace, folder: Path
) -> None:
    # These load matplotlib, which a refused sweep should not wait for.
    from afbm_torch.experiments.sense.capture import sense_file
    from afbm_torch.reports.figures import save_figure
    from afbm_torch.reports.range_velocity import map_figure

    link, *others = links.values()
    scene, given = link.channel, lookup(links.settings, "link", "channel") or {}
    require(not others and isinstance(scene, Scene), "A file needs one link, with a scene.")
    assert isinstance(scene, Scene)
    require(
        {"carrier_hz", "sample_rate_hz"} <= given.keys(),
        "Metres and m/s need the radio's settings. Add --carrier-hz and --sample-rate-hz, as in "
        "--carrier-hz 3.5e9 --sample-rate-hz 3.84e6.",
    )
    false_alarm = build(Sensing, settings, "sensing").false_alarm
    require(is_unused(folder), f"{folder} already holds files. Name a new folder with --out.")
    print(f"{link.waveform.label}, {scene.describe_radio(link.waveform)}")
    capture = sense_file(path, link, options.r_name, options.sent_name, false_alarm, options.slots)
    with locked_folder(folder):
        if capture.targets:
            marked = [row | {"format_version": _TARGETS_VERSION} for row in capture.targets]
            write_csv(folder / "targets.csv", marked)
        save_figure(map_figure(capture.map, capture.targets), folder / "range-doppler")

    searched = f"{scene.max_range_m:g} m and ±{scene.max_speed_mps:g} m/s"
    print(f"Found {len(capture.targets)} targets in {capture.frames} frames, within {searched}.")
    if capture.targets:
        lines = [["frame", "range (m)", "velocity (m/s)", "gain (dB)", "echo's SNR (dB)"]]
        for row in capture.targets[:_MOST_SHOWN]:
            place = f"{row['range_m']:.2f} ± {row['range_deviation_m']:.2g}"
            speed = f"{row['velocity_mps']:+.2f} ± {row['velocity_deviation_mps']:.2g}"
            levels = (f"{row[key]:.1f}" for key in ("gain_db", "echo_snr_db"))
            lines.append([str(row["frame"]), place, speed, *levels])
        print("\n".join(aligned(lines)))
        print("An approaching target is positive, and ± is the least standard deviation.")
        print(f"All targets and the map are in {folder}")
    else:
        print(
            "Check that the received frames start where the sent ones do, and raise --max-range "
            f"or --max-speed. The map is in {folder}"
        )
    if capture.at_edge:
        warnings.warn(
            f"{capture.at_edge} targets lie on the edge of the search, so a strong echo may lie "
            "beyond it and cause false ones. Raise --max-range or --max-speed.",
            stacklevel=1,
        )
    frames = [row["frame"] for row in capture.targets]
    if any(a == b for a, b in zip(frames, frames[options.slots - 1 :], strict=False)):
        warnings.warn(
            f"A frame has filled all {options.slots} slots, and may hold more. Raise --slots.",
            stacklevel=1,
        )


def _parse(arguments: list[str]) -> tuple[argparse.Namespace, list[Layer]]:
    parser = Parser("sense")
    parser.add_argument(
        "sources",
        nargs="*",
        metavar="RECEIVER|FILE",
        help="receivers that sense without knowing the data, such as general-qpsk-joint; or one "
        ".npz or .mat file of your own sent and received samples",
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="the results' folder (default: a new one under runs/); a sweep in it is resumed, or "
        "added to",
    )
    parser.add_over("link.channel.spacing_m 20 80")
    parser.add_argument("--r-name", default="r", help="in a file, the received samples")
    parser.add_argument("--sent-name", default="sent", help="in a file, the sent samples")
    parser.add_argument(
        "--slots", type=int, default=SLOTS, help=f"in a file, the most targets per frame ({SLOTS})"
    )
    return parser.parse_with_settings(arguments, _FLAGS, ("link", "sensing"))
