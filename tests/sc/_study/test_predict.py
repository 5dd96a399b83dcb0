import subprocess
import sys

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support.study import (
    AWKWARD_NAMES,
    RARE,
    TYPES,
    copy,
    fit,
    model_input,
    observed,
    prepare,
    raw_data,
    relabel,
    subset,
    write,
)

import tmtl.sc as ts


@pytest.fixture
def query(raw):
    return anndata.AnnData(raw["rna"].X, obs=raw.obs.copy(), var=raw["rna"].var.copy())


def by_hand(reference, X, method):
    intercepts = ts.get.intercepts(reference, method=method)
    parts = [
        cells @ ts.get.coefficients(reference, domain, method=method) + intercepts.loc[domain]
        for domain, cells in X.groupby(reference.obs["cell_type"], observed=True)
    ]
    return pd.concat(parts).loc[X.index]


@pytest.mark.parametrize("method", ["adaptive", "debiased"])
def test_raw_counts_give_the_coefficients_applied_to_the_prepared_matrix(fitted, raw, query, method):
    expected = by_hand(fitted, model_input(fitted), method)
    for cells in (raw, query, fitted):  # the last has normalised X, and its counts in a layer
        predicted = ts.tl.predict(cells, fitted, domain_key="cell_type", method=method).to_df()
        assert list(predicted.columns) == list(expected.columns)
        np.testing.assert_allclose(predicted.loc[expected.index], expected, atol=1e-5)


@pytest.mark.parametrize("form", [sparse.csc_matrix, sparse.csr_array, lambda X: X.toarray().astype(np.uint16)])
def test_order_format_and_chunks_do_not_matter(fitted, query, form):
    expected = ts.tl.predict(query, fitted).to_df()
    rng = np.random.default_rng(0)
    shuffled = query[rng.permutation(query.n_obs), rng.permutation(query.n_vars)].copy()
    shuffled.X = form(shuffled.X)
    predicted = ts.tl.predict(shuffled, fitted, chunk_size=77).to_df()
    np.testing.assert_allclose(predicted, expected.loc[shuffled.obs_names], atol=1e-5)


def test_threads_change_no_value(fitted, query):
    one, three = (ts.tl.predict(query, fitted, chunk_size=50, n_jobs=n_jobs) for n_jobs in (1, 3))
    np.testing.assert_array_equal(three.X, one.X)


def test_genes_that_the_reference_lacks_are_ignored(fitted, query):
    extra = anndata.AnnData(query.X[:, :5] * 9, obs=query.obs[[]], var=pd.DataFrame(index=list("abcde")))
    wider = anndata.concat([extra, query], axis=1, merge="only")
    np.testing.assert_allclose(ts.tl.predict(wider, fitted).X, ts.tl.predict(query, fitted).X, atol=1e-6)


def test_a_saved_reference_predicts_a_backed_query_in_a_new_process(fitted, query, tmp_path):
    write(fitted, tmp_path / "reference.h5mu")
    query.write_h5ad(tmp_path / "query.h5ad")
    script = """
import anndata, mudata, tmtl.sc as ts
query, reference = anndata.read_h5ad("query.h5ad", backed="r"), mudata.read_h5mu("reference.h5mu")
ts.tl.predict(query, reference, interval=0.9, chunk_size=250).write_h5ad("predicted.h5ad")
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    predicted, expected = anndata.read_h5ad(tmp_path / "predicted.h5ad"), ts.tl.predict(query, fitted, interval=0.9)
    np.testing.assert_allclose(predicted.X, expected.X, atol=1e-5)
    np.testing.assert_allclose(predicted.layers["upper"], expected.layers["upper"], atol=1e-5)


def test_annotations_are_copied_and_the_query_is_unchanged(fitted, raw):
    raw.obsm["X_umap"] = np.arange(2.0 * raw.n_obs).reshape(-1, 2)
    raw.uns["cell_type_colors"] = ["red", "green", "blue"]
    raw.mod["rna"] = raw["rna"][::-1].copy()
    raw["rna"].obsm["X_pca"], raw["rna"].obs["depth"] = np.ones((raw.n_obs, 3)), 7
    counts = raw["rna"].X.copy()
    predicted = ts.tl.predict(raw, fitted)

    assert list(predicted.obs.columns) == ["cell_type", "batch", "donor", "depth", "tmtl_model"]
    assert list(predicted.obs["donor"]) == list(raw.obs["donor"][::-1])
    assert set(predicted.obsm) == {"X_umap", "X_pca"}
    np.testing.assert_array_equal(predicted.obsm["X_umap"], raw.obsm["X_umap"][::-1])
    assert list(predicted.uns["cell_type_colors"]) == ["red", "green", "blue"]
    assert not np.shares_memory(predicted.obsm["X_pca"], raw["rna"].obsm["X_pca"])
    assert list(raw["rna"].obs.columns) == ["depth"]
    assert (counts != raw["rna"].X).nnz == 0


def test_each_protein_carries_its_held_out_correlation(fitted, query):
    predicted = ts.tl.predict(query, fitted, method="pooled")
    carried = pd.DataFrame(predicted.varm["pearson"], predicted.var_names, predicted.uns["tmtl"]["domains"])
    table = ts.get.protein_scores(fitted).query("method == 'pooled'").set_index(["protein", "domain"])
    assert carried.stack().to_dict() == table["pearson"].to_dict()


def test_missing_genes_are_reported_and_too_many_are_refused(fitted, query):
    genes = model_input(fitted).columns
    with pytest.warns(UserWarning, match=f"lacks 2 of the model's {len(genes)} genes"):
        predicted = ts.tl.predict(query[:, ~query.var_names.isin(genes[:2])], fitted)
    assert list(predicted.uns["tmtl"]["missing_genes"]) == list(genes[:2])
    assert np.corrcoef(predicted.X.ravel(), ts.tl.predict(query, fitted).X.ravel())[0, 1] > 0.9

    half = query[:, ~query.var_names.isin(genes[::2])]
    with pytest.raises(ValueError, match="max_missing"):
        ts.tl.predict(half, fitted)
    with pytest.warns(UserWarning, match="lacks"):
        assert np.isfinite(ts.tl.predict(half, fitted, max_missing=0.6).X).all()
    query.var_names = "ENSG" + query.var_names
    with pytest.raises(ValueError, match="its own are named 'ENSG"):
        ts.tl.predict(query, fitted, max_missing=1)


def test_cells_without_a_model_get_nan_or_the_pooled_model(fitted, query):
    expected = ts.tl.predict(query, fitted).X
    relabel(query, query.obs_names[:40], "new")
    relabel(query, query.obs_names[40:50], None)
    with pytest.warns(UserWarning, match=r"50 cells.*'new'.*10 have no label.*unseen='pooled'"):
        default = ts.tl.predict(query, fitted)
    pooled = ts.tl.predict(query, fitted, unseen="pooled", interval=0.9)

    assert np.isnan(default.X[:50]).all()
    assert default.obs["tmtl_model"].isna().sum() == 50
    assert list(default.uns["tmtl"]["unseen_domains"]) == ["new"]
    assert list(pooled.obs["tmtl_model"]) == ["pooled_ridge"] * 50 + ["adaptive"] * (query.n_obs - 50)
    assert np.corrcoef(pooled.X[:50].ravel(), expected[:50].ravel())[0, 1] > 0.9
    assert np.isnan(pooled.layers["lower"][:50]).all()
    for predicted in (default, pooled):
        np.testing.assert_allclose(predicted.X[50:], expected[50:], atol=1e-6)


def test_a_type_that_was_only_a_source_has_no_model(prepared, query):
    with pytest.warns(UserWarning, match="only of 'CD8 T'"):
        predicted = ts.tl.predict(query, fit(prepared, targets=RARE), method="ridge")
    np.testing.assert_array_equal(np.isfinite(predicted.X).all(axis=1), query.obs["cell_type"] == RARE)


@pytest.mark.parametrize("level", [0.9, 0.725])
def test_intervals_cover_cells_that_the_reference_never_saw(level):
    everyone = raw_data(n_cells=3000)
    measured = prepare(copy(everyone))
    reference = fit(subset(measured, slice(0, None, 2)), methods="adaptive", n_splits=4)
    new = measured.obs_names[1::2]
    predicted = ts.tl.predict(everyone, reference, interval=level)[new]
    truth = observed(measured).loc[new].to_numpy()
    covered = (predicted.layers["lower"] <= truth) & (truth <= predicted.layers["upper"])
    assert covered.mean() == pytest.approx(level, abs=0.03)


def test_cells_without_counts_are_counted_in_a_warning(fitted, query):
    query.X = query.X.toarray()
    query.X[:3] = 0
    with pytest.warns(UserWarning, match="3 cells have no counts"):
        assert np.isfinite(ts.tl.predict(query, fitted).X).all()


def test_a_normalised_query_is_refused_unless_its_counts_are_named(fitted, query):
    expected = ts.tl.predict(query, fitted).X
    query.layers["umi"], query.X = query.X, query.X.astype(np.float32).log1p()
    with pytest.raises(ValueError, match=r"raw counts.*layer="):
        ts.tl.predict(query, fitted)
    np.testing.assert_array_equal(ts.tl.predict(query, fitted, layer="umi").X, expected)


def test_a_reference_that_the_user_normalised_takes_a_query_normalised_alike(raw):
    raw["rna"].X = raw["rna"].X.astype(np.float32).log1p()
    reference = ts.pp.prepare(raw, normalize_rna=False, copy=True)
    reference = fit(reference)
    predicted = ts.tl.predict(raw, reference, method="ridge").to_df().loc[reference.obs_names]
    np.testing.assert_allclose(predicted, by_hand(reference, model_input(reference), "ridge"), atol=1e-5)


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
@pytest.mark.filterwarnings("ignore:.*[Zz]arr")
def test_predictions_with_any_label_text_can_be_saved(raw, tmp_path, suffix):
    raw.obs["cell_type"] = raw.obs["cell_type"].cat.rename_categories(dict(zip(TYPES, AWKWARD_NAMES, strict=True)))
    predicted = ts.tl.predict(raw, fit(prepare(copy(raw))), method="ridge")
    getattr(predicted, f"write_{suffix}")(tmp_path / f"predicted.{suffix}")
    saved = getattr(anndata, f"read_{suffix}")(tmp_path / f"predicted.{suffix}")
    assert set(saved.uns["tmtl"]["domains"]) == set(AWKWARD_NAMES)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "taskwise_fused"}, ValueError, "not fitted.*'adaptive'"),
        ({"unseen": "zero"}, ValueError, "unseen"),
        ({"interval": 90}, ValueError, "interval"),
        ({"interval": True}, ValueError, "interval"),
        ({"max_missing": 20}, ValueError, "max_missing"),
        ({"chunk_size": 0}, ValueError, "chunk_size"),
        ({"n_jobs": 0}, ValueError, "n_jobs must be a number of threads"),
        ({"domain_key": "celltype"}, KeyError, "cell_type"),
    ],
)
def test_bad_options_are_named(fitted, query, options, error, message):
    with pytest.raises(error, match=message):
        ts.tl.predict(query, fitted, **options)
