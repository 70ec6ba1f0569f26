"""The package's layout, and the examples in its docstrings."""

import ast
import dataclasses
import doctest
import importlib
import inspect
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
@pytest.mark.filterwarnings("ignore:::lightning")
def test_doctests(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    outcome = doctest.testmod(
        module, globs={"at": at, "torch": torch}, optionflags=doctest.ELLIPSIS, verbose=False
    )
    assert outcome.attempted and not outcome.failed


def test_the_api_reference_lists_the_public_names():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "api").glob("*.md"))
    assert sorted(re.findall(r"^::: afbm_torch\.(\w+)$", pages, re.M)) == sorted(at.__all__)


@pytest.mark.parametrize("name", at.__all__)
def test_a_public_name_explains_its_arguments_and_its_result_and_has_an_example(name):
    public = getattr(at, name)
    text = inspect.cleandoc(public.__doc__)
    assert "\nExamples:\n" in text and ">>> " in text
    if not inspect.isclass(public):
        assert "\nReturns:\n" in text or inspect.signature(public).return_annotation is None
    elif issubclass(public, Exception | tuple | at.Operator) or dataclasses.is_dataclass(public):
        return
    arguments = inspect.signature(public.__init__ if inspect.isclass(public) else public).parameters
    assert set(re.findall(r"^    \**(\w+): ", text, re.M)) == arguments.keys() - {"self"}
