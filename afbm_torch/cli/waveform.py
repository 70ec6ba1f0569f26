"""afbm waveform"""

from pathlib import Path

from afbm_torch.cli.options import LINK_FLAGS, Parser
from afbm_torch.errors import require, require_integer
from afbm_torch.experiments.evaluate import output_folder
from afbm_torch.io.atomic import is_unused
from afbm_torch.io.locks import locked_folder
from afbm_torch.link.linearity import EDGE_WINDOW, guard_lengths
from afbm_torch.reports.printing import aligned
from afbm_torch.reports.waveforms import report_waveforms
from afbm_torch.settings.config import links_of, over_defaults, over_stored
from afbm_torch.storage.detector_file import read_detector_file

_TITLES = {
    "samples_per_symbol": "Samples per symbol",
    "sir_db": "Signal over its own interference (dB)",
    "oversampled_papr_db_at_1e-2": "PAPR that 1 % of the frames exceed (dB)",
    "papr_db_at_1e-2": "The same without the peaks between the samples (dB)",
    "psd_db_beyond_0.75_bandwidths": "Emission beyond 0.75 bandwidths from the centre (dB)",
    "least_input_back_off_db": "Least input back-off for 3GPP's limits (dB)",
    "least_output_back_off_db": "Least output back-off (dB)",
}


def run(arguments: list[str]) -> None:
    parser = Parser("waveform")
    parser.add_argument(
        "stored",
        nargs="?",
        metavar="DETECTOR",
        help="take the waveform that this detector was trained on",
    )
    parser.add_argument("--frames", type=int, default=4000, help="for the PAPR (default: 4000)")
    parser.add_argument(
        "--edge-window",
        type=int,
        metavar="SAMPLES",
        help=f"for the ACLR of waveforms without a filter (default: {EDGE_WINDOW})",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: a new folder under runs/")
    options, layers = parser.parse_with_settings(arguments, LINK_FLAGS, ("link",))
    require_integer("--frames", options.frames)
    stored = read_detector_file(options.stored).links if options.stored else {}
    links = links_of(over_defaults(over_stored(stored, layers)), options.allow_class)
    for link in links.values():
        guard_lengths(link, options.edge_window)  # Refuses before the folder is made.
    folder = output_folder(options.out, "waveform")
    with locked_folder(folder):
        require(is_unused(folder), f"{folder} is not empty. Name a new folder with --out.")
        rows = report_waveforms(links, folder, options.frames, options.edge_window)
    lines = [["", *(row["waveform"] for row in rows)]]
    for key, title in _TITLES.items():
        lines.append([title, *("none" if r[key] is None else f"{r[key]:z.2f}" for r in rows)])
    print("\n".join(aligned(lines)))
    print(f"The figure and the table are in {folder}")
