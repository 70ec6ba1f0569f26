"""The BER studies behind the docs: `python benchmarks/studies.py STUDY... --out DIR`.

Each study has a folder of its own under DIR, and resumes if it is run again.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import afbm_torch as at
from afbm_torch.cli import main as afbm
from afbm_torch.evaluation.statistics import Weighted
from afbm_torch.experiments.evaluate import links_for, load_receivers
from afbm_torch.io.tables import write_csv
from afbm_torch.storage.record import WEIGHT, Key, Record

OPTIONS = ("split_damping", "frame_adaptive", "residual_adaptive")
NO_TEST = ["--frames", "16", "--snr", "22", "--training.show_untrained", "false", "--baselines"]
DEVICE = "cpu"


def parsed(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """With the option --device, which every `sweep` then follows."""
    global DEVICE
    parser.add_argument("--device", default="cpu", help="for the sweeps, such as cuda")
    options = parser.parse_args()
    DEVICE = options.device
    return options


def sweep(folder: Path, detector: Any, link: Any = None, **settings: Any) -> at.Results:
    if DEVICE != "cpu":
        detector, stored_links = load_receivers(detector, ())
        link = links_for(detector, link, stored_links, ())
        for part in (*detector.values(), *link.values()):
            part.to(DEVICE)
    results = at.evaluate(detector, link, out=folder, **{"importance_sampling": True} | settings)
    print(results, flush=True)
    return results


def resuming(run: Path) -> list[str]:
    return ["--resume"] if (run / "config.yaml").exists() else []


def ablation(folder: Path) -> None:
    """Leave out each option of unfolded GaBP. Seed 1 keeps these frames out of every other test."""
    variants = {"all": (), "none": OPTIONS} | {f"no_{name}": (name,) for name in OPTIONS}
    for name, removed in variants.items():
        flags = [word for option in removed for word in (f"--detector.{option}", "false")]
        flags += ["--training.other_links", "[]", "--detector.noise_floor", "0"]
        flags += ["--steps", "160", "--training.learning_rate_half_life", "60", *NO_TEST]
        flags += ["--training.validation_frames", "16", "--seed", "1", "--out", str(folder / name)]
        if afbm(["train", "--config", "hermite-16qam", *resuming(folder / name), *flags]):
            raise SystemExit(1)
    runs = {name: folder / name for name in variants}
    sweep(
        folder / "sweep",
        runs,
        seed=1,
        snr_db=[22, 26],
        frames=1024,
        baselines=[],
        importance_sampling=False,
    )


def qpsk(folder: Path) -> None:
    for name in ("hermite-qpsk", "phydyas-qpsk"):
        plan = {"snr_db": [14, 16, 18], "frames": 1024, "tuning_frames": 384}
        sweep(
            folder / name, [name, "general-qpsk"], baselines=["gabp_tuned", "gabp", "lmmse"], **plan
        )


def gabp_16qam(folder: Path) -> None:
    baselines = ["gabp_tuned", "gabp_tuned_20", "lmmse"]
    for name in ("hermite-16qam", "phydyas-16qam"):
        plan = {"snr_db": [22, 26], "frames": 1024, "tuning_frames": 256}
        sweep(folder / name, [name, "general-16qam"], baselines=baselines, **plan)


def ep_16qam(folder: Path) -> None:
    for name in ("hermite-16qam-ep", "phydyas-16qam-ep"):
        pair = [name, "general-16qam-ep"]
        sweep(folder / name, pair, snr_db=[21, 23, 25], frames=384, baselines=["ep", "lmmse"])
        plan = {"snr_db": [18, 22, 26, 30], "frames": 768}
        sweep(folder / f"{name}-lmmse", name, baselines=["lmmse"], **plan)


def ep_64qam(folder: Path) -> None:
    link = at.Link(at.AFBM(), modulation="64qam")
    plan = {"snr_db": [27, 29], "frames": 384, "seed": 2}
    sweep(folder, "general-64qam-ep", link, baselines=["ep", "lmmse"], **plan)


class ComplexEP(at.EP):
    """One variance for each symbol, as unfolded EP has."""

    by_axis = False


def ep_by_axis(folder: Path) -> None:
    """What a variance for each axis gains, on small matrices and on the paper's link."""
    detectors = {"complex": ComplexEP(modulation="16qam"), "general": "general-16qam-ep"}
    links = [at.MatrixLink(size, size, "16qam") for size in (8, 32)]
    plan = {"frames": 4096, "batch_size": 256, "importance_sampling": False}
    sweep(folder / "matrices", detectors, links, snr_db=[20], baselines=["ep"], **plan)
    link = at.Link(at.AFBM(), modulation="16qam", domain="time")
    sweep(folder / "afbm", detectors["complex"], link, snr_db=[22], frames=256, baselines=["ep"])


def hermite_links(channels: dict[str, dict[str, Any]], modulation: str) -> dict[str, at.Link]:
    with warnings.catch_warnings(action="ignore"):
        return {
            label: at.Link(at.AFBM(), at.ChannelModel(**keys), modulation)
            for label, keys in channels.items()
        }


def robustness(folder: Path) -> None:
    """The detectors for Hermite on richer channels, at one SNR, against LMMSE."""
    channels: dict[str, dict[str, Any]] = {
        "twice the Doppler": {"max_doppler": 4},
        "6 paths": {"paths": 6},
        "TDL-C": {"profile": "tdl-c"},
        "imperfect knowledge": {"gain_error": 0.003, "doppler_error": 0.005},
    }
    for modulation, snr_db, names in (
        ("qpsk", 14, ["hermite-qpsk"]),
        ("16qam", 22, ["hermite-16qam", "hermite-16qam-ep"]),
    ):
        links = hermite_links(channels, modulation)
        sweep(folder / modulation, names, links, snr_db=[snr_db], frames=256, baselines=["lmmse"])


def neural(folder: Path) -> None:
    """On the same frames as LMMSE and unfolded EP. PHYDYAS and sinc taps were never trained on."""
    links = hermite_links(
        {"3 paths": {}, "6 paths": {"paths": 6}, "TDL-C": {"profile": "tdl-c"}}, "16qam"
    )
    others = {
        "sinc taps": at.Link(at.AFBM(), at.ChannelModel(fractional_delays=True), "16qam"),
        "PHYDYAS": at.Link(at.AFBM(prototype="phydyas"), modulation="16qam"),
    }
    names, plan = ["general-16qam-neural", "hermite-16qam-ep"], {"baselines": ["lmmse"]}
    sweep(folder / "own", names, links, snr_db=[18, 22, 26, 30], frames=768, **plan)
    sweep(folder / "others", names, others, snr_db=[22, 30], frames=256, **plan)


def cost(folder: Path) -> None:
    """BER against operations. Run it again on an idle machine to take only the times anew."""
    run = folder / "oamp-net"
    flags = ["--prototype", "hermite", "--modulation", "16qam", "--detector", "oamp_net"]
    flags += ["--steps", "80", "--training.batch_size", "8", "--training.snr_db", "19", "27"]
    flags += ["--training.learning_rate_half_life", "30", "--training.loss_exponent", "0.5"]
    flags += ["--training.snr_weight", "1", "--training.validation_frames", "16"]
    flags += [*NO_TEST, "--out", str(run), *resuming(run)]
    if afbm(["train", *flags]):
        raise SystemExit(1)
    strong = at.load_detector("hermite-16qam")
    strong.strong_edges = 16
    detectors = {
        "Unfolded GaBP, 8 layers": "hermite-16qam",
        "The same on 16 strong edges": strong,
        "Neural GaBP, 20 layers": "general-16qam-neural",
        "Unfolded EP, 6 × 16": "hermite-16qam-ep",
        "Unfolded EP, untrained, 6 × 6": at.UnfoldedEP(6, 6, "16qam"),
        "OAMP-Net2, 4 layers": run,
    }
    link = at.Link(at.AFBM(), modulation="16qam")
    plan = {"snr_db": [22, 26], "frames": 384, "tuning_frames": 128}
    baselines = ["gabp_tuned", "gabp", "lmmse", "mrc", "oamp", "ep"]
    results = sweep(folder / "sweep", detectors, link, baselines=baselines, **plan)
    both = {"snr_db": [22, 26], "panels": "snr", "width": 8, "overwrite": True}
    results.plot(folder / "operations.png", figure="operations", **both)


def sampling(folder: Path) -> None:
    """How many plain frames one importance-sampled frame is worth, for LMMSE near BER 1e-3."""
    cases: dict[str, tuple[dict[str, Any], dict[str, Any], float]] = {
        "1 path": ({"paths": 1}, {}, 27),
        "3 paths": ({}, {}, 15.5),
        "6 paths": ({"paths": 6}, {}, 13.5),
        "12 paths": ({"paths": 12}, {}, 13),
        "tdl-c": ({"profile": "tdl-c"}, {}, 16.5),
        "sinusoids": ({"sinusoids": 8}, {}, 16),
        "2 antennas": ({}, {"rx_antennas": 2}, 9.5),
        "4 antennas": ({}, {"rx_antennas": 4}, 5),
        "2 users, 4 antennas": ({}, {"users": 2, "rx_antennas": 4}, 6),
        "ofdm": ({"max_doppler": 0.2}, {"waveform": at.OFDM(64, 8, 16)}, 26.5),
    }
    rows = []
    for name, (channel, options, snr_db) in cases.items():
        options = {"waveform": at.AFBM(32, 64, 64, 8), "domain": "time"} | options
        with warnings.catch_warnings(action="ignore", category=at.LinkWarning):
            link = at.Link(channel=at.ChannelModel(**channel), **options)
        plan = {"snr_db": [snr_db], "frames": 2000, "baselines": ["lmmse"], "batch_size": 50}
        (row,) = sweep(folder / name, None, link, **plan).rows
        (point,) = Record.load(folder / name / "sweep.npz").points[link.waveform.label]
        weights, errors = (point.values(key)[:, -1] for key in (WEIGHT, Key("lmmse", "bit_errors")))
        sampled = Weighted(errors, weights)
        # The weighted frames estimate the plain variance too, and better than plain frames would.
        plain = Weighted((errors - sampled.mean) ** 2, weights).mean
        saved = plain / float(sampled.terms.var())
        rows.append({"link": name, "ber": row["ber"], "frames_saved": saved})
    write_csv(folder / "saving.csv", rows)
    print(*rows, sep="\n")


def prototype(folder: Path) -> None:
    """The learned filter against Hermite with and without the taper, under the same detectors."""
    run = folder / "run"
    if afbm(["train", "--config", "learn-prototype", *resuming(run), "--out", str(run), *NO_TEST]):
        raise SystemExit(1)
    links = {"learned": at.load_link(run)} | {
        name: at.Link(at.AFBM(chirp_size=192, taper=taper), domain="time")
        for name, taper in (("tapered", 0.2), ("hermite", 0.0))
    }
    sweep(folder / "sweep", run, links, snr_db=[14, 16, 18], frames=1024, baselines=["lmmse"])


def strong_edges(folder: Path) -> None:
    """16 strong edges against exact GaBP. 16-QAM floors, which plain frames measure better."""
    channels = {"3 paths": {}, "6 paths": {"paths": 6}, "TDL-C": {"profile": "tdl-c"}}
    for modulation, snr_db in (("qpsk", [12, 14, 16, 18, 20]), ("16qam", [22, 26])):
        with warnings.catch_warnings(action="ignore", category=at.LinkWarning):
            links = {
                f"{name}, {label}": at.Link(
                    at.AFBM(prototype=name), at.ChannelModel(**c), modulation
                )
                for name in ("hermite", "phydyas")
                for label, c in channels.items()
            }
        detectors = {
            name: at.GaBP(10, 0.5, modulation, strong_edges=count)
            for name, count in (("strong", 16), ("exact", None))
        }
        plan = {"frames": 1024, "importance_sampling": modulation == "qpsk", "baselines": []}
        sweep(folder / modulation, detectors, links, snr_db=snr_db, **plan)


def edge_counts(folder: Path) -> None:
    """BER and time against k, with 16-QAM at 22 dB, also on links without clear peaks."""
    detectors = {
        f"k = {k}": at.GaBP(10, 0.5, "16qam", strong_edges=k) for k in (0, 4, 8, 16, 32, 64)
    }
    detectors["exact"] = at.GaBP(10, 0.5, "16qam")
    links = {
        "hermite": at.Link(at.AFBM(), modulation="16qam"),
        "hermite, 6 paths": at.Link(at.AFBM(), at.ChannelModel(paths=6), "16qam"),
        "hermite, time": at.Link(at.AFBM(), modulation="16qam", domain="time"),
        "afdm, affine": at.Link(at.AFDM(), modulation="16qam"),
        "afdm, time": at.Link(at.AFDM(), modulation="16qam", domain="time"),
        "ofdm, time": at.Link(at.OFDM(), modulation="16qam", domain="time"),
        "matrix": at.MatrixLink(128, 96, "16qam"),
    }
    plan = {"frames": 256, "importance_sampling": False, "baselines": []}
    sweep(folder, detectors, links, snr_db=[22], **plan)


STUDIES: dict[str, Callable[[Path], None]] = {
    study.__name__: study
    for study in (
        *(ablation, qpsk, gabp_16qam, ep_16qam, robustness, cost, sampling, prototype),
        *(strong_edges, edge_counts, ep_64qam, ep_by_axis, neural),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--out", type=Path, default=Path("runs/studies"))
    options = parsed(parser)
    for chosen in options.studies:
        STUDIES[chosen](options.out / chosen)
