"""What a reader of a comparison's figures must know."""

from afbm_torch.experiments.compare.settings import Comparison
from afbm_torch.experiments.compare.tuning import POOL
from afbm_torch.link.linearity import ACLR_LIMIT_DB, EDGE_WINDOW, EVM_LIMITS, OCCUPANCY
from afbm_torch.link.link import Link
from afbm_torch.settings.layers import Layer


def assumptions(plan: Comparison, link: Link, shared: Layer) -> list[str]:
    """`link` is any contender's, and `shared` the config's section."""
    assert link.code is not None
    channel = ", ".join(f"{key} {value!s:.60}" for key, value in shared["channel"].items())
    carrier = f", at {plan.carrier_hz / 1e9:g} GHz" if plan.speeds_kmh else ""
    found = [
        f"Every frame takes {plan.bandwidth_hz / 1e6:g} MHz and at most "
        f"{plan.frame_seconds * 1e3:g} ms, with its prefixes and tails. Its symbols, pilots and "
        "guards among them, fill the share `time` of that.",
        "Each user sends the same number of bits, as one 5G LDPC word that is decoded with "
        f"{link.code.iterations} iterations, feedback included. There is no CRC, HARQ or power "
        "control.",
        f"Every contender meets the same draws of the channel ({channel}){carrier}. Receivers are "
        "told the noise's variance and the frame's timing.",
        *(_of_amplifier(shared) if link.amplifier else [_OF_ENERGY]),
        f"The modulation and every list of values are settled on the {plan.validation_frames} "
        f"weakest of {POOL * plan.validation_frames} validation frames, none of which is tested.",
        f"Brackets are 95 % intervals over {plan.frames} test frames, paired for the gains. Each "
        "holds for itself, not for all at once. The SNR is interpolated over at most 1 dB.",
    ]
    if link.radios:
        found.append(f"Every contender has the same hardware: {link.radios.describe()}.")
    if any(one.stream for one in plan.contenders):
        found.append(
            "A stream has no prefix. Its tails overlap the neighbouring frames, and the detector "
            "is not told of their interference."
        )
    if plan.most_values:
        found.append(f"Only the first {plan.most_values} values of each list are tried.")
    return found + plan.notes


_OF_ENERGY = (
    "The SNR is the energy that a stream sends in a frame, with its pilots and prefixes, over N_0 "
    "times the band and the frame's time. A gain is the reference's SNR less this one's."
)


def _of_amplifier(shared: Layer) -> list[str]:
    evm = ", ".join(f"{100 * limit:g} % for {name}" for name, limit in EVM_LIMITS.items())
    stated = ", ".join(f"{key} {value}" for key, value in shared["amplifier"].items())
    least = (
        f"It is the least for an ACLR of {ACLR_LIMIT_DB:g} dB and an EVM of {evm}. The band fills "
        f"{100 * OCCUPANCY:g} % of the channels' spacing, and the EVM counts only the amplifier's "
        "distortion. No emission mask applies."
    )
    is_stated = "back_off_db" in shared["amplifier"]
    return [
        "The SNR is the mean power over the symbols' own time, over the noise in the band. The sum "
        "is the amplifier's saturated power over that noise. A gain is the reference's sum less "
        "this one's. The CSV file also has E_b/N_0, which counts the prefixes' energy.",
        f"The amplifier ({stated}) has no memory or predistortion, and receivers take its "
        f"distortion as noise. {EDGE_WINDOW} samples of each prefix are a raised-cosine edge, "
        "which only the ACLR sees.",
        "The back-off is that of the output, and its own error is in the intervals. "
        + ("No limit on the ACLR or the EVM applies." if is_stated else least),
    ]
