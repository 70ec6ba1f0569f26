"""Our 5G uplink against Sionna's PUSCH chain, on the same fading: `python benchmarks/pusch.py`.

Both send one slot of 10 resource blocks at 30 kHz, with four DMRS symbols and data between them,
through TDL-C of 300 ns at 4 GHz. Both carry the same bits, CRC included, and decode for as long.
"""

import argparse
from collections.abc import Callable

import numpy as np
import torch
from sionna.phy import nr, ofdm
from sionna.phy.channel import ApplyTimeChannel
from torch import Tensor

import afbm_torch as at
from afbm_torch.channels.propagation import SINC_REACH
from afbm_torch.evaluation.metrics import wrong_bits
from afbm_torch.evaluation.statistics import Weighted, interval_cells, resampled_means, snr_at
from afbm_torch.link.code import ITERATIONS
from afbm_torch.link.frames import in_batches

SUBCARRIERS, SYMBOLS, PREFIX, SPACING_HZ, CRC_BITS = 120, 14, 9, 30e3, 16
MCS = {"qpsk": 7, "16qam": 14}
TARGET_BLER = 0.1
Chain = Callable[[range, float], Tensor]
"""From the frames' numbers and an SNR to whether each block is wrong."""


def transmitter(modulation: str) -> nr.PUSCHTransmitter:
    config = nr.PUSCHConfig()
    config.carrier.subcarrier_spacing, config.carrier.n_size_grid = SPACING_HZ / 1e3, 10
    config.carrier.slot_number = 1  # In the slot 0, it would give every symbol the long prefix.
    config.dmrs.additional_position, config.dmrs.num_cdm_groups_without_data = 3, 1
    config.tb.mcs_index = MCS[modulation]
    return nr.PUSCHTransmitter(config, output_domain="time")


def our_link(modulation: str, speed_kmh: float, early: int = 0) -> at.Link:
    """With the FFT's window `early` by so many samples."""
    encoder = transmitter(modulation)._tb_encoder
    channel = at.ChannelModel(
        "tdl-c",
        speed_kmh=speed_kmh,
        sample_rate_hz=SUBCARRIERS * SPACING_HZ,
        fractional_delays=True,
        sinusoids=8,
        timing_offset=early,
    )
    rate, waveform = (encoder.k + CRC_BITS) / encoder.n, at.OFDM(SUBCARRIERS, SYMBOLS, PREFIX)
    return at.Link(waveform, channel, modulation, "time", pilot_layout="dmrs", code_rate=rate)


def ours(link: at.Link, detector: at.Detector) -> Chain:
    receiver = at.PilotReceiver("wiener", detector)

    def errors(indices: range, snr_db: float) -> Tensor:
        frames = link.frames(indices)
        return wrong_bits(receiver(*frames.receive(snr_db), link=link), frames).any(1)

    return errors


def sionna(link: at.Link, speed_kmh: float, early: int) -> Chain:
    """On the paths of `link`, with the FFT's window `early` by so many samples."""
    sender, slot = transmitter(link.constellation.name), (SUBCARRIERS + PREFIX) * SYMBOLS
    grid, lags = sender.resource_grid, torch.arange(link.channel.lag_count) - SINC_REACH
    assert grid.num_time_samples == slot and grid.num_data_symbols == link.transmitter.symbols
    in_time = ofdm.tdl_time_cov_mat("C", speed_kmh / 3.6, 4e9, grid.ofdm_symbol_duration, SYMBOLS)
    in_frequency = ofdm.tdl_freq_cov_mat("C", SPACING_HZ, SUBCARRIERS, 300e-9)
    estimator = nr.PUSCHLMMSEChannelEstimator(grid, 1, 3, 1, in_time, in_frequency)
    decoder = nr.TBDecoder(sender._tb_encoder, num_bp_iter=ITERATIONS)
    receiver = nr.PUSCHReceiver(
        sender, estimator, tb_decoder=decoder, input_domain="time", l_min=-early
    )
    channel = ApplyTimeChannel(slot, len(lags))
    times = (torch.arange(slot + len(lags) - 1) - SINC_REACH - PREFIX) / link.waveform.samples

    def errors(indices: range, snr_db: float) -> Tensor:
        gains, delays, dopplers = link.frames(indices).paths
        tones = torch.exp(-2j * torch.pi * times[:, None] * dopplers[:, None]) * gains[:, None]
        taps = (tones @ torch.sinc(lags - delays[..., None]).to(tones)).to(torch.complex64)
        (sent, bits), noise_var = sender(len(indices)), 10 ** (-snr_db / 10)
        received = channel(sent, taps[:, None, None, None, None], noise_var)
        return (receiver(received[..., SINC_REACH - early :], noise_var) != bits).flatten(1).any(1)

    return errors


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--modulation", choices=MCS, default="qpsk")
    parser.add_argument("--speed", type=float, default=500, help="in km/h")
    parser.add_argument("--snr", type=float, nargs="+", default=[5, 7, 9])
    parser.add_argument("--frames", type=int, default=384)
    options = parser.parse_args()
    modulation, speed = options.modulation, options.speed
    link, early = our_link(modulation, speed), our_link(modulation, speed, early=2)
    chains = {
        "ours: Wiener and LMMSE": ours(link, at.LMMSE(modulation)),
        "ours: the same, window 2 early": ours(early, at.LMMSE(modulation)),
        "Sionna: window 6 early, its default": sionna(link, speed, early=SINC_REACH),
        "Sionna: window 2 early": sionna(link, speed, early=2),
    }
    print(link.describe())
    wrong = np.zeros((len(options.snr), options.frames, len(chains)))
    for place, (name, chain) in enumerate(chains.items()):
        for point, snr_db in enumerate(options.snr):
            batches = in_batches(options.frames, 16)
            wrong[point, :, place] = torch.cat([chain(some, snr_db) for some in batches])
        print(f"{name:36} block errors: {wrong[..., place].sum(1).astype(int)}", flush=True)

    curves = resampled_means([Weighted(point, np.ones(options.frames)) for point in wrong])
    curves = curves.clip(min=0.5 / options.frames)
    needed = [snr_at(np.array(options.snr), one, TARGET_BLER) for one in curves.transpose(2, 0, 1)]
    for name, own in zip(chains, needed, strict=True):
        cells = interval_cells(own, "snr_db", "snr") | interval_cells(
            own - needed[0], "more", "more"
        )
        print(f"{name:36}", {key: value and round(value, 2) for key, value in cells.items()})


if __name__ == "__main__":
    main()
