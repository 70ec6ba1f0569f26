"""afbm export"""

from afbm_torch.cli.detector_choice import add_detector_options, chosen_detector
from afbm_torch.cli.options import Parser, flag_value
from afbm_torch.detectors.antennas import set_antennas
from afbm_torch.errors import require
from afbm_torch.export.api import export_detector
from afbm_torch.receivers.base import Receiver
from afbm_torch.settings.links import build_links, describe_link
from afbm_torch.storage.detector_file import load_link


def run(arguments: list[str]) -> None:
    parser = Parser("export")
    add_detector_options(parser)
    parser.add_output_file("its extension chooses the format: .pt2, .onnx, .mat or .json")
    parser.add_argument(
        "--estimate-noise", action="store_true", help="a receiver's .pt2 then takes no noise_var"
    )
    options = parser.parse_args(arguments)
    detector = chosen_detector(options)
    if isinstance(detector, Receiver):
        require(options.antennas is None, "A receiver has its link's antennas. Remove --antennas.")
        detector.link = link = load_link(options.detector, classes=options.allow_class)
        if options.modulation:
            points = {"modulation": flag_value("modulation", options.modulation)}
            (detector.link,) = build_links(describe_link(link) | points, options.allow_class)
    elif options.antennas:
        set_antennas(detector, options.antennas)
    chosen = {"estimate_noise": options.estimate_noise, "overwrite": options.overwrite}
    print(export_detector(detector, options.out, **chosen))
