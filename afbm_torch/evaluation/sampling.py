"""On which links importance sampling is used.

It pays where a frame's errors follow from the energy of a few gains, which it shrinks together.
Elsewhere three frames in four get next to no weight. `benchmarks/studies.py sampling` measures it.
"""

from collections.abc import Iterable

from afbm_torch.channels.from_file import ChannelFile
from afbm_torch.channels.model import ChannelModel
from afbm_torch.errors import choose
from afbm_torch.link.link import Link

AUTO = "auto"
_MOST_GAINS = 6
_LEAST_POWER_RATIO = 0.5


def checked_sampling(setting: bool | str) -> bool | str:
    """A value of `importance_sampling`: True, False or "auto"."""
    if not isinstance(setting, str):
        return bool(setting)
    spelled = choose("importance_sampling", setting, (AUTO, "true", "false"))
    return AUTO if spelled == AUTO else spelled == "true"


def sampling_pays(link: Link) -> bool:
    """For one stream over a few independent Rayleigh gains of like power, each fixed for a frame.

    The waveform has no say, so links that differ only in it keep the same paths.
    """
    channel, antennas = link.channel, link.antennas
    if isinstance(channel, ChannelFile) or not isinstance(channel, ChannelModel):
        return False
    is_rayleigh = channel.name != "awgn" and not channel.line_of_sight and channel.sinusoids == 1
    is_independent = antennas.streams == 1 and (antennas.rx == 1 or not channel.correlation)
    are_few = len(channel.powers) * antennas.rx <= _MOST_GAINS
    are_alike = channel.powers.min() >= _LEAST_POWER_RATIO * channel.powers.max()
    return bool(is_rayleigh and is_independent and are_few and are_alike)


def is_sampled(link: Link, setting: bool | str) -> bool:
    """Whether the training or test frames are, under that value of `importance_sampling`."""
    return sampling_pays(link) if setting == AUTO else bool(setting)


def samples_alike(links: Iterable[Link], one: bool | str, other: bool | str) -> bool:
    """Whether two values of `importance_sampling` give the same frames, so that a run may go on."""
    return all(is_sampled(link, one) == is_sampled(link, other) for link in links)


def is_validation_sampled(link: Link, setting: bool | str) -> bool:
    """Validation frames are few, so they are sampled where it pays, even if the others are not."""
    return is_sampled(link, setting or AUTO)
