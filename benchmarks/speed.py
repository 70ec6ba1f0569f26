"""Every speed figure in docs/results/speed.md: `python benchmarks/speed.py`, on an idle machine.

Both sides of a ratio run on the same frames and threads, in turns, and their outputs are compared
first. A time is the best of the turns. Our side starts from the paths or from a plain tensor and
reuses only what all frames of a link share; the other side is handed its dense matrix for free.
"""

import argparse
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import torch
from literal import layered_gabp, literal_gabp, real_layer
from torch import Tensor
from torch.nn.functional import softplus

import afbm_torch as at
from afbm_torch.kernels.cpu.runtime import Workspace
from afbm_torch.kernels.cpu.simd import LANES
from afbm_torch.link.fast import link_kernels

FILTERS = ("hermite", "phydyas")
BATCH, LARGE_BATCH, ITERATIONS, TURNS = 16, 128, 10, 4
# Counted in the QPSK kernel's loops, for one edge in one iteration.
MULTIPLIES, BYTES = 36, 32
DEVICE = torch.device("cpu")
Part = TypeVar("Part", bound=torch.nn.Module)


def placed(part: Part) -> Part:
    return part.to(DEVICE)


def best_times(*jobs: Callable[[], object], turns: int = TURNS) -> list[float]:
    """Seconds for each job. A short job is repeated within its turn."""
    best = [float("inf")] * len(jobs)
    for _ in range(turns):
        for index, job in enumerate(jobs):
            deadline = time.perf_counter() + 0.25
            while True:
                start = time.perf_counter()
                job()
                if DEVICE.type == "cuda":
                    torch.cuda.synchronize(DEVICE)
                best[index] = min(best[index], time.perf_counter() - start)
                if time.perf_counter() > deadline:
                    break
    return best


def report(what: str, ours: float, theirs: float, frames: int = BATCH) -> None:
    times = f"{1e3 * ours / frames:.2f} | {1e3 * theirs / frames:.1f}"
    print(f"| {what} | {times} | {theirs / ours:.3g}× |", flush=True)


def require_agreement(ours: Tensor, theirs: Tensor, tolerance: float = 2e-3) -> float:
    deviation = ((ours - theirs).norm() / theirs.norm()).item()
    if not deviation < tolerance:
        raise SystemExit(f"The outputs differ by {deviation:.1e}, so the times would mean nothing.")
    return deviation


def from_paths(
    detector: torch.nn.Module, link: at.Link, frames: at.Frames, snr_db: float
) -> Callable[[], Tensor]:
    (y, noise_var), detector = frames.observe(snr_db), placed(detector)
    return lambda: detector(y, link.effective_channel(frames.paths), noise_var)


def singly(run: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    return torch.cat([run(*(x[i, None] for x in inputs)) for i in range(BATCH)])


def eager_gabp(y: Tensor, H: Tensor, noise_var: Tensor) -> Callable[[], Tensor]:
    damping, alpha = torch.full((ITERATIONS - 1,), 0.5), torch.ones(ITERATIONS)
    return partial(singly, partial(literal_gabp, damping=damping, alpha=alpha), y, H, noise_var)


def edge_count(frames: at.Frames) -> int:
    return (
        sum(
            len(link_kernels(frames.H).entries.edges(i, 1, Workspace()).column)
            for i in range(len(frames.bits))
        )
        * LANES
    )


@torch.no_grad()
def forward() -> None:
    compiled = torch.compile(real_layer, dynamic=False)
    for name in FILTERS:
        link = placed(at.Link(at.AFBM(prototype=name)))
        frames, detector = link.frames(range(BATCH)), at.GaBP(ITERATIONS)
        (y, noise_var), H = frames.observe(12), frames.H.dense()

        # The others run frame by frame, which fits the cache and is faster for them than a batch.
        fused = partial(layered_gabp, compiled, layers=ITERATIONS)
        jobs = [from_paths(detector, link, frames, 12), partial(detector, y, H, noise_var)]
        jobs += [eager_gabp(y, H, noise_var), partial(singly, fused, y, H, noise_var)]
        for job in jobs[1:]:
            require_agreement(jobs[0](), job())
        jobs.append(from_paths(at.GaBP(ITERATIONS, modulation="16qam"), link, frames, 12))
        jobs[-1]()
        linked, plain, *others, dense_qam = best_times(*jobs)
        for source, ours in (("link", linked), ("plain `H`", plain)):
            report(f"GaBP, {name}, {source}, against eager", ours, others[0])
            report(
                f"GaBP, {name}, {source}, against `torch.compile`",
                ours,
                others[1],
            )
        report(f"GaBP, {name}: QPSK against our 16-QAM", linked, dense_qam)


def training_jobs(
    link: at.Link, layers: int, strong_edges: int | None = None
) -> tuple[Callable[[], Tensor], Callable[[], Tensor]]:
    """Our step and the literal one. Each returns its gradient; the learning rate is 0."""
    detector = placed(at.UnfoldedGaBP(layers, strong_edges=strong_edges))
    optimizer = torch.optim.Adam(detector.parameters(), lr=0.0)
    given = link.frames(range(BATCH))
    H = given.H.dense()

    def ours() -> None:
        frames = link.frames(range(BATCH))
        y, noise_var = frames.observe(12)
        softplus(detector(y, frames.H, noise_var) * (1 - 2.0 * frames.bits)).mean().backward()

    def literal() -> None:
        y, noise_var = given.observe(12)
        for i in range(BATCH):
            values = detector.schedule()
            llr = literal_gabp(
                y[i, None], H[i, None], noise_var[i, None], values["mean_damping"], values["alpha"]
            )
            (softplus(llr * (1 - 2.0 * given.bits[i])).mean() / BATCH).backward()

    def step(backward: Callable[[], None]) -> Tensor:
        optimizer.zero_grad()
        backward()
        optimizer.step()
        return torch.cat([p.grad.flatten() for p in detector.parameters() if p.grad is not None])

    return partial(step, ours), partial(step, literal)


def training() -> None:
    for name in FILTERS:
        link = placed(at.Link(at.AFBM(prototype=name)))
        ours, literal = training_jobs(link, 5)
        require_agreement(ours(), literal())

        def make_frames(link: at.Link = link) -> Tensor:
            return link.frames(range(BATCH)).H.column_energy

        step, eager, frames = best_times(ours, literal, make_frames, turns=2)
        report(f"Training step, 5 layers, {name}, against eager autograd", step, eager)
        report(f"Making frames, {name}, against our whole step", frames, step)


@torch.no_grad()
def strong_against_eager(link: at.Link) -> None:
    """A larger batch spreads the time that Python takes. Eager runs frame by frame at any size."""
    few, many = link.frames(range(BATCH)), link.frames(range(LARGE_BATCH))
    (y, noise_var), H = few.observe(12), few.H.dense()
    eager = eager_gabp(y, H, noise_var)
    cases = [(k, frames) for k in (16, 8) for frames in (few, many)]
    jobs = [from_paths(at.GaBP(ITERATIONS, strong_edges=k), link, own, 12) for k, own in cases]
    require_agreement(jobs[0](), eager(), tolerance=0.05)
    *ours, theirs = best_times(*jobs, eager)
    for (k, frames), seconds in zip(cases, ours, strict=True):
        what = f"{k} strong edges, {link.waveform.label}, batch {len(frames.bits)}, against eager"
        report(what, seconds * BATCH / len(frames.bits), theirs)


def strong_edges() -> None:
    """Against our exact kernel. The outputs differ by design; studies.py compares the BER."""
    for name in FILTERS:
        link = placed(at.Link(at.AFBM(prototype=name)))
        frames = link.frames(range(BATCH))
        jobs = [
            from_paths(at.GaBP(ITERATIONS, strong_edges=k), link, frames, 12) for k in (16, None)
        ]
        require_agreement(*(job() for job in jobs), tolerance=0.05)
        report(f"16 strong edges, {name}, against our exact kernel", *best_times(*jobs, turns=8))
        strong_against_eager(link)
        jobs = [training_jobs(link, 5, k)[0] for k in (16, None)]
        require_agreement(*(job() for job in jobs), tolerance=0.2)
        report(f"Training step, 16 strong edges, {name}, likewise", *best_times(*jobs, turns=8))


def changed_stage() -> None:
    """The stage is the same as ours, but counts as changed, and so runs as it is written."""
    link = placed(at.Link(at.AFBM()))

    def job(stage: str | None, strong_edges: int | None) -> Callable[[], Tensor]:
        own = {stage: lambda *inputs: getattr(at.UnfoldedGaBP, stage)(*inputs)} if stage else {}
        detector = placed(type("Changed", (at.UnfoldedGaBP,), own)(5, strong_edges=strong_edges))

        def step() -> Tensor:
            frames = link.frames(range(BATCH))
            y, noise_var = frames.observe(12)
            loss = softplus(detector(y, frames.H, noise_var) * (1 - 2.0 * frames.bits)).mean()
            return torch.cat(torch.autograd.grad(loss, list(detector.parameters())))

        return step

    stages = "messages", "combine", "extrinsic", "denoise", "damp", "residual", "strong_cancel"
    for stage, edges in (*((stage, 16) for stage in stages), ("damp", None)):
        jobs = job(None, edges), job(stage, edges)
        require_agreement(*(one() for one in jobs))
        what = f"Training step, 5 layers, {edges or 'all'} edges, against a changed {stage}"
        # In turns, the kernel would pay for the pages that the dense stages have just freed.
        times = best_times(*jobs) if edges else [best_times(one, turns=3)[0] for one in jobs]
        report(what, *times)


@torch.no_grad()
def peers() -> None:
    from sionna.phy.mimo import EPDetector, LinearDetector

    link = at.Link(at.AFBM(), modulation="16qam", domain="time")
    frames = link.frames(range(BATCH))
    y, noise_var = frames.observe(17)
    inputs = y, frames.H.dense(), noise_var[:, None, None] * torch.eye(y.shape[1], dtype=y.dtype)
    ours = from_paths(at.LMMSE("16qam"), link, frames, 17)
    theirs = partial(LinearDetector("lmmse", "bit", "app", "qam", 4), *inputs)
    require_agreement(ours(), theirs())
    report("LMMSE, time domain, against Sionna", *best_times(ours, theirs, turns=2))
    ours = from_paths(at.load_detector("hermite-16qam-ep"), link, frames, 17)
    # Frame by frame, as a batched LU fails in MKL once the thread count has been set.
    theirs = partial(singly, EPDetector("bit", 4), *inputs)
    # These are different algorithms: 99 % of the decisions agree.
    require_agreement(ours().sign(), theirs().sign(), 0.2)
    report("Unfolded EP, time domain, against Sionna's EP", *best_times(ours, theirs, turns=1))


def dense_lmmse(y: Tensor, H: Tensor, noise_var: Tensor) -> Tensor:
    identity = torch.eye(H.shape[2], dtype=H.dtype, device=H.device)
    factor = torch.linalg.cholesky(H.mH @ H + noise_var[:, None, None] * identity)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    error = noise_var[:, None] * torch.view_as_real(inverse).square().sum((1, 3))
    estimate = torch.cholesky_solve((y.conj()[:, None] @ H).mH, factor)[..., 0]
    return -(8**0.5) * torch.view_as_real(estimate / error)


@torch.no_grad()
def cholesky() -> None:
    for name in FILTERS:
        link = placed(at.Link(at.AFBM(prototype=name)))
        frames = link.frames(range(BATCH))
        y, noise_var = frames.observe(12)
        theirs = partial(dense_lmmse, y, frames.H.dense(), noise_var)
        require_agreement(at.LMMSE()(y, frames.H, noise_var), theirs())
        ours = from_paths(at.load_detector(f"{name}-qpsk"), link, frames, 12)
        report(f"Unfolded GaBP, 5 layers, {name}, against dense LMMSE", *best_times(ours, theirs))


@torch.no_grad()
def kernel() -> None:
    threads = torch.get_num_threads()

    def on(count: int, job: Callable[[], object]) -> None:
        torch.set_num_threads(count)
        job()

    # The multipliers' peak from a large product, and the bandwidth from an array of a frame's size.
    matrix, state = torch.randn(1024, 1024), torch.zeros(5 * 2**20)
    product, sweep = best_times(partial(on, 1, lambda: matrix @ matrix), partial(on, 1, state.neg_))
    arithmetic, memory = MULTIPLIES * product / 1024**3, BYTES * sweep / (2 * state.nbytes)
    print(f"\nBounds: {1e9 * arithmetic:.2f} ns an edge (arithmetic), {1e9 * memory:.2f} (memory)")
    for name in FILTERS:
        link = at.Link(at.AFBM(prototype=name))
        frames = link.frames(range(BATCH))
        short, long = (from_paths(at.GaBP(n), link, frames, 12) for n in (1, 1 + ITERATIONS))
        base, one, two = best_times(
            partial(on, 1, short), partial(on, 1, long), partial(on, 2, long)
        )
        each = 1e9 * (one - base) / ITERATIONS / edge_count(frames)
        print(
            f"{name}: {each:.2f} ns an edge and iteration; 2 threads are {one / two:.2f}× as fast"
        )
    torch.set_num_threads(threads)


def long_frame_job(kind: str, name: str, symbols: int) -> tuple[Callable[[], Tensor], int]:
    """A detector on frames of `symbols` symbols, and the units that its cost is counted in."""
    channel = at.ChannelModel(max_doppler=1000, doppler_unit="hz")
    link = at.Link(
        at.AFBM(symbols=symbols, prototype=name), channel, domain="time" if kind == "EP" else None
    )
    frames = link.frames(range(2))
    count = 16 if kind == "strong" else None
    detector = at.UnfoldedEP(6, 16) if kind == "EP" else at.UnfoldedGaBP(5, strong_edges=count)
    per_edge = (kind, name) == ("GaBP", "phydyas")
    return from_paths(detector.requires_grad_(False), link, frames, 12), edge_count(
        frames
    ) if per_edge else symbols


def peak_megabytes(task: str) -> list[float]:
    """The peak memory of a fresh process before and after `task`."""
    command = [
        sys.executable,
        __file__,
        "--threads",
        str(torch.get_num_threads()),
        "--memory",
        task,
    ]
    return [float(x) for x in subprocess.check_output(command, text=True).split()]


def measure_memory(task: str) -> None:
    def show() -> None:
        # getrusage would report the parent's peak. This file exists only on Linux.
        print(int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024)

    kind, name, size = task.split(",")
    long_frame_job(
        "GaBP" if kind == "train" else kind, "hermite" if name == "antennas" else name, 1
    )[0]()
    show()
    if name == "antennas":
        antenna_job(kind, int(size))()
    elif kind == "train":
        frames = at.Link(at.AFBM(prototype=name)).frames(range(32))
        y, noise_var = frames.observe(12)
        import lightning  # noqa: F401  A real run has it loaded.

        at.UnfoldedGaBP(int(size))(y, frames.H, noise_var).sum().backward()
    else:
        long_frame_job(kind, name, int(size))[0]()
    show()


def scale() -> None:
    print("\nK = 80 over K = 8, for each symbol (PHYDYAS GaBP: each edge)")
    for kind in ("GaBP", "strong", "EP"):
        for name in FILTERS:
            (short, few), (long, many) = (long_frame_job(kind, name, k) for k in (8, 80))
            before, after = best_times(short, long, turns=2)
            small, large = (
                b - a for a, b in (peak_megabytes(f"{kind},{name},{k}") for k in (8, 80))
            )
            print(
                f"{kind}, {name}: time {after / before * few / many:.2f}×, "
                f"memory {large / max(small, 1) * few / many:.2f}× ({small:.0f} and {large:.0f} MB)"
            )
    print(
        f"Training 20 layers at batch 32, phydyas: {peak_megabytes('train,phydyas,20')[1]:.0f} MB"
    )
    for word in ("--help", "nonsense"):
        run = partial(
            subprocess.run, [sys.executable, "-m", "afbm_torch", word], capture_output=True
        )
        print(f"afbm {word}: {best_times(run, turns=1)[0]:.2f} s")


@torch.no_grad()
def receivers() -> None:
    def job(modulation: str, snr_db: float, symbols: int = 8) -> Callable[[], object]:
        receiver, own = at.load_receiver("general-joint"), at.load_link("general-joint")
        waveform = at.AFBM(**own.waveform.arguments() | {"symbols": symbols})
        doppler = own.channel.max_doppler(own.waveform) * waveform.samples / own.waveform.samples
        channel = at.ChannelModel(**own.channel.arguments() | {"max_doppler": doppler})
        with warnings.catch_warnings(action="ignore", category=at.LinkWarning):
            link = at.Link(waveform, channel, modulation, pilot_share=own.pilot_share)
        given = placed(link).frames(range(BATCH)).receive(snr_db)
        return partial(placed(receiver), *given, link=link)

    detector, link = at.load_detector("hermite-16qam-ep"), placed(at.load_link("hermite-16qam-ep"))
    known = from_paths(detector, link, link.frames(range(BATCH)), 22)
    print("\n| Receiver | ms per frame | Over hermite-16qam-ep | K = 32 over 8, per symbol |")
    for name, snr_db in (("qpsk", 15), ("16qam", 22)):  # Near a BER of 1e-3.
        short, long, theirs = best_times(job(name, snr_db), job(name, snr_db, 32), known, turns=3)
        ratios = f"{short / theirs:.2f}× | {long / short / 4:.2f}×"
        print(f"| general-joint, {name} | {1e3 * short / BATCH:.1f} | {ratios} |")

    print("\n| ms per frame on 23 sinc taps | 3 paths | 24 paths | 480 sinusoids |")
    models = [{"max_delay": 10}, {"profile": "tdl-c"}, {"profile": "tdl-c", "sinusoids": 20}]
    links = [at.Link(at.AFBM(), at.ChannelModel(**m, fractional_delays=True)) for m in models]
    frames = [placed(one).frames(range(BATCH)) for one in links]
    detectors = {
        "GaBP": at.GaBP(10),
        "Strong edges": at.GaBP(10, strong_edges=16),
        "EP": at.UnfoldedEP(),
    }
    for name, one in detectors.items():
        jobs = [from_paths(one, *pair, 14) for pair in zip(links, frames, strict=True)]
        print(f"| {name} |", *(f"{1e3 * t / BATCH:.1f} |" for t in best_times(*jobs, turns=2)))


def antenna_job(kind: str, count: int) -> Callable[[], Tensor]:
    """On `count` users and as many receive antennas."""
    link = at.Link(at.AFBM(), modulation="16qam", users=count, rx_antennas=count)
    detectors = {
        "GaBP": at.GaBP(10, 0.7, "16qam"),
        "strong": at.GaBP(10, 0.7, "16qam", strong_edges=16),
        "EP": at.UnfoldedEP(modulation="16qam"),
    }
    return from_paths(detectors[kind].requires_grad_(False), link, link.frames(range(BATCH)), 14)


def antennas() -> None:
    print("\n| 4 × 4 over a single link | ms per frame | Time | Memory |")
    for kind in ("GaBP", "strong", "EP"):
        single, grid = best_times(antenna_job(kind, 1), antenna_job(kind, 4), turns=3)
        small, large = (b - a for a, b in (peak_megabytes(f"{kind},antennas,{n}") for n in (1, 4)))
        memory = f"{large / max(small, 1):.1f}× ({small:.0f} and {large:.0f} MB)"
        print(f"| {kind} | {1e3 * grid / BATCH:.0f} | {grid / single:.1f}× | {memory} |")


def sensing() -> None:
    print("\n| Three targets at 10 dB | ms per frame, in a batch | alone |")
    link = placed(at.Link(at.AFBM(), at.Scene()))
    frames = link.frames(range(BATCH))
    (r, noise_var), sent = frames.receive(10), link.transmit(frames.bits)
    together, alone = best_times(
        lambda: at.find_paths(link, r, sent, noise_var),
        lambda: [
            at.find_paths(link, *one)
            for one in zip(*(x.split(1) for x in (r, sent, noise_var)), strict=True)
        ],
    )
    print(f"| find_paths | {1e3 * together / BATCH:.1f} | {1e3 * alone / BATCH:.1f} |")


PARTS = {
    part.__name__: part
    for part in (
        *(forward, training, strong_edges, changed_stage, peers, cholesky, kernel, scale),
        *(receivers, antennas, sensing),
    )
}
CPU_ONLY = (peers, kernel, scale, antennas)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--memory", help=argparse.SUPPRESS)
    parser.add_argument("--device", type=torch.device, default=DEVICE, help="such as cuda")
    options = parser.parse_args()
    DEVICE = options.device
    torch.set_num_threads(options.threads)
    if options.memory:
        measure_memory(options.memory)
    else:
        print(f"| {options.threads} threads | ours, ms per frame | other | ratio |")
        print("|---|---|---|---|")
        for chosen in options.only:
            if DEVICE.type == "cpu" or PARTS[chosen] not in CPU_ONLY:
                PARTS[chosen]()
            else:
                print(f"{chosen} measures the CPU's kernels or memory, and is left out.")
