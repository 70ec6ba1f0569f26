"""The studies behind docs/receiver-results.md: `python benchmarks/receivers.py STUDY --out DIR`.

Each has a folder of its own under DIR, and resumes if it is run again. `figures` draws the others.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from studies import NO_TEST, resuming, sweep

import afbm_torch as at
from afbm_torch.cli import main as afbm
from afbm_torch.io.tables import write_csv
from afbm_torch.reports.curves import chart
from afbm_torch.reports.drawing import draw
from afbm_torch.reports.figures import save_figure


class Setting(NamedTuple):
    reference: str
    near: list[int]
    """SNRs around BER 1e-3."""
    further: list[int]
    """Below those, and up to 10 dB beyond."""
    sampling: bool = True
    seed: int = 0


SETTINGS = {
    "hermite-qpsk-joint": Setting("hermite-qpsk-ep", [14, 16], [10, 21, 26]),
    # Its recipe was changed after a look at the test frames of seed 0.
    "phydyas-qpsk-joint": Setting("hermite-qpsk-ep", [14, 16], [10, 21, 26], seed=1),
    "hermite-16qam-joint": Setting("hermite-16qam-ep", [21, 23], [17, 28, 33]),
    "hermite-qpsk-joint-tdl": Setting("hermite-qpsk-ep", [16, 18, 20], [12, 24, 29], False),
}


def compared(folder: Path, name: str, receiver: Any = None, link: Any = None, **plan: Any) -> None:
    """Against the reference of the shipped receiver `name`, by default around BER 1e-3."""
    setting = SETTINGS[name]
    usual = {"snr_db": setting.near, "frames": 1024, "baselines": ["true_channel"]}
    usual |= {"seed": setting.seed}
    usual |= {"true_channel_detector": setting.reference, "importance_sampling": setting.sampling}
    sweep(folder, receiver or name, link, **usual | plan)


def loss(folder: Path, name: str) -> None:
    compared(folder, name, frames=3072, baselines=["true_channel", "joint_tuned"])


def floor(folder: Path, name: str) -> None:
    compared(
        folder, name, snr_db=SETTINGS[name].further, frames=1536 if "phydyas" in name else 3072
    )


def pilot_only(folder: Path, name: str) -> None:
    plan = {"frames": 128, "tuning_frames": 64, "baselines": ["pilot_lmmse", "pilot_gabp"]}
    compared(folder, name, snr_db=SETTINGS[name].further, importance_sampling=False, **plan)


def unknown_noise(folder: Path, name: str) -> None:
    for told in (True, False):
        compared(
            folder / ("told" if told else "estimated"), name, estimate_noise=not told, frames=384
        )


def reference(folder: Path, name: str) -> None:
    """The reference itself, against exact EP."""
    link = at.load_link(name).without_pilot()
    compared(folder, name, SETTINGS[name].reference, link, frames=320, baselines=["ep"])


def rounds(folder: Path, name: str) -> None:
    """Fewer rounds, each receiver trained for 120 steps. Its last detector is the shipped one's."""
    shipped = at.load_receiver(name).arguments()
    for count in (2, 3, 4):
        run, kept = folder / f"run-{count}", [*range(count - 1), -1]
        flags = ["--rounds", count, "--layers", [shipped["layers"][i] for i in kept]]
        for key, value in shipped["detector_options"].items():
            own = [value[i] for i in kept] if isinstance(value, list) else value
            flags += [f"--detector.detector_options.{key}", own]
        flags += ["--steps", 120, "--training.learning_rate_half_life", 40, *NO_TEST]
        flags += ["--training.validation_frames", 16, "--out", run, *resuming(run)]
        if afbm(["train", "--config", name, *map(str, flags)]):
            raise SystemExit(1)
        near = SETTINGS[name].near
        baselines = ["true_channel", *["joint_tuned"] * (count == 3)]
        snr_db = [*near, near[-1] + 3]
        compared(
            folder / str(count), name, run, snr_db=snr_db, baselines=baselines, tuning_frames=256
        )


def shares(folder: Path, name: str) -> None:
    """The shipped weights and sequence at other shares."""
    own = at.load_link(name)
    parts = own.waveform, own.channel, own.constellation.name, own.domain
    links = {
        f"{share:g}": at.Link(*parts, pilot_share=share, pilot_sequence=own.pilot.sequence)
        for share in (own.pilot_share * factor for factor in (0.5, 0.75, 1.5, 2))
    }
    compared(folder, name, link=links, frames=512)


def learned_pilot(folder: Path, name: str) -> None:
    """100 more steps that learn the pilot too, and the shipped weights under the fixed sequence."""
    run, own = folder / "run", at.load_link(name)
    flags = ["--from", name, "--config", name, "--steps", 100, "--training.learn_pilot", "true"]
    flags += ["--training.learning_rate", 0.01, "--training.prototype_learning_rate", 0.02]
    flags += ["--training.validation_frames", 16, *NO_TEST, "--out", run, *resuming(run)]
    if afbm(["train", *map(str, flags)]):
        raise SystemExit(1)
    print((run / "pilot.csv").read_text("utf-8"))
    compared(folder / "learned", name, run, frames=512)
    parts = own.waveform, own.channel, own.constellation.name, own.domain
    compared(folder / "fixed", name, link=at.Link(*parts, pilot_share=own.pilot_share), frames=512)


def other_links(folder: Path, name: str) -> None:
    """Each on the links of the others with its modulation, and on other waveforms."""
    own = at.load_link(name)
    modulation, share = own.constellation.name, own.pilot_share
    others = [one for one in SETTINGS if one != name and "qpsk" in one and "qpsk" in name]
    links = {one: at.load_link(one) for one in others} | {
        waveform.label: at.Link(waveform, own.channel, modulation, "time", pilot_share=share)
        for waveform in (at.AFDM(), at.OTFS(), at.OFDM())
    }
    snr_db = [SETTINGS[name].near[0] + more for more in (0, 6)]
    compared(folder, name, link=links, snr_db=snr_db, frames=256, importance_sampling=False)


def fine_tuned(folder: Path, name: str) -> None:
    """120 steps on AFDM with three paths."""
    run, link = folder / "run", at.Link(at.AFDM(), domain="time", pilot_share=0.12)
    plan = {"steps": 120, "batch_size": 8, "learning_rate": 0.04, "learning_rate_half_life": 50}
    plan |= {"gradient_clip": 0.02, "snr_db": [12, 26], "validation_frames": 16}
    test = {"snr_db": [16], "frames": 16, "baselines": []}
    at.train(name, link, out=run, resume=bool(resuming(run)), evaluation=test, **plan)
    plan = {"snr_db": [14, 17, 22], "frames": 384, "importance_sampling": True}
    compared(folder / "sweep", name, run, **plan)


def figures(out: Path) -> None:
    rows = []
    for name in SETTINGS:
        for study in ("loss", "floor", "pilot_only"):
            found = [row | {"waveform": name} for row in at.load_results(out / study / name).rows]
            rows += [r for r in found if (study == "pilot_only") == r["kind"].startswith("pilot")]
    write_csv(out / "receivers.csv", rows, digits=4)
    estimating = [row for row in rows if row["nmse"] and row["kind"] != "pilot_gabp"]
    for stem, y, shown in (("receivers", "ber", rows), ("receivers-nmse", "nmse", estimating)):
        drawn = chart(shown, "snr_db", ["waveform"], y=y, everything=rows)
        for panel in drawn.panels:  # The first panel's looks, so that one legend serves all.
            for curve, first in zip(panel.curves, drawn.panels[0].curves, strict=True):
                curve.look = first.look
        save_figure(draw(drawn), out / stem)


STUDIES: dict[str, Callable[[Path, str], None]] = {
    study.__name__: study
    for study in (
        *(loss, floor, pilot_only, unknown_noise, reference),
        *(rounds, shares, learned_pilot, other_links, fine_tuned),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=[*STUDIES, "figures"])
    parser.add_argument("--receivers", nargs="+", choices=SETTINGS, default=SETTINGS)
    parser.add_argument("--out", type=Path, default=Path("runs/receivers"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", at.TrainingRangeWarning)
    for chosen in (one for one in options.studies if one in STUDIES):
        for receiver in options.receivers:
            STUDIES[chosen](options.out / chosen / receiver, receiver)
    if "figures" in options.studies:
        figures(options.out)
