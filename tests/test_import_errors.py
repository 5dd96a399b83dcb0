"""A library that cannot be imported is named, with the versions that are installed."""

import sys
from importlib import import_module

import pytest

from tmtl._errors import explain, explained_imports


@pytest.fixture(params=["from newcore import gone", "import newcore; newcore.gone"])
def mismatched(request, tmp_path, monkeypatch):
    for name, version, code in [("oldplugin", "0.4.1", request.param), ("newcore", "0.14.0", "")]:
        (tmp_path / f"{name}.py").write_text(code)
        (info := tmp_path / f"{name}-{version}.dist-info").mkdir()
        (info / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
        (info / "top_level.txt").write_text(name)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    del sys.modules["newcore"]


@pytest.mark.usefixtures("mismatched")
def test_python_and_the_command_line_name_both_packages():
    with pytest.raises((ImportError, AttributeError)) as bare:
        import_module("oldplugin")
    with pytest.raises(ImportError, match=r"import oldplugin.*oldplugin 0.4.1, newcore 0.14.0, anndata \d") as error:  # noqa: SIM117
        with explained_imports():
            import_module("oldplugin")
    assert explain(bare.value) == explain(error.value) == str(error.value)
