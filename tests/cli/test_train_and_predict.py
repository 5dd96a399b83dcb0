"""`tmtl train` and `tmtl predict`."""

import gzip
import threading

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy.io import mmwrite
from support.imputation import PROTEINS, assert_same, combined
from support.study import copy, subset, write

import tmtl.sc as ts
from tmtl.cli import main
from tmtl.io import open_backed
from tmtl.model import Model
from tmtl.predict import predict_to_h5ad
from tmtl.predict.query import Request

pytestmark = pytest.mark.filterwarnings("ignore:.*[Zz]arr")


def tmtl(*arguments):
    return main([str(argument) for argument in arguments])


def stored(form, query, mdata, folder):
    if form == "csv":
        query.to_df().astype(int).T.rename_axis("gene").to_csv(path := folder / "query.csv")
    elif form == "10x":
        (path := folder / "matrix").mkdir()
        mmwrite(path / "matrix.mtx", query.X.T.astype(int))
        (path / "features.tsv").write_text("".join(f"{name}\t{name}\tGene Expression\n" for name in query.var_names))
        (path / "barcodes.tsv").write_text("\n".join(query.obs_names))
    elif form == "h5mu":
        path = write(copy(mdata), folder / "query.h5mu")
    elif form == "zarr":
        query.write_zarr(path := folder / "query.zarr")
    else:
        if form == "raw":
            query.raw, query.X = query.copy(), query.X.log1p()
        query.X = query.X.tocsc() if form == "csc" else query.X
        (combined(mdata) if form == "combined" else query).write_h5ad(path := folder / "query.h5ad")
        if form == "gzipped":
            path.write_bytes(gzip.compress(path.read_bytes()))
    return path


@pytest.mark.parametrize("form", ["h5ad", "csc", "raw", "combined", "gzipped", "zarr", "h5mu", "10x", "csv"])
def test_every_form_of_a_query_gives_what_python_gives(form, model_file, query, batches, expected, tmp_path, capsys):
    path, out = stored(form, query, batches["B2"], tmp_path), tmp_path / "predicted.h5ad"
    assert tmtl("predict", path, "--model", model_file, "--out", out, "--interval", 0.9, "--chunk-size", 130) == 0
    assert not capsys.readouterr().err
    predicted = anndata.read_h5ad(out)
    assert_same(predicted, expected)
    assert {"lower", "upper"} <= set(predicted.layers)
    assert list(predicted.obs_names) == list(query.obs_names)
    np.testing.assert_array_equal(predicted.varm["pearson"], expected.varm["pearson"])
    assert list(predicted.uns["tmtl"]["domains"]) == list(expected.uns["tmtl"]["domains"])


def test_the_command_predicts_in_threads_if_asked(model_file, query, batches, expected, tmp_path, monkeypatch):
    path, out, threads = stored("h5ad", query, batches["B2"], tmp_path), tmp_path / "predicted.h5ad", set()
    predict = Model.predict
    monkeypatch.setattr(Model, "predict", lambda *a, **k: threads.add(threading.current_thread()) or predict(*a, **k))
    assert tmtl("predict", path, "--model", model_file, "--out", out, "--chunk-size", 50, "--n-jobs", 2) == 0
    assert threading.current_thread() not in threads
    assert_same(anndata.read_h5ad(out), expected)


@pytest.mark.parametrize(("flag", "align"), [("--align", True), ("--no-align", False)])
def test_flags_labels_and_annotations_reach_the_prediction(model, model_file, query, tmp_path, capsys, flag, align):
    query.obs["mine"], query.obsm["X_umap"] = "Monocyte", np.ones((query.n_obs, 2))
    expected = ts.tl.predict(query, model, domain_key="mine", batch_key="donor", align=align)
    query.obs.pop("mine").to_csv(labels := tmp_path / "labels.csv", index_label="barcode")
    labels.write_text(
        "".join(f"{line},{'n' if i else 'CD4/CD8'}\n" for i, line in enumerate(labels.read_text().split()))
    )
    query.write_h5ad(path := tmp_path / "query.h5ad")
    flags = ["--labels", labels, "--domain-key", "mine", "--batch-key", "donor", flag, "--progress"]
    assert tmtl("predict", path, "--model", model_file, "--out", tmp_path / "out.h5ad", *flags) == 0
    predicted = anndata.read_h5ad(tmp_path / "out.h5ad")
    assert_same(predicted, expected)
    assert list(predicted.obsm) == ["X_umap", "tmtl_probabilities"]
    assert set(predicted.obs["CD4_CD8"]) == {"n"}
    assert "100%" in capsys.readouterr().err


def test_training_from_a_file_gives_the_model_of_python(batches, query, expected, tmp_path):
    path = write(copy(batches["B1"]), tmp_path / "reference.h5mu")
    assert tmtl("train", path, "--out", tmp_path / "model.tmtl", "--domain-key", "cell_type") == 0
    assert_same(ts.tl.predict(query, tmp_path / "model.tmtl"), expected)


def test_training_from_tables_on_a_panel_and_on_a_base(batches, model_file, tmp_path):
    pilot = subset(batches["B2"], slice(0, 120))
    files = [tmp_path / name for name in ("rna.csv", "adt.csv", "labels.csv")]
    for path, table in zip(files, (pilot["rna"].to_df(), pilot["prot"].to_df(), pilot.obs[["cell_type"]]), strict=True):
        table.to_csv(path, index_label="barcode")
    (tmp_path / "panel.txt").write_text("\n".join(panel := pilot["rna"].var_names[:40]))
    command = ["train", *files[:2], "--labels", files[2], "--out", out := tmp_path / "model.tmtl"]
    assert tmtl(*command, "--genes", tmp_path / "panel.txt", "--exclude-proteins", "ADT7,ADT8") == 0
    assert set(ts.load_model(out).genes) <= set(panel)
    assert list(ts.load_model(out).proteins) == PROTEINS[:6]
    assert tmtl(*command, "--base", model_file, "--exclude-proteins", "ADT7,ADT8") == 0
    assert list(ts.load_model(out).proteins) == PROTEINS


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_failure_leaves_an_existing_output_as_it_was(model_file, model, query, tmp_path, capsys, monkeypatch, n_jobs):
    monkeypatch.setattr(type(model), "SAMPLE_CELLS", 30)
    query.X = query.X.toarray()
    query.X[-1] = np.nan
    query.write_h5ad(path := tmp_path / "query.h5ad")
    (out := tmp_path / "out.h5ad").write_text("earlier")
    replacing = ["--out", out, "--overwrite"]
    assert tmtl("predict", path, "--model", model_file, *replacing, "--chunk-size", 50, "--n-jobs", n_jobs) == 1
    assert f"in cell '{query.obs_names[-1]}'" in capsys.readouterr().err
    assert tmtl("train", path, *replacing) == 1
    assert "antibodies" in capsys.readouterr().err
    assert out.read_text() == "earlier"
    assert sorted(tmp_path.iterdir()) == [out, path]


def test_an_output_never_overwrites_an_input(model_file, query, batches, tmp_path, capsys):
    path, folder = (stored(form, query, batches["B2"], tmp_path) for form in ("combined", "10x"))
    (link := tmp_path / "link.h5ad").symlink_to(path)
    (base := tmp_path / "base.h5ad").write_bytes(model_file.read_bytes())
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    for command in (
        ["predict", path, "--model", base, "--out", link],
        ["predict", path, "--model", base, "--out", base],
        ["train", path, "--out", path],
        ["train", path, "--base", base, "--out", base],
        ["train", folder, "--out", folder / "barcodes.tsv"],
    ):
        assert tmtl(*command) == 1
        assert "would overwrite the input" in capsys.readouterr().err
    assert {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()} == before


def test_a_column_that_turns_odd_far_down_is_still_written(model, query, tmp_path):
    query.obs["mixed"] = np.array([*["text"] * (query.n_obs - 1), 7], dtype=object)
    predict_to_h5ad(query, model, Request(), tmp_path / "out.h5ad", align=True)
    assert list(anndata.read_h5ad(tmp_path / "out.h5ad").obs["mixed"][-2:]) == ["text", "7"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_without_a_model_the_ready_one_is_used_and_credited(tmp_path):
    ready = ts.load_model("human_immune")
    counts = np.random.default_rng(0).poisson(3000 * ready.gene_shares, (60, len(ready.genes))).astype(np.float32)
    query = anndata.AnnData(counts, var=pd.DataFrame(index=ready.genes))
    query.write_h5ad(tmp_path / "query.h5ad")
    assert tmtl("predict", tmp_path / "query.h5ad", "--out", tmp_path / "out.h5ad") == 0
    assert_same(written := anndata.read_h5ad(tmp_path / "out.h5ad"), ts.tl.predict(query))
    about = written.uns["tmtl"]["model"]
    assert about["name"] == "human_immune"
    assert "Liu et al. 2021" in dict(zip(about["studies"], about["citations"], strict=True))["liu2021_pbmc"]


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_wide_embeddings_are_copied_without_being_loaded(model_file, query, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr("tmtl.data._matrices._CHUNK_ENTRIES", 10_000)
    query.obsm["X_pca"] = np.random.default_rng(0).normal(size=(query.n_obs, 30))
    getattr(query, f"write_{suffix[1:]}")(path := tmp_path / f"query{suffix}")
    with open_backed(path) as opened:
        assert not isinstance(opened.data.obsm["X_pca"], np.ndarray)
        in_python = ts.tl.predict(opened.data, model_file)
    assert tmtl("predict", path, "--model", model_file, "--out", tmp_path / "out.h5ad") == 0
    for predicted in (in_python, anndata.read_h5ad(tmp_path / "out.h5ad")):
        np.testing.assert_array_equal(predicted.obsm["X_pca"], query.obsm["X_pca"], strict=True)
