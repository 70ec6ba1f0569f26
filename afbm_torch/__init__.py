"""Deep-unfolded detection of Affine Filter Bank Modulation.

The names in `__all__` are the public API; everything else is internal. They load on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from afbm_torch import _moved

if TYPE_CHECKING:
    from afbm_torch.channels.amplifier import Amplifier as Amplifier
    from afbm_torch.channels.model import ChannelModel as ChannelModel
    from afbm_torch.channels.propagation import DoublyDispersiveChannel as DoublyDispersiveChannel
    from afbm_torch.channels.propagation import Paths as Paths
    from afbm_torch.detectors.base import Detector as Detector
    from afbm_torch.detectors.ep.exact import EP as EP
    from afbm_torch.detectors.ep.oamp import OAMP as OAMP
    from afbm_torch.detectors.ep.unfolded import UnfoldedEP as UnfoldedEP
    from afbm_torch.detectors.gabp.classic import GaBP as GaBP
    from afbm_torch.detectors.gabp.unfolded import UnfoldedGaBP as UnfoldedGaBP
    from afbm_torch.detectors.gaussians import Belief as Belief
    from afbm_torch.detectors.gaussians import Gaussian as Gaussian
    from afbm_torch.detectors.lmmse import LMMSE as LMMSE
    from afbm_torch.detectors.mrc import MRC as MRC
    from afbm_torch.detectors.oamp_net import OAMPNet as OAMPNet
    from afbm_torch.detectors.problem import Problem as Problem
    from afbm_torch.errors import InputError as InputError
    from afbm_torch.evaluation.results import Results as Results
    from afbm_torch.evaluation.training_range import TrainingRangeWarning as TrainingRangeWarning
    from afbm_torch.experiments.evaluate import evaluate as evaluate
    from afbm_torch.export.api import export_detector as export_detector
    from afbm_torch.link.frames import Frames as Frames
    from afbm_torch.link.linearity import least_back_off as least_back_off
    from afbm_torch.link.linearity import linearity as linearity
    from afbm_torch.link.link import Link as Link
    from afbm_torch.link.link import LinkWarning as LinkWarning
    from afbm_torch.link.matrix import MatrixLink as MatrixLink
    from afbm_torch.modulation import Constellation as Constellation
    from afbm_torch.modulation import constellation as constellation
    from afbm_torch.operators.base import Operator as Operator
    from afbm_torch.receivers.base import Estimate as Estimate
    from afbm_torch.receivers.base import Receiver as Receiver
    from afbm_torch.receivers.calling import nmse as nmse
    from afbm_torch.receivers.joint import JointReceiver as JointReceiver
    from afbm_torch.reports.plotting import plot as plot
    from afbm_torch.reports.stored import load_results as load_results
    from afbm_torch.storage.detector_file import load_detector as load_detector
    from afbm_torch.storage.detector_file import load_link as load_link
    from afbm_torch.storage.detector_file import load_receiver as load_receiver
    from afbm_torch.storage.detector_file import save_detector as save_detector
    from afbm_torch.training.api import train as train
    from afbm_torch.training.data import FrameData as FrameData
    from afbm_torch.training.module import DetectorModule as DetectorModule
    from afbm_torch.waveforms.afbm import AFBM as AFBM
    from afbm_torch.waveforms.afdm import AFDM as AFDM
    from afbm_torch.waveforms.base import Waveform as Waveform
    from afbm_torch.waveforms.dfts_ofdm import DFTsOFDM as DFTsOFDM
    from afbm_torch.waveforms.metrics import ambiguity_db as ambiguity_db
    from afbm_torch.waveforms.metrics import emission_db as emission_db
    from afbm_torch.waveforms.metrics import papr_db as papr_db
    from afbm_torch.waveforms.metrics import sir_db as sir_db
    from afbm_torch.waveforms.metrics import spectrum_db as spectrum_db
    from afbm_torch.waveforms.ofdm import OFDM as OFDM
    from afbm_torch.waveforms.otfs import OTFS as OTFS

__version__ = "0.2.0"

_EXPORTS = {
    "channels.amplifier": ["Amplifier"],
    "channels.model": ["ChannelModel"],
    "channels.propagation": ["DoublyDispersiveChannel", "Paths"],
    "detectors.base": ["Detector"],
    "detectors.ep.exact": ["EP"],
    "detectors.ep.oamp": ["OAMP"],
    "detectors.ep.unfolded": ["UnfoldedEP"],
    "detectors.gabp.classic": ["GaBP"],
    "detectors.gabp.unfolded": ["UnfoldedGaBP"],
    "detectors.gaussians": ["Belief", "Gaussian"],
    "detectors.lmmse": ["LMMSE"],
    "detectors.mrc": ["MRC"],
    "detectors.oamp_net": ["OAMPNet"],
    "detectors.problem": ["Problem"],
    "errors": ["InputError"],
    "evaluation.results": ["Results"],
    "evaluation.training_range": ["TrainingRangeWarning"],
    "experiments.evaluate": ["evaluate"],
    "export.api": ["export_detector"],
    "link.frames": ["Frames"],
    "link.linearity": ["least_back_off", "linearity"],
    "link.link": ["Link", "LinkWarning"],
    "link.matrix": ["MatrixLink"],
    "modulation": ["Constellation", "constellation"],
    "operators.base": ["Operator"],
    "receivers.base": ["Estimate", "Receiver"],
    "receivers.calling": ["nmse"],
    "receivers.joint": ["JointReceiver"],
    "reports.plotting": ["plot"],
    "reports.stored": ["load_results"],
    "storage.detector_file": ["load_detector", "load_link", "load_receiver", "save_detector"],
    "training.data": ["FrameData"],
    "training.module": ["DetectorModule"],
    "training.api": ["train"],
    "waveforms.afbm": ["AFBM"],
    "waveforms.afdm": ["AFDM"],
    "waveforms.base": ["Waveform"],
    "waveforms.dfts_ofdm": ["DFTsOFDM"],
    "waveforms.metrics": ["ambiguity_db", "emission_db", "papr_db", "sir_db", "spectrum_db"],
    "waveforms.ofdm": ["OFDM"],
    "waveforms.otfs": ["OTFS"],
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULES)
_moved.install()


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'afbm_torch' has no attribute {name!r}")
    return getattr(import_module(f"afbm_torch.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
