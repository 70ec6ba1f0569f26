"""What is typed means what it says, or is refused."""

from pathlib import Path

import numpy as np
import pytest
from helpers import configured, configured_links
from hypothesis import given
from hypothesis import strategies as st

import afbm_torch as at
from afbm_torch.channels.profile_file import read_profile
from afbm_torch.channels.standards import TDL
from afbm_torch.cli.options import SWEEP_FLAGS, Parser
from afbm_torch.io.vectors import read_vector
from afbm_torch.io.yaml_files import parse_yaml, read_yaml, write_yaml
from afbm_torch.waveforms.prototypes import prototype_taps

NAMES = ["no", "On", "007", "1.10", "1e3", "none", "1_000", "0x10", "2024-13-01", "1,5", "true"]
HEADER = "delay (ns),power (dB)\n"


def flags(*arguments):
    sections = "link", "training"
    return Parser("train").parse_with_settings(arguments, SWEEP_FLAGS, sections)[1][-1]


@pytest.mark.parametrize(
    "arguments",
    [
        ["--config", "typed.yaml"],
        ["--frames", "1.000"],
        ["--frames", "1,000"],
        ["--link.channel.paths", "[1, 2.000]"],
        ["--over", "evaluation.tuning_frames", "1.000", "2.000"],
        ["--over", "paths", "1.000:1.000:3.000"],
    ],
)
def test_a_count_that_may_be_in_thousands_is_refused(afbm, arguments):
    Path("typed.yaml").write_text("evaluation:\n  frames: 1.000\n")
    assert "without a point" in afbm("evaluate", *arguments, fails=True)


def test_other_numbers_keep_their_values():
    text = "training: {steps: 1.000e3, batch_size: 8.0, learning_rate: 1.000}\nseed: 0x1F"
    plain = {"training": {"steps": 1000, "batch_size": 8, "learning_rate": 1}, "seed": 31}
    assert configured(parse_yaml(text, "typed")) == configured(plain)


def test_names_and_paths_stay_as_they_were_typed():
    text = "links:\n" + "".join(f"  - name: {name}\n" for name in NAMES) + "  - name: null\n"
    links = configured_links({"link": {"waveform": {"type": "afdm"}}}, parse_yaml(text, "typed"))
    assert list(links) == [*NAMES, "afdm"]
    given = flags("--link.name", "007", "--training.start_from", "1.10")
    assert given == {"link": {"name": "007"}, "training": {"start_from": "1.10"}}
    assert parse_yaml("007: x\nno: y", "typed") == {"007": "x", "no": "y"}


@pytest.mark.parametrize("value", ["true", "no", "null", "none", "1e4", "0,5", "007", "'007'", "a"])
def test_an_anchor_changes_no_value(value):
    expected = parse_yaml(f"a: {value}\nb: {value}", "typed")
    assert repr(parse_yaml(f"a: &f {value}\nb: *f", "typed")) == repr(expected)


@given(st.sampled_from(NAMES) | st.text("01.,_-:exnoul~ ").map(str.strip), st.floats(-1e9, 1e9))
def test_what_is_written_is_read_again(tmp_path_factory, text, number):
    path, content = tmp_path_factory.getbasetemp() / "written.yaml", {"name": text, "kind": text}
    content |= {"start_from": None, "over": {"name": [text], "number": [number]}}
    write_yaml(path, content)
    assert read_yaml(path) == content


@pytest.mark.parametrize("between", ["\n", ",\n", "# Profile B\n", HEADER, ""])
def test_two_profiles_in_one_file_are_refused(tmp_path, between):
    (tmp_path / "two.csv").write_text(f"{HEADER}0,0\n300,-3\n{between}0,0\n700,-5\n")
    with pytest.raises(at.InputError, match=f"line {4 + len(between.splitlines())}.*second"):
        read_profile(tmp_path / "two.csv")


def test_a_second_profile_may_start_at_another_delay(tmp_path):
    (tmp_path / "two.csv").write_text(f"{HEADER}100,0\n400,-3\n\n120,0\n700,-5\n")
    with pytest.raises(at.InputError, match=r"line 5.*second"):
        read_profile(tmp_path / "two.csv")


def test_one_profile_may_have_empty_lines_and_any_order(tmp_path):
    path = tmp_path / "one.csv"
    rows = [",".join(row) for row in zip(*(row.split() for row in TDL["tdl-a"]), strict=True)]
    for text, paths in [
        (HEADER + "\n\n".join(rows), len(rows)),
        (f"{HEADER}0,0\n300,-3\n\n250,-5\n", 3),
        ("delay (ns),power (dB),fading\n0,-13,Rayleigh\n520,-18,Rayleigh\n0,0,LOS\n", 3),
        ("delay (ns),power (dB),fading\n0,0,LOS\n\n0,-13,Rayleigh\n520,-18,Rayleigh\n", 3),
    ]:
        path.write_text(text)
        assert len(read_profile(path)["powers_db"]) == paths


@pytest.mark.parametrize("name", ["hermite", "phydyas"])
def test_an_empty_line_parts_two_filters_but_not_one(tmp_path, name):
    path, taps = tmp_path / "taps.csv", prototype_taps(name, 16).tolist()
    lines = [f"{tap!r}\n" for tap in taps]
    for place in range(len(lines)):
        path.write_text("".join([*lines[:place], "\n", *lines[place:]]))
        np.testing.assert_equal(read_vector(path), taps)
    path.write_text("".join([*lines, "\n", *lines]))
    with pytest.raises(at.InputError, match="second filter"):
        read_vector(path)
