"""Imports run one way and through each package's front door, and the array API stands without scverse."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

from packaging.version import Version

import tmtl
import tmtl.sc as ts

FLOORS = {
    "solver": 1,
    "estimators": 2,
    "arrays": 3,
    "study": 4,
    "model": 4,
    "data": 5,
    "io": 6,
    "predict": 7,
    "analysis": 7,
    "sc": 8,
    "runs": 9,
    "report": 9,
    "cli": 10,
}
ROOT = Path(tmtl.__file__).parent


def imports():
    """Each import of the project's own: the importing file, its package, and what is imported, as dotted parts."""
    for path in ROOT.rglob("*.py"):
        package = path.relative_to(ROOT.parent).parts[:-1]
        for node in ast.walk(ast.parse(path.read_text())):
            names = []
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), ".".join(package))
                names = [f"{module}.{alias.name}" for alias in node.names]
            yield from ((path, package, tuple(name.split("."))) for name in names if name.startswith("tmtl."))


def test_every_package_has_a_floor():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(FLOORS)


def test_no_floor_imports_a_higher_one():
    entry_points = {ROOT / "__init__.py", ROOT / "__main__.py"}
    edges = {((*package, "")[1], name[1]) for path, package, name in imports() if path not in entry_points}
    assert ("estimators", "solver") in edges
    assert [(a, b) for a, b in edges if FLOORS.get(b, 0) > FLOORS.get(a, 0)] == []
    assert not edges & {("study", "model"), ("model", "study"), ("predict", "analysis"), ("analysis", "predict")}


def test_a_module_is_imported_only_from_within_its_package():
    reaching_in = []
    for path, package, name in imports():
        for depth in range(2, len(name) + 1):
            if (
                ROOT.parent.joinpath(*name[:depth]).with_suffix(".py").exists()
                and package[: depth - 1] != name[: depth - 1]
            ):
                reaching_in.append(f"{path.relative_to(ROOT)} imports {'.'.join(name)}")
    assert not reaching_in, "\n".join(reaching_in)


def file_of(name):
    """The file that a dotted name is taken from."""
    path = ROOT.parent.joinpath(*name)
    found = [file for file in (path / "__init__.py", path.with_suffix(".py")) if file.exists()]
    return found[0] if found and path.name in {entry.stem for entry in path.parent.iterdir()} else file_of(name[:-1])


def test_no_files_import_each_other_in_a_circle():
    graph = {}
    for path, _, name in imports():  # also those inside functions
        if name != ("tmtl", "__version__"):
            graph.setdefault(path, set()).add(file_of(name))
    assert ROOT / "solver" / "_warning.py" in graph[ROOT / "solver" / "_arrays.py"]
    TopologicalSorter(graph).prepare()  # its error lists the circle


def test_the_tools_show_only_their_api():
    shown = {name for name in vars(ts.tl) if not name.startswith("_")}
    assert shown == {*ts.tl.__all__, "load_model"}


def test_the_model_is_grouped_by_job():
    assert len(list((ROOT / "model").glob("*.py"))) <= 14


def test_the_tests_mirror_the_source():
    tests = Path(__file__).parent
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    assert [folder for folder in folders if not (ROOT / folder / "__init__.py").exists()] == []


def test_tests_share_code_only_through_support():
    tests = Path(__file__).parent
    for path in tests.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
                parts = {part for name in names for part in name.split(".")}
                assert not any(part.startswith("test_") or part == "conftest" for part in parts), path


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


def test_the_command_prints_the_version_that_results_record():
    printed = subprocess.run([sys.executable, "-m", "tmtl", "--version"], capture_output=True, text=True, check=True)
    assert printed.stdout.split() == ["tmtl", tmtl.__version__]
    assert str(Version(tmtl.__version__)) == tmtl.__version__  # or the wheel would have another
