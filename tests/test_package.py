"""The package's layout, and the examples in its docstrings."""

import ast
import doctest
import importlib
import re
from graphlib import TopologicalSorter

import pytest
import torch
from helpers import ROOT

import afbm_torch as at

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


def test_no_modules_import_each_other_in_a_circle():
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in SOURCES}
    graph = {}
    for module, path in modules.items():
        names = [name for parts in imported(path) for name in (parts, parts[:-1])]
        graph[module] = modules.keys() & {".".join(parts) for parts in names}
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("afbm_torch.link.frames") < order.index("afbm_torch.link.link")


def test_the_tests_lie_in_the_sources_folders():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders == set(FOLDERS)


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
