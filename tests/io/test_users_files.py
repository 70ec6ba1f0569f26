from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
from helpers import assert_near, configured

import afbm_torch as at
from afbm_torch.channels.standards import TDL
from afbm_torch.io.text import shell_line
from afbm_torch.settings.config import read_config

CLEAN = "training:\n  steps: 10000\n  snr_db: [-2, 8]\n  learning_rate: 0.5\n"
PROFILE = {"delays_ns": [0, 520.5, 1500], "powers_db": [0, -3.5, -10]}


def resolved(path):
    return configured(read_config(path))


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
    assert resolved(tmp_path / "saved.yaml") == configured(expected)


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
        b"# delay_ns,power_dbm\n0,0\n520.5,-3.5\n1500,-10\n",
        b",delay/ns,power/dB\n0,0 ns,0dB\n1,520.5 ns,-3.5dB\n2,1500,-10\n",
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
        ("delay_ns,power_db\n-5,0", "line 2: the delay is negative"),
        ('"delay (ns)","power (dB)"\n"1",0,0\n"2",90,-1', "line 2: it has 3 cells"),
        ("   delay_ns  power_db\n0         0       0.0\n1        90      -1.0", "line 2: it has 3"),
        ("delay_ns,power_db\n0,0\n2,400,-6.5", "line 3: it has 3 cells"),
        ("delay_ns;power_db\n0;0\n2.400;-6", "line 3: '2.400' may be"),
        ("delay_ns\tpower_db\n300\t0\n2.400\t-6", "line 3: '2.400' may be"),
        ("tap,delay_ns,power_db\n1,0,0\n2,90,-2\nMean,45,-1", "line 4: 'Mean' marks a summary"),
        ("tap,delay_ns,power_db\n1,0,0\n2,90,-2\n,45,-1", "line 4"),
        ("delay_ns,power_db\n0,0\n2 us,-3", "line 3: '2 us' is not a number in ns"),
        ("delay_ns,power_db\nO,O\n90,-3", "header"),
        ("delay (10 ns),power_db\n0,0", "no factor"),
        pytest.param("delay_ns,power_db\n" + "0,0\n" * 500_000, "500,000 cells", id="size"),
        ("delay (?s),power_db\n0,0", "must name its unit"),
        ("delay_ns,power loss (dB)\n0,0\n90,3", "holds losses"),
        ("delay_ns,power_db\n0,0\n####,-3\n90,-6", "line 3: a spreadsheet"),
        ("model,delay_ns,power_db\nA,0,0\nB,0,0", "several profiles"),
        ("delay_ns,power_db,type\n0,0,direct\n90,-3,Rayleigh", "line 2: 'direct' is neither"),
        ("delay_ns,power_db,doppler_hz\n0,0,30\n90,-3,-12", "would have no effect"),
        ("delay_ns,power_db,fading\n0,0,Rice\n90,-3,Rayleigh", "line 2: 'rice' is neither"),
        ("delay_ns,power_db,los\n0,0,1\n90,-3,1", "one line of sight"),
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
    for damaged in ("NaN", "n/a", "about 0.1", "O.0123", "0.01z3", "0.1 V"):
        (tmp_path / "f.csv").write_text("\n".join(["tap", damaged, *cells]))
        with pytest.raises(ValueError, match="line 2"):
            at.AFBM(8, 16, 12, 2, tmp_path / "f.csv")


TAPS = at.AFBM(8, 16, 12, 2, "phydyas").taps.numpy()


def lines(values):
    return "\n".join(map(str, values))


@pytest.mark.parametrize(
    "text",
    [
        str(TAPS.tolist()),
        f"g = {np.array2string(TAPS, precision=12)};",
        lines([*TAPS, TAPS[0]]),
        lines(TAPS[1:]),
        lines(f"{i},{tap}" for i, tap in enumerate(TAPS)),
        lines([",0", *(f"{i},{tap}" for i, tap in enumerate(TAPS))]),
        f"# name: g\n# type: matrix\n# rows: 1\n# columns: 64\n {' '.join(map(str, TAPS))}",
    ],
    ids=["list", "printed", "both ends", "no end", "pairs", "pandas", "octave"],
)
def test_other_spellings_of_a_prototype(text, tmp_path):
    (tmp_path / "g.csv").write_text(text)
    assert_near(at.AFBM(8, 16, 12, 2, tmp_path / "g.csv").taps, TAPS, 1e-8)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lines(np.fft.ifftshift(TAPS)), "fftshift"),
        (lines([*TAPS, TAPS.mean()]), "missing or extra row"),
        (lines([0, *TAPS]), "missing or extra row"),
        (lines(range(64)), "0 columns of values"),
        (lines(f"{i},{round(999 * abs(tap))}" for i, tap in enumerate(TAPS)), "index,value"),
        (",".join(map(str, [*TAPS[:9], "x", *TAPS[9:]])), "line 1: 'x'"),
        ("[0.1, 0.2,\n ..., 0.1]", "line 2: '...'"),
        (f"# name: N\n# type: scalar\n16\n# name: g\n# type: matrix\n{lines(TAPS[1:])}", "Octave"),
    ],
    ids=[
        "peak first",
        "mean",
        "series",
        "only an index",
        "whole pairs",
        "typo",
        "shortened",
        "octave",
    ],
)
def test_doubtful_prototypes_are_refused(text, cause, tmp_path):
    (tmp_path / "g.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        at.AFBM(8, 16, 12, 2, tmp_path / "g.csv")


def test_a_prototype_among_other_variables(tmp_path):
    cells = np.array([TAPS, "text"], object)
    scipy.io.savemat(tmp_path / "g.mat", {"g": TAPS + 1e-17j, "angles": [1, 2], "cells": cells})
    (tmp_path / "link.yaml").write_text(
        "link.waveform: {fft_size: 16, chirp_size: 12, subcarriers: 8, prototype: 'g.mat:g'}\n"
        "link.channel.profile: awgn"
    )
    assert resolved(tmp_path / "link.yaml")["link"]["waveform"]["prototype"] == TAPS.tolist()
    for name, cause in [("g.mat", "Name one"), ("g.mat:cells", "has cells")]:
        with pytest.raises(ValueError, match=cause):
            at.AFBM(8, 16, 12, 2, tmp_path / name)


def test_3gpps_table_as_a_file_gives_its_built_in_profile(tmp_path):
    delays, powers = (row.split() for row in TDL["tdl-d"])
    rows = [
        f"{d},{p},{'Rayleigh' if i else 'LOS path'}"
        for i, (d, p) in enumerate(zip(delays, powers, strict=True))
    ]
    (tmp_path / "d.csv").write_text(
        lines(["Normalized delay,Power in [dB],Fading", *rows[1:], rows[0]])
    )
    own, built_in = (
        at.ChannelModel(profile, delay_spread_ns=1000).draw(np.random.default_rng(0), 2.0, False)
        for profile in (tmp_path / "d.csv", "tdl-d")
    )
    for field, expected in zip(own, built_in, strict=True):
        assert field == pytest.approx(expected)


def test_commands_are_quoted_for_the_systems_shell(monkeypatch):
    words = ["afbm", "train", "--out", "my runs\\a", "R&D"]
    assert shell_line(words) == "afbm train --out 'my runs\\a' 'R&D'"
    monkeypatch.setattr("afbm_torch.io.text.os", SimpleNamespace(name="nt"))
    assert shell_line(words) == 'afbm train --out "my runs\\a" "R&D"'
