from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import assert_near

import afbm_torch as at
from afbm_torch.cli.options import LINK_FLAGS, Parser
from afbm_torch.io.yaml_files import write_yaml
from afbm_torch.resources import shipped_files
from afbm_torch.settings.config import build_config, read_config

CLEAN = "training:\n  steps: 10000\n  snr_db: [-2, 8]\n  learning_rate: 0.5\n"
PROFILE = {"delays_ns": [0, 520.5, 1500], "powers_db": [0, -3.5, -10]}


def resolved(path):
    return build_config([read_config(path)]).resolved()


@pytest.mark.parametrize("name", shipped_files("configs", ".yaml"))
def test_shipped_configs_resolve_to_a_fixed_point(name, tmp_path):
    write_yaml(tmp_path / "resolved.yaml", resolved(name))
    assert resolved(tmp_path / "resolved.yaml") == resolved(name)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r\n\r\n").encode(),
        CLEAN.upper().encode(),
        CLEAN.replace("-", "−").encode(),
        CLEAN.replace("10000", "1e4").encode(),
        CLEAN.replace("10000", "010000").encode(),
        CLEAN.replace("10000", "'10000'").encode(),
        CLEAN.replace("0.5", "0,5").encode(),
        f"# Größe\n{CLEAN}link:\n".encode("cp1252"),
        b"training.steps: 10_000\ntraining: {snr_db: [-2, 8], learning-rate: 5e-1}",
    ],
)
def test_yaml_as_people_save_it(content, tmp_path):
    (tmp_path / "saved.yaml").write_bytes(content)
    expected = {"training": {"steps": 10000, "snr_db": [-2, 8], "learning_rate": 0.5}}
    assert resolved(tmp_path / "saved.yaml") == build_config([expected]).resolved()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("training: {steps: 1}\ntraining: {steps: 2}", "line 2: 'training' is given twice"),
        ("training: {steps: 1, Steps: 2}", "'steps' is given twice"),
        ("training: {step: 1}", "training.step. Did you mean 'steps'"),
        ("trianing: {}", "'training'"),
        ("link: {waveform: {symbol: 2}}", "link.waveform.symbol"),
        ("link: {waveform: {chirp_size: 100}}", "subcarriers < chirp_size"),
        ("link: {channel: {paths: 30}}", "max_delay"),
        ("link: {channel: {profile: eva, paths: 3}}", "paths has no meaning"),
        ("link: 3", "link must be a section"),
        ("training: {learning_rate: .nan}", "training.learning_rate"),
        ("training: {learning_rate: 1e999}", "finite"),
        ("training: {steps: 1.5}", "training.steps"),
        ("training: {steps: true}", "training.steps"),
        ("training:\n  steps: 1,000", "training.steps"),
        ("evaluation:\n  snr_db: 0:2:20", "evaluation.snr_db"),
        ("training: {batch_size: 1e9}", "GB of memory"),
        ("link: {waveform: {symbols: 100000}}", "GB of memory"),
        ("detector: {type: lmmse}", "nothing to learn"),
        ("detector: {type: os.system}", "must be a subclass"),
        ("seed: !!python/object/apply:os.getpid []", "tag"),
        ("format_version: 99", "Upgrade"),
        ("training:\n\tsteps: 1", "line 2"),
    ],
)
def test_bad_settings_are_refused_before_any_work(afbm, text, cause):
    Path("bad.yaml").write_text(text)
    assert cause in afbm("train", "--config", "bad.yaml", "--out", "run", fails=True)
    assert not Path("run").exists()


def test_a_flag_wins_wherever_it_stands():
    for arguments in (
        ["--link.waveform.symbols=3", "--config", "smoke"],
        ["--config", "smoke", "--link.waveform.symbols", "3"],
    ):
        _, layers = Parser("train").parse_with_settings(arguments, LINK_FLAGS, ("link",))
        waveform = build_config(layers).links[0].waveform
        assert (waveform.symbols, waveform.subcarriers) == (3, 32)


@pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
def test_another_kind_of_link_drops_the_old_kinds_settings():
    stored = {"link": resolved("hermite")["link"]}
    change = {
        "link": {"waveform": {"type": "afdm"}, "channel": {"profile": "eva", "speed_kmh": 100}}
    }
    (link,) = build_config([stored, change]).links
    assert (link.waveform.label, link.domain, len(link.channel.powers)) == ("afdm", "affine", 9)


@pytest.mark.parametrize(
    "content",
    [
        b"delay_ns,power_db\n0,0\n520.5,-3.5\n1500,-10\n",
        "Delay (µs);Power [dB]\r\n0;0\r\n0,5205;−3,5\r\n;\r\n1,5;−10\r\n".encode("utf-8-sig"),
        "My channel\n\nPOWER dB\tTap\tDELAY s\n0\t1\t0\n-3.5\t2\t5.205e-7\n-10\t3\t1.5E-06".encode(
            "utf-16"
        ),
        b'sep=,\n"delay (ns)","power (dB)",\n"0","0",\n"520,5","-3,5",\n"1500","-10",\n',
        "delay;power\nns;dB\n０;0\n520,5;-3,5\n1500;-10".encode(),
        b"delay_ns power_linear\n0 1\n520.5 0.44668359\n1500 0.1\n",
    ],
)
def test_profiles_as_people_save_them(content, tmp_path):
    (tmp_path / "profile.csv").write_bytes(content)
    (tmp_path / "link.yaml").write_text("link: {channel: {profile: profile.csv}}")
    table = resolved(tmp_path / "link.yaml")["link"]["channel"]["profile"]
    assert table == {key: pytest.approx(values) for key, values in PROFILE.items()}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("delay,power_db\n0,0", "unit"),
        ("0,0\n100,-3", "header"),
        ("delay_ns,delay_us,power_db\n0,0,0", "2 columns"),
        ("delay_ns,power_db\n0,0\n100,", "line 3"),
        ("delay_ns,power_db\n0,0\nx,y\n100,-3", "line 3"),
        ("delay_ns;power_db\n0;0\n1,500;-3", "thousands"),
        ("delay_ns;power_db\n0;0\n1.500;-3,5", "thousands"),
        ("delay_ns,power_db\n-5,0", "delay"),
    ],
)
def test_doubtful_profiles_are_refused(text, cause, tmp_path):
    (tmp_path / "profile.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        at.ChannelModel(tmp_path / "profile.csv")


def test_prototypes_from_files(tmp_path):
    wave = at.AFBM(8, 16, 12, 2, "phydyas")
    taps = 3 * wave.taps.numpy()
    cells = [f"{tap:.12f}" for tap in taps]
    np.save(tmp_path / "a.npy", taps)
    scipy.io.savemat(tmp_path / "b.mat", {"g": taps[:, None], "N": 16})
    (tmp_path / "c.csv").write_text(",".join(cells))
    (tmp_path / "d.csv").write_text("Filter\n" + "\n".join(cells).replace(".", ","), "utf-16")
    (tmp_path / "e.csv").write_text(
        "n,g\n" + "\n".join(f"{i},{cell},ok" for i, cell in enumerate(cells))
    )
    for path in tmp_path.iterdir():
        assert_near(at.AFBM(8, 16, 12, 2, path).matrix(), wave.matrix(), 1e-6)
    for damaged in ("NaN", "n/a", "about 0.1"):
        (tmp_path / "f.csv").write_text("\n".join(["tap", damaged, *cells]))
        with pytest.raises(ValueError, match="line 2"):
            at.AFBM(8, 16, 12, 2, tmp_path / "f.csv")
