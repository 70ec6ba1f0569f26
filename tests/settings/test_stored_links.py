import warnings

from helpers import ROOT, configured_links, read_rows

import afbm_torch as at
from afbm_torch.settings.config import read_config
from afbm_torch.settings.links import describe_link


def test_a_changed_link_replaces_a_stored_mixture(afbm):
    short = ["--waveform", "matrix", "--link.waveform.rows", 48, "--frames", 2, "--snr", 14]
    afbm("evaluate", "general-qpsk", *short, "--baselines", "--out", "sweep")
    short += ["--training.validation_frames", 2, "--baselines", "--out", "run"]
    afbm("train", "--from", "general-qpsk", "--steps", 1, *short)
    afbm("train", "--out", "run", "--resume", "--steps", 2)
    for folder in ("sweep", "run"):
        assert {row["waveform"] for row in read_rows(f"{folder}/results.csv")} == {"matrix-48x32"}


def test_shipped_configs_list_no_link_twice():
    paths = [path for path in (ROOT / "configs").glob("*.yaml") if "links" in read_config(path)]
    assert len(paths) > 4
    for path in paths:
        layer = read_config(path)
        with warnings.catch_warnings(action="ignore", category=at.LinkWarning):
            links = configured_links(layer).values()
        # Equal links are all kept under their own names, so only their settings tell them apart.
        assert (
            len(links) == len({str(describe_link(link)) for link in links}) == len(layer["links"])
        )
