"""A file is replaced only if the same command wrote it and it has not changed since, or on request."""

import os
import shutil
from argparse import Namespace

import anndata
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support.commands import error_line, tmtl

from tmtl.cli._outputs import Outputs

TABLE = pd.DataFrame({"protein": ["CD3", "CD4"], "qvalue": [0.1, 0.2]})


@pytest.fixture(params=["with extended attributes", "without"])
def any_system(request, monkeypatch, tmp_path_factory):
    monkeypatch.setenv("TMTL_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
    if request.param == "without":
        for name in ("setxattr", "getxattr"):
            monkeypatch.delattr(os, name, raising=False)


def write(path, table=TABLE, command="tmtl differential", overwrite=False, inputs=()):
    with Outputs(Namespace(command=command, overwrite=overwrite), inputs).table(path) as write_table:
        write_table(table)
    return path


def assert_kept(path, message, **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        write(path, TABLE[:1], **options)
    assert path.read_bytes() == before


@pytest.mark.usefixtures("any_system")
def test_a_command_replaces_its_own_output_and_no_other_commands(tmp_path):
    out = write(tmp_path / "a.csv")
    assert_kept(out, "the output of `tmtl differential`.*--overwrite", command="tmtl evaluate")
    assert len(pd.read_csv(write(out, TABLE[:1]))) == 1
    assert os.listdir(tmp_path) == ["a.csv"]


@pytest.mark.usefixtures("any_system")
def test_a_file_that_looks_like_an_output_is_the_users_own(tmp_path):
    out = write(tmp_path / "a.csv")
    assert_kept(shutil.copyfile(out, tmp_path / "copy.csv"), "did not write")
    times = out.stat()
    out.write_bytes(out.read_bytes().replace(b"CD4", b"CD8"))
    os.utime(out, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert_kept(out, "has changed since")
    assert list(pd.read_csv(write(out, overwrite=True))["protein"]) == ["CD3", "CD4"]


def test_an_empty_file_is_replaced_and_an_input_never(tmp_path):
    (out := tmp_path / "a.csv").touch()
    write(out)
    assert_kept(out, "the input", overwrite=True, inputs=[None, out])
    write(out, inputs=[tmp_path])  # its own table, in the folder of counts
    (part := tmp_path / "cell_metadata.csv").write_text("bc_wells\n01\n")
    assert_kept(part, "the input", overwrite=True, inputs=[tmp_path / "count_matrix.mtx"])


@pytest.mark.parametrize(("name", "start"), [("a.pdf", b"%PDF"), ("a.PNG", b"\x89PNG"), ("a.svg", b"<?xml")])
def test_a_figure_has_the_format_of_its_suffix(name, start, tmp_path):
    with Outputs(Namespace(command="tmtl", overwrite=False)).figure(tmp_path / name) as save:
        save(Figure(figsize=(1, 1)))
    assert (tmp_path / name).read_bytes().startswith(start)


def test_predict_keeps_an_annotated_prediction_and_a_page_of_the_users(model_file, query, tmp_path, capsys):
    query.write_h5ad(tmp_path / "query.h5ad")
    command = ["predict", tmp_path / "query.h5ad", "--model", model_file, "--out", out := tmp_path / "out.h5ad"]
    assert [tmtl(*command), tmtl(*command)] == [0, 0]
    (page := tmp_path / "page.html").write_text("<p>Mine")
    capsys.readouterr()
    assert tmtl(*command, "--report", page) == 1
    assert "--report" in error_line(capsys)
    assert page.read_text() == "<p>Mine"

    annotated = anndata.read_h5ad(out)
    annotated.obs["mine"] = 1
    annotated.write_h5ad(out)
    assert tmtl(*command) == 1
    assert "mine" in anndata.read_h5ad(out).obs
    assert tmtl(*command, "--overwrite") == 0
    assert "mine" not in anndata.read_h5ad(out).obs
