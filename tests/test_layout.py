"""The package is as docs/architecture.md describes it."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "bluemoon").rglob("*.py")
}
TREES = {name: ast.parse(path.read_text()) for name, path in MODULES.items()}
TUNED = "batches clocks engines estimation explanation guided importance learning modular plans scouting simulation"
TUNED += " statistics"


def imported_by(module):
    """Also inside functions, and for type checking only."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.module in MODULES:
            for alias in node.names:
                yield f"{node.module}.{alias.name}" if f"{node.module}.{alias.name}" in MODULES else node.module


def test_each_entry_imports_only_from_those_above_it_in_the_docs():
    table = (ROOT / "docs/architecture.md").read_text().split("## The folders")[1].split("\n## ")[0]
    entries = re.findall(r"`(\w+)(?:\.py|/)`", " ".join(re.findall(r"^\| (.*?) \|", table, re.MULTILINE)))[1:]
    rank = {name: position for position, name in enumerate([*entries, "__main__"])}
    assert set(rank) == {name.split(".")[1] for name in MODULES if "." in name}
    for module in set(MODULES) - {"bluemoon"}:
        for other in imported_by(module):
            assert rank[other.split(".")[1]] <= rank[module.split(".")[1]], (module, other)


def test_no_modules_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter({module: set(imported_by(module)) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)


def test_few_imports_are_late():
    functions = [node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    late = {
        node for function in functions for node in ast.walk(function) if isinstance(node, ast.Import | ast.ImportFrom)
    }
    assert 0 < len(late) <= 25


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "bluemoon", "--help"]
    loaded = set(
        re.findall(r"\| +(\w+)$", subprocess.run(command, capture_output=True, text=True).stderr, re.MULTILINE)
    )
    assert "typer" in loaded
    assert not loaded & {"numba", "numpy", "scipy", "matplotlib", "pyparsing"}


def test_each_tuning_constant_has_a_comment():
    bare = []
    for module, tree in TREES.items():
        if module.partition(".")[2].partition(".")[0] not in TUNED.split():
            continue
        lines = MODULES[module].read_text().splitlines()
        for node in tree.body:
            if isinstance(node, ast.Assign) and not any(isinstance(part, ast.Call) for part in ast.walk(node.value)):
                numbers = [p for p in ast.walk(node.value) if isinstance(getattr(p, "value", None), int | float)]
                if numbers and "#" not in lines[node.lineno - 1] and not lines[node.lineno - 2].startswith("#"):
                    bare.append(f"{module}: {lines[node.lineno - 1]}")
    assert not bare
