"""afbm waveform"""

from pathlib import Path

from afbm_torch.cli.options import LINK_FLAGS, Parser
from afbm_torch.errors import require, require_integer
from afbm_torch.experiments.evaluate import output_folder
from afbm_torch.io.atomic import is_unused
from afbm_torch.io.locks import locked_folder
from afbm_torch.reports.waveforms import report_waveforms
from afbm_torch.settings.config import build_config
from afbm_torch.settings.layers import over_stored
from afbm_torch.storage.detector_file import read_detector_file


def run(arguments: list[str]) -> None:
    parser = Parser("waveform")
    parser.add_argument(
        "stored",
        nargs="?",
        metavar="DETECTOR",
        help="take the waveform that this detector was trained on",
    )
    parser.add_argument("--frames", type=int, default=4000, help="for the PAPR (default: 4000)")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: a new folder under runs/")
    options, layers = parser.parse_with_settings(arguments, LINK_FLAGS, ("link",))
    require_integer("--frames", options.frames)
    stored = read_detector_file(options.stored).links if options.stored else {}
    config = build_config(over_stored(stored, layers), options.allow_class)
    folder = output_folder(options.out, "waveform")
    waveforms = {label: link.waveform for label, link in config.named_links.items()}
    with locked_folder(folder):
        require(is_unused(folder), f"{folder} is not empty. Name a new folder with --out.")
        pilots = {label: link.pilot for label, link in config.named_links.items()}
        rows = report_waveforms(waveforms, folder, options.frames, pilots)
    for row in rows:
        print(
            f"{row.pop('waveform')}:", ", ".join(f"{key} {value:.2f}" for key, value in row.items())
        )
    print(f"The figure and the table are in {folder}")
