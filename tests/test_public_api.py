"""Every public name is documented."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

PACKAGES = ["tmtl", "tmtl.study.simulation", "tmtl.sc"] + [
    f"tmtl.sc.{n}" for n in ["pp", "tl", "get", "pl", "datasets"]
]
PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in map(import_module, PACKAGES)
    for name in package.__all__
    if not inspect.ismodule(getattr(package, name))
}
CALLED = [name for name, value in PUBLIC.items() if inspect.isfunction(value) or hasattr(value, "fit")]


@pytest.mark.parametrize("name", CALLED)
def test_the_docstring_has_an_example_that_calls_it(name):
    _, heading, examples = inspect.getdoc(PUBLIC[name]).partition("\nExamples\n--------\n")
    assert heading
    code = "".join(example.source for example in doctest.DocTestParser().get_examples(examples))
    assert f"{name.rpartition('.')[2]}(" in code


@pytest.mark.parametrize("name", CALLED)
def test_the_docstring_describes_only_parameters_that_exist(name):
    section = re.search(r"\nParameters\n-+\n(.*?)\n\n\w+\n-+\n", inspect.getdoc(PUBLIC[name]), re.DOTALL)
    entries = re.findall(r"^\w.*", section[1] if section else "", re.MULTILINE)
    described = {parameter for entry in entries for parameter in entry.split(", ")}
    assert described <= set(inspect.signature(PUBLIC[name]).parameters)


def test_the_api_page_lists_exactly_the_public_names():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    listed = {
        f"{module}.{name}"
        for module, block in re.findall(r"currentmodule:: (\S+)(.*?)```", page, re.DOTALL)
        for name in re.findall(r"^   ([\w.]+)$", block, re.MULTILINE)
    }
    assert listed == set(PUBLIC)
