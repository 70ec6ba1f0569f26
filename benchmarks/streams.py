"""The studies behind docs/results/receivers.md: `python benchmarks/streams.py STUDY...`."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import torch
from scipy.signal import resample
from scipy.stats import beta, chi2

import afbm_torch as at

RECEIVER, RATE_HZ, CHUNK = "general-qpsk-joint", 3.84e6, 64
GAPS = {"regular": (30, 30), "irregular": (30, 1000), "isolated": (25_000, 26_000)}


def fading_link(**channel: object) -> at.Link:
    model = at.ChannelModel(**{"exact_delays": True} | channel)
    return at.Link(at.AFBM(), model, domain="time", pilot_share=0.08)


def noise(rng: np.random.Generator, count: int, variance: float) -> np.ndarray:
    return (variance / 2) ** 0.5 * rng.normal(size=(count, 2)).view(complex)[:, 0]


def recorded(
    r: np.ndarray, noise_var: float, gaps: tuple[int, int], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The noisy frames r between gaps of noise, at twice their rate, and where they start.

    The carrier is up to 50 kHz off, and the clock 25 ppm. So a stream and the frames that are cut
    exactly have the same noise, and their difference shows with few frames.
    """
    lengths = rng.integers(gaps[0], gaps[1] + 1, len(r)) + np.eye(1, len(r), dtype=int)[
        0
    ] * rng.integers(999)
    pieces = [
        part
        for n, frame in zip(lengths, r, strict=True)
        for part in (noise(rng, n, noise_var), frame)
    ]
    stream = np.concatenate([*pieces, noise(rng, 500, noise_var)])
    count = round(2 * len(stream) * (1 + rng.uniform(-25e-6, 25e-6)))
    beside = np.fft.fft(noise(rng, count, 2 * noise_var)) * (np.abs(np.fft.fftfreq(count)) > 0.25)
    turns = np.exp(2j * np.pi * rng.uniform(-50e3, 50e3) / (2 * RATE_HZ) * np.arange(count))
    starts = np.cumsum(lengths + r.shape[1]) - r.shape[1]
    return (resample(stream, count) + np.fft.ifft(beside)) * turns, starts * count / len(stream)


def owners(found: torch.Tensor, starts: np.ndarray) -> np.ndarray:
    """The true frame of each found start, or −1. Paths lie up to 16 samples after a start."""
    misses = np.abs(found.numpy()[:, None] - starts - 16)
    return np.where(misses.min(1, initial=np.inf) < 48, misses.argmin(1), -1)


@torch.no_grad()
def loss(frames: int = 768, snr_db: tuple[float, ...] = (14, 16.5), stream: str = "test") -> None:
    """At a BER of 1e-3, with σ² unknown on both sides. A missed frame counts as half wrong."""
    link, receiver = fading_link(), at.load_receiver(RECEIVER)
    synchroniser, kinds = at.Synchroniser(link, 2 * RATE_HZ), ("regular", "irregular")
    rates, weights = np.full((1 + len(kinds), len(snr_db), frames), 0.5), np.zeros(frames)
    missed = dict.fromkeys(kinds, 0.0)

    def error_rates(r: torch.Tensor, bits: torch.Tensor, own: at.Link) -> np.ndarray:
        llr = torch.cat([receiver(part, link=own).llr for part in r.split(16)])
        return ((llr > 0) != bits).float().where(llr != 0, 0.5).mean((1, 2)).numpy()

    for first in range(0, frames, CHUNK):
        chunk = link.frames(range(first, first + CHUNK), stream=stream, importance_sampling=True)
        weights[first : first + CHUNK] = chunk.weight
        for point, snr in enumerate(snr_db):
            r, noise_var = chunk.receive(snr)
            rates[0, point, first : first + CHUNK] = error_rates(r, chunk.bits, link)
            for row, kind in enumerate(kinds, 1):
                rng = np.random.default_rng([first, row])
                samples, starts = recorded(r.numpy(), float(noise_var[0]), GAPS[kind], rng)
                found = synchroniser(samples)
                owner = owners(found.start, starts)
                own = owner[owner >= 0]
                errors = error_rates(found.r[owner >= 0], chunk.bits[own], synchroniser.link)
                rates[row, point, first + own] = errors
                missed[kind] += float(chunk.weight.sum() - chunk.weight[own].sum())

    def crossings(chosen: np.ndarray) -> np.ndarray:
        levels = np.log10((rates * weights)[..., chosen].mean(2))
        return snr_db[0] + (levels[:, 0] + 3) / (levels[:, 0] - levels[:, -1]) * np.ptp(snr_db)

    rng, bers = np.random.default_rng(0), (rates * weights).mean(2)
    draws = np.array([crossings(rng.integers(frames, size=frames)) for _ in range(2000)])
    print(f"Cut exactly: BERs of {bers[0]} at {snr_db} dB")
    for row, kind in enumerate(kinds, 1):
        low, high = np.percentile(draws[:, row] - draws[:, 0], [2.5, 97.5])
        whole = crossings(np.arange(frames))
        lost = whole[row] - whole[0]
        print(f"{kind}: BERs of {bers[row]}, loss {lost:.2f} dB [{low:.2f}, {high:.2f}]")
        print(f"  It missed the share {missed[kind] / frames / len(snr_db):.1e} of the frames.")


def found_frames(frames: int = 8192) -> None:
    """At 8 dB without fading, and the false frames within those transmissions."""
    link = fading_link(profile="awgn", exact_delays=False)
    synchroniser = at.Synchroniser(fading_link(), 2 * RATE_HZ)
    for kind, count in (("regular", frames), ("irregular", frames // 2), ("isolated", frames // 8)):
        hits = false = length = 0
        for first in range(0, count, CHUNK):
            r, noise_var = link.frames(range(first, first + CHUNK)).receive(8)
            rng = np.random.default_rng(first)
            samples, starts = recorded(r.numpy(), float(noise_var[0]), GAPS[kind], rng)
            found = synchroniser(samples)
            owner = owners(found.start, starts)
            hits, length = hits + len(set(owner) - {-1}), length + len(samples) // 2
            false += int((owner < 0).sum()) + len(found.cut_off)
        least = beta.ppf(0.025, hits, count - hits + 1)
        print(
            f"{kind}: {hits} of {count}, at least {least:.4f}; {false} false in {length:.2g}",
            flush=True,
        )


def false_frames(length: int = 10**7) -> None:
    """In noise, and in a transmission with another pilot. Higher rates test the threshold's law."""
    link, rng, piece = fading_link(), np.random.default_rng(0), 2**20
    sequence = np.exp(2j * np.pi * rng.random(512))
    other = at.Link(
        at.AFBM(), at.ChannelModel(exact_delays=True), pilot_share=0.08, pilot_sequence=sequence
    )

    def foreign(index: int) -> np.ndarray:
        count = piece // 1280
        return (
            other.frames(range(index * count, (index + 1) * count)).receive(20)[0].numpy().ravel()
        )

    sources = {"noise": lambda _: noise(rng, piece, 1), "another pilot": foreign}
    for name, rate, total in (
        ("noise", 1e-5, length // 2),
        ("noise", 1e-7, 3 * length),
        ("another pilot", 1e-7, length),
    ):
        synchroniser, pieces = at.Synchroniser(link, false_alarm=rate), -(-total // piece)
        results = (synchroniser(sources[name](index)) for index in range(pieces))
        count = sum(len(found.start) + len(found.cut_off) for found in results)
        most = chi2.ppf(0.975, 2 * count + 2) / 2 / (pieces * piece)
        print(
            f"{name}, set to {rate:g}: {count} in {pieces * piece:.2g} samples, at most {most:.1e}",
            flush=True,
        )


@torch.no_grad()
def speed() -> None:
    link, rng = fading_link(), np.random.default_rng(0)
    r, noise_var = link.frames(range(CHUNK)).receive(15)
    samples, _ = recorded(r.numpy(), float(noise_var[0]), GAPS["regular"], rng)
    synchroniser, receiver = at.Synchroniser(link, 2 * RATE_HZ), at.load_receiver(RECEIVER)
    found = synchroniser(samples)
    jobs = {
        "searching and cutting": lambda: synchroniser(samples),
        "decoding": lambda: [receiver(part, link=synchroniser.link) for part in found.r.split(16)],
        "decoding without the margin": lambda: [receiver(part, link=link) for part in r.split(16)],
    }
    for name, job in jobs.items():
        times = []
        for _ in range(3):
            start = time.perf_counter()
            job()
            times.append(time.perf_counter() - start)
        print(f"{name}: {1e3 * min(times) / CHUNK:.1f} ms per frame")


def memory() -> None:
    """The peak of `afbm detect` on noise with a burst of eight frames in every 32 MB."""
    rng = np.random.default_rng(0)
    r, noise_var = fading_link().frames(range(8)).receive(15)
    burst, _ = recorded(r.numpy(), float(noise_var[0]), GAPS["regular"], rng)
    for pieces in (2, 32):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "long.cf32")
            with path.open("wb") as file:
                for _ in range(pieces):
                    rest = noise(rng, 2**22 - len(burst), 2 * float(noise_var[0]))
                    file.write(np.concatenate([burst, rest]).astype(np.complex64).data)
            flags = ["--sample-rate-hz", str(2 * RATE_HZ), "--out", str(Path(folder, "out.npz"))]
            command = [sys.executable, "-m", "afbm_torch", "detect", RECEIVER, str(path), *flags]
            start, process, peak = (
                time.perf_counter(),
                psutil.Popen(command, stderr=subprocess.DEVNULL),
                0,
            )
            while process.poll() is None:
                peak = max(peak, process.memory_info().rss)
                time.sleep(0.02)
            seconds = time.perf_counter() - start
            print(
                f"{path.stat().st_size:,} bytes: {peak / 1e6:,.0f} MB of memory, {seconds:.0f} s",
                flush=True,
            )


STUDIES = {study.__name__: study for study in (loss, found_frames, false_frames, speed, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    for chosen in parser.parse_args().studies:
        STUDIES[chosen]()
