"""afbm export"""

from afbm_torch.cli.detector_choice import add_detector_options, chosen_detector
from afbm_torch.cli.options import Parser
from afbm_torch.detectors.antennas import set_antennas
from afbm_torch.errors import require
from afbm_torch.export.api import export_detector
from afbm_torch.receivers.base import Receiver
from afbm_torch.storage.detector_file import load_link


def run(arguments: list[str]) -> None:
    parser = Parser("export")
    add_detector_options(parser)
    parser.add_output_file("its extension chooses the format: .onnx, .mat or .json")
    options = parser.parse_args(arguments)
    detector = chosen_detector(options)
    if isinstance(detector, Receiver):
        require(options.antennas is None, "A receiver has its link's antennas. Remove --antennas.")
        detector.link = load_link(options.detector, classes=options.allow_class)
    elif options.antennas:
        set_antennas(detector, options.antennas)
    print(export_detector(detector, options.out, overwrite=options.overwrite))
