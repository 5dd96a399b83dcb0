"""`ts.read`, `ts.tl.predict` and `tmtl predict` open the same files, with antibodies and without."""

import hashlib
import shutil

import anndata
import numpy as np
import pytest
import zarr
from support.commands import tmtl
from support.forms import FORMS, as_anndata, as_mudata, combined, save, save_10x_folder, save_10x_h5, tables
from support.r_bytes import save_rds

import tmtl.sc as ts
from tmtl.data import build_mudata


def rna_alone():
    return combined()[:, : tables()[0].shape[1]].copy()


def table(frame, path, **options):
    frame.to_csv(path, **options)
    return path


def spatialdata(folder):
    store = zarr.open_group(folder / "slide.zarr", mode="w", zarr_format=2)
    store.create_group("shapes")
    anndata.io.write_elem(store.create_group("tables"), "cells", rna_alone())
    return folder / "slide.zarr"


def manifest(folder):
    checksum = hashlib.sha256(save(rna_alone(), folder / "a.h5ad").read_bytes()).hexdigest()
    text = f'title = "t"\ncitation = "c"\nverified = true\nfile = "a.h5ad"\nsha256 = "{checksum}"'
    (folder / "a.toml").write_text(text)
    return folder / "a.toml"


RNA_ALONE = {
    "h5ad": lambda folder: save(as_anndata(tables()[0]), folder / "a.h5ad"),
    "h5ad.gz": lambda folder: save(rna_alone(), folder / "a.h5ad.gz"),
    "h5mu": lambda folder: save(build_mudata({"rna": as_anndata(tables()[0])}, tables()[2]), folder / "a.h5mu"),
    "zarr": lambda folder: save(rna_alone(), folder / "a.zarr"),
    "SpatialData": spatialdata,
    "10x h5": lambda folder: save_10x_h5(rna_alone(), folder / "a.h5"),
    "10x folder": lambda folder: save_10x_folder(rna_alone(), folder / "a"),
    "tar": lambda folder: shutil.make_archive(folder / "b", "gztar", save_10x_folder(rna_alone(), folder / "a")),
    "csv": lambda folder: table(tables()[0], folder / "a.csv"),
    "tsv of genes by cells": lambda folder: table(tables()[0].T, folder / "a.tsv.gz", sep="\t"),
    "rds": lambda folder: save_rds(tables()[0], folder / "a.rds"),
    "rds of a list": lambda folder: save_rds({"counts": tables()[0], "data": np.log1p(tables()[0])}, folder / "a.rds"),
    "manifest": manifest,
}
# One form for each way of telling antibodies from genes. test_files.py reads the others.
ALL = {name: FORMS[name] for name in ("h5mu", "h5ad", "scvi", "10x h5", "10x for each modality")}
ALL |= {f"RNA alone, {name}": lambda folder, write=write: [write(folder)] for name, write in RNA_ALONE.items()}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    model = ts.tl.train(as_mudata(), progress=False)
    model.save(path := tmp_path_factory.mktemp("model") / "model.tmtl")
    return model, path, ts.tl.predict(as_anndata(tables()[0]), model, align=False)


@pytest.mark.parametrize("form", ALL)
def test_python_and_the_command_give_the_clean_prediction(form, clean, tmp_path):
    model, model_file, expected = clean
    paths = ALL[form](tmp_path)
    mdata = ts.read(*paths)
    assert list(mdata.mod) == (["rna"] if form.startswith("RNA alone") else ["rna", "prot"])
    assert tmtl("predict", *paths, "--model", model_file, "--no-align", "--out", tmp_path / "out.h5ad") == 0
    predictions = [ts.tl.predict(query, model, align=False) for query in (mdata, paths[0])]
    for predicted in (anndata.read_h5ad(tmp_path / "out.h5ad"), *predictions):
        assert list(predicted.obs_names) == list(expected.obs_names)
        np.testing.assert_allclose(predicted.X, expected.X, atol=1e-5)


@pytest.mark.filterwarnings("ignore:Observation names are not unique")
def test_rna_alone_keeps_its_annotations_and_repeated_barcodes(clean, tmp_path):
    adata = as_anndata(tables()[0][:4], obsm={"X_umap": np.eye(4)})
    adata.obs_names = ["a", "a", "b", "c"]
    adata.obs["age"] = [1.5, 2.5, 3.5, 4.5]
    predicted = ts.tl.predict(ts.read(save(adata, tmp_path / "a.h5ad")), clean[0], align=False)
    assert list(predicted.obs["tmtl_barcode"]) == ["a", "a", "b", "c"]
    assert list(predicted.obs["age"]) == [1.5, 2.5, 3.5, 4.5]
    np.testing.assert_array_equal(predicted.obsm["X_umap"], np.eye(4))


def test_the_prediction_of_a_path_does_not_need_the_file_afterwards(clean, tmp_path):
    path = save(as_anndata(tables()[0][:5], obsm={"X_pca": np.eye(5)}), tmp_path / "a.h5ad")
    predicted = ts.tl.predict(str(path), clean[0], align=False)
    path.unlink()
    np.testing.assert_array_equal(predicted.obsm["X_pca"], np.eye(5))


def test_rna_alone_is_refused_where_antibodies_are_needed(tmp_path):
    mdata = ts.read(save(rna_alone(), tmp_path / "a.h5ad"))
    for needs_antibodies in (ts.tl.train, ts.pp.prepare):
        with pytest.raises(ValueError, match=r"read both files.*gex_only"):
            needs_antibodies(mdata)


def test_a_table_of_antibodies_alone_is_not_taken_for_rna_in_silence(tmp_path):
    (tmp_path / "adt.csv").write_text("cell,CD3,CD4,CD45RA\na,1,2,3\nb,4,5,6\n")
    with pytest.warns(UserWarning, match="look like antibodies"):
        ts.read(tmp_path / "adt.csv")
