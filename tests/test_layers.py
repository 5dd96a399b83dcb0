"""Imports run one way, and the array API stands without scverse."""

import ast
import subprocess
import sys
from importlib.metadata import version
from importlib.util import resolve_name
from pathlib import Path

import tmtl

FLOORS = {"solver": 1, "estimators": 2, "study": 3, "sc": 4, "cli": 5, "report": 5}
ROOT = Path(tmtl.__file__).parent


def imported_packages(path):
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_no_floor_imports_a_higher_one():
    edges = {
        (package, name.split(".")[1])
        for package in FLOORS
        for path in (ROOT / package).rglob("*.py")
        for name in imported_packages(path)
        if name.startswith("tmtl.")
    }
    assert ("estimators", "solver") in edges
    assert [(a, b) for a, b in edges if FLOORS.get(b, 0) > FLOORS[a]] == []


def modules_after(code):
    code += "; import sys; print(*sys.modules)"
    return set(subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split())


def test_the_array_api_loads_no_scverse_package():
    loaded = modules_after("from tmtl import *; import tmtl.study.simulation")
    assert "sklearn" in loaded
    assert not loaded & {"anndata", "mudata", "scanpy", "muon"}


def test_the_scverse_api_defers_its_slow_imports():
    added = modules_after("import tmtl.sc") - modules_after("import mudata")
    assert not added & {"scanpy", "muon", "sklearn", "numba", "matplotlib"}


def test_the_two_version_numbers_agree():
    assert tmtl.__version__ == version("tmtl")
