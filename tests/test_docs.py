import re

import nbclient
import nbformat
import pytest
from helpers import ROOT, configured, configured_links

from afbm_torch.io.yaml_files import parse_yaml

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor and not anchor.startswith("afbm_torch."):  # `make docs` checks those.
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.slow
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for code in blocks(page, "python"):
        exec(code, names)
    assert "at" in names


@pytest.mark.filterwarnings("ignore::afbm_torch.link.link.LinkWarning")
def test_yaml_blocks_are_configs():
    examples = [parse_yaml(text, page.name) for page in PAGES for text in blocks(page, "yaml")]
    assert list(configured_links(*examples)) == ["sparse", "tdl-c", "afdm"]


@pytest.mark.slow
def test_the_tutorial_runs_and_ends_in_a_figure(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    for cell in notebook.cells:
        cell.source = re.sub(r"(steps|frames)=\d{3,}", r"\1=16", cell.source)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("gain of ConfidentDamping" in o.get("text", "") for o in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_every_key_is_documented():
    page, settings = (
        (ROOT / "docs" / "reference" / "configuration.md").read_text("utf-8"),
        configured(),
    )
    sections = [settings[name] for name in ("detector", "training", "evaluation", "trainer")]
    sections += [settings["link"]["waveform"], settings["link"]["channel"]]
    assert not [key for keys in sections for key in keys if not re.search(rf"`{key}[`:]", page)]
