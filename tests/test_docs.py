import re

import pytest
from helpers import ROOT

from afbm_torch.settings.config import build_config

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}


def test_every_key_is_documented():
    page, settings = (
        (ROOT / "docs" / "configuration.md").read_text("utf-8"),
        build_config([]).resolved(),
    )
    sections = [settings[name] for name in ("detector", "training", "evaluation", "trainer")]
    sections += [settings["link"]["waveform"], settings["link"]["channel"]]
    assert not [key for keys in sections for key in keys if not re.search(rf"`{key}[`:]", page)]
