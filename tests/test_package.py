"""The package's layout, and the examples in its docstrings."""

import ast
import doctest
import importlib
import re

import pytest
import torch
from helpers import ROOT

import afbm_torch as at
from afbm_torch._moved import MOVED

# The order is that of the table in the docs.
FOLDERS = re.findall(
    r"`(\w+)/`(?=.* \|.*\|$)", (ROOT / "docs" / "development.md").read_text("utf-8"), re.M
)
SOURCES = sorted((ROOT / "afbm_torch").rglob("*.py"))


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_a_folder_imports_only_from_those_above_it():
    for path in (path for path in SOURCES if not path.name.startswith("__")):
        own = FOLDERS.index(path.parts[len(ROOT.parts) + 1]) if path.parent.parent != ROOT else -1
        for package, *inside in imported(path):
            if package == "afbm_torch" and inside and inside[0] in FOLDERS:
                assert FOLDERS.index(inside[0]) <= own, f"{path} imports from {inside[0]}"
            assert package not in ("numba", "llvmlite") or FOLDERS[own] == "kernels", path
            assert package != "matplotlib" or own >= FOLDERS.index("reports"), path


@pytest.mark.parametrize(
    "path", [path for path in SOURCES if ">>>" in path.read_text("utf-8")], ids=lambda p: p.stem
)
def test_doctests(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    outcome = doctest.testmod(
        module, globs={"at": at, "torch": torch}, optionflags=doctest.ELLIPSIS, verbose=False
    )
    assert outcome.attempted and not outcome.failed


def test_every_public_name_is_documented():
    docs = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    assert not [name for name in at.__all__ if not getattr(at, name).__doc__ or name not in docs]


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("detectors.exact", "LMMSE"),
        ("detectors.gabp", "GaBP"),
        ("detectors.unfolded_ep", "UnfoldedEP"),
        ("evaluation.api", "evaluate"),
        ("link.link", "Frames"),
        ("link.operator", "Operator"),
        ("settings.detector_file", "load_detector"),
    ],
)
def test_the_first_releases_module_paths_still_import(module, name):
    assert getattr(importlib.import_module(f"afbm_torch.{module}"), name) is getattr(at, name)
    assert all(importlib.import_module(f"afbm_torch.{old}") for old in MOVED)
