"""Imports run one way, between packages and between sub-packages, and no module is in a cycle."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# A part imports only from the rows before its own. Names in one row do not import each other.
ORDERS = {
    "": ["hardware_profiles", "core", "acquire process", "calibrate batch locate", "gui", "cli"],
    "process": [
        "kernels decision",
        "signals",
        "manifold",
        "model",
        "likelihood",
        "detection",
        "auto",
        "methods",
        "estimation",
        "events wiring",
        "streaming",
        "output",
        "comparison",
    ],
    "process/methods": ["base", "classical atomic_norm sparse maximum_likelihood", "projections"],
    "calibrate": ["pilots wording", "measurement", "fitting", "report", "response walk"],
    "acquire": ["simulator", "devices", "recording", "files"],
    "gui": ["formatting", "sessions", "widgets"],
}


def _module(path):
    return tuple(part for part in path.relative_to(ROOT).with_suffix("").parts if part != "__init__")


FILES = {_module(p): p for row in ORDERS[""] for name in row.split() for p in (ROOT / name).rglob("*.py")}


def imported(path):
    """Yield the modules of the product that a file imports, lazily or not."""
    folder = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = folder[: len(folder) - node.level + 1] + tuple(
                filter(None, (node.module or "").split("."))
            )
            yield from ((*base, a.name) if (*base, a.name) in FILES else base for a in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("gridless"), f"{path} should import relatively"


GRAPH = {module: set(imported(path)) for module, path in FILES.items()}


@pytest.mark.parametrize("package", ORDERS)
def test_imports_only_run_down(package):
    prefix = tuple(filter(None, package.split("/")))
    rows = {name: row for row, names in enumerate(ORDERS[package]) for name in names.split()}

    def part(module):
        return module[len(prefix)] if module[: len(prefix)] == prefix and module != prefix else None

    for module, targets in GRAPH.items():
        if part(module) and len(module) > len(prefix) + 1:
            assert part(module) in rows, f"give {package}/{part(module)} its place in ORDERS"
        for target in targets if part(module) in rows else ():
            if part(target) not in (None, part(module)):
                assert rows.get(part(target), len(rows)) < rows[part(module)], f"{module} imports {target}"


def test_no_module_is_in_a_cycle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(FILES)


def test_process_has_few_loose_files():
    assert len(list((ROOT / "process").glob("*.py"))) <= 5


def test_only_modules_that_can_be_done_without_touch_numbas_private_parts():
    private = ("numba.core.", "numba.core import caching", "numba.np", "llvmlite")
    users = [p.name for p in FILES.values() if any(name in p.read_text("utf-8") for name in private)]
    assert sorted(users) == ["numba_internals.py", "numba_lanes.py"]


def test_calibration_does_not_know_the_simulator():
    assert not [
        p for m, p in FILES.items() if m[0] == "calibrate" and "simulat" in p.read_text("utf-8").lower()
    ]
