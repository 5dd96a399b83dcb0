"""Queries as they come, for a study's result: other scales, other names, padding, and other kinds of array."""

import logging
import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support.study import copy, fit, model_input, raw_data, subset

import tmtl.sc as ts

pytestmark = pytest.mark.filterwarnings("error::UserWarning:.*test_query", "ignore:.*names are not unique")


@pytest.fixture
def query(raw):
    return anndata.AnnData(raw["rna"].X, obs=raw.obs.copy(), var=raw["rna"].var.copy())


@pytest.fixture(scope="module")
def reference(shared_prepared):
    return fit(shared_prepared)


def fitted_on(mdata, **options):
    return fit(ts.pp.prepare(mdata, copy=True, **options))


def predict(query, reference, **options):
    return ts.tl.predict(query, reference, method="ridge", **options).X


def assert_same(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-5)


def normalized(counts, total=1e4, log=np.log1p):
    counts = counts.toarray()
    return log(total * counts / counts.sum(axis=1, keepdims=True)).astype(np.float32)


def scaled(counts):
    values = normalized(counts)
    return (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-6)


def ensembl(n, version=""):
    return [f"ENSG{number:011d}{version}" for number in range(n)]


@pytest.mark.parametrize("place", ["counts", "raw_counts", "raw"])
def test_counts_are_found_beside_normalised_values(reference, query, place, caplog):
    expected, counts = predict(query, reference), query.X
    if place == "raw":
        query.raw = query.copy()
    else:
        query.layers[place] = counts
    query.X = scaled(counts)
    with caplog.at_level(logging.INFO, "tmtl"):
        assert_same(predict(query[:, :10] if place == "raw" else query, reference), expected)
    assert place in caplog.text


def test_counts_in_x_win_over_raw_and_over_a_layer_that_is_only_named_so(reference, query):
    expected = predict(query, reference)
    query.raw = anndata.AnnData(query.X[::-1], var=query.var)
    query.layers["counts"] = normalized(query.X)
    assert_same(predict(query, reference), expected)


def test_the_layer_of_the_reference_is_reused(raw, query):
    raw["rna"].layers["corrected"] = query.layers["corrected"] = (query.X / 2).floor()
    reference = fitted_on(raw, layer="corrected")
    assert_same(predict(query, reference), predict(query, reference, layer="corrected"))


@pytest.fixture(scope="module")
def normalized_reference():
    raw = raw_data()
    raw["rna"].layers["lognorm"] = normalized(raw["rna"].X)
    return fitted_on(raw, layer="lognorm", normalize_rna=False)


@pytest.mark.parametrize("place", ["lognorm", "X", "raw"])
def test_values_normalised_like_the_reference_are_found(normalized_reference, query, place):
    values = anndata.AnnData(normalized(query.X), obs=query.obs, var=query.var)
    expected = predict(values, normalized_reference)
    if place == "lognorm":
        query.layers["lognorm"] = values.X
    elif place == "X":
        query.layers["counts"], query.X = query.X, values.X
    else:
        query.raw, query.X = values, scaled(query.X)
    assert_same(predict(query, normalized_reference), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X, "X has raw counts"),
        (scaled, "X has scaled values"),
        (lambda X: normalized(X, log=np.asarray), "without a logarithm"),
        (lambda X: normalized(X, total=1e6), r"about [\d,]{7,9} before the logarithm.*target_sum"),
        (lambda X: normalized(X, total=500), "target_sum"),
        (lambda X: normalized(X, log=lambda values: np.log2(1 + values)), "base of the logarithm"),
    ],
)
def test_another_scale_than_the_references_is_refused(normalized_reference, query, change, message):
    query.X = change(query.X)
    with pytest.raises(ValueError, match=message):
        predict(query, normalized_reference)


def test_a_result_that_recorded_no_scale_still_refuses_wild_values(normalized_reference, query):
    earlier = copy(normalized_reference)
    del earlier.uns["tmtl"]["transform"]["profile"]
    counts, query.X = query.X, normalized(query.X)
    assert_same(predict(query, earlier), predict(query, normalized_reference))
    query.X = normalized(counts, log=np.asarray)
    with pytest.raises(ValueError, match="standard deviations"):
        predict(query, earlier)


def test_fractional_counts_are_accepted_but_not_scaled_values(raw, query):
    counts = query.X
    raw["rna"].X = query.X = counts * np.float32(0.9)
    reference = fitted_on(raw, allow_fractional=True)
    assert np.isfinite(predict(query, reference)).all()
    query.X = scaled(counts)
    with pytest.raises(ValueError, match="does not hold raw counts"):
        predict(query, reference)


def test_a_normalised_query_gives_the_result_of_its_counts(reference, query):
    expected, query.X = predict(query, reference), normalized(query.X)
    with pytest.warns(UserWarning, match="counts were recovered"):
        assert_same(predict(query, reference), expected)


def test_a_fault_beyond_the_first_cells_is_named(reference, query):
    query.X = query.X.toarray()
    query.X[555, 7] = 0.5
    with pytest.raises(ValueError, match=f"0.5 for '{query.var_names[7]}' in cell '{query.obs_names[555]}'"):
        predict(query, reference)


def test_padded_genes_count_as_missing(reference, query):
    padded = query.var_names.isin(model_input(reference).columns[::8])
    with pytest.warns(UserWarning, match="lacks"):
        expected = predict(query[:, ~padded], reference)
    query.X = query.X.multiply(~padded).tocsr()
    with pytest.warns(UserWarning, match=f"{padded.sum()} that are zero in every cell") as caught:
        assert_same(predict(query, reference), expected)
    assert len(caught) == 1


def test_padding_is_judged_in_each_batch(reference, query):
    padded, second = query.var_names.isin(model_input(reference).columns[::8]), np.arange(query.n_obs) % 2 == 1
    expected = predict(query, reference)
    with pytest.warns(UserWarning, match="lacks"):
        expected[second] = predict(query[second, ~padded], reference)
    query.X = query.X.toarray() * ~np.outer(second, padded)
    query.obs["study"] = np.where(second, "narrow", "whole")
    with pytest.warns(UserWarning, match="zero in every cell .batch 'narrow'"):
        assert_same(predict(query, reference, batch_key="study"), expected)


def test_absent_markers_and_another_chemistry_are_not_padding(raw, query):
    counts, is_monocyte = query.X.toarray(), (query.obs["cell_type"] == "Monocyte").to_numpy()
    common = np.argsort(-(counts > 0).mean(axis=0))
    counts[np.ix_(~is_monocyte, common[:6])] = 0
    raw["rna"].X = query.X = sparse.csr_matrix(counts)
    reference = fitted_on(raw, min_detection=0.05, max_gene_correlation=1)
    assert set(query.var_names[common[:6]]) <= set(model_input(reference).columns)
    assert np.isfinite(predict(query[~is_monocyte], reference)).all()

    efficiency = np.ones(query.n_vars)
    efficiency[common[6:18]] = np.geomspace(1e-6, 1e-2, 12)
    query.X = np.random.default_rng(0).binomial(counts.astype(int), efficiency)
    assert (query.X[:, common[6:18]].sum(axis=0) == 0).sum() >= 3
    assert np.isfinite(predict(query, reference)).all()


def test_a_much_lower_depth_is_a_warning_and_half_the_depth_is_none(reference, query):
    counts, rng = query.X.toarray().astype(int), np.random.default_rng(0)
    query.X = rng.binomial(counts, 0.5)
    predict(query, reference)
    query.X = rng.binomial(counts, 0.1)
    with pytest.warns(UserWarning, match=r"shallower.* (9|10|11)% of the reference's") as caught:
        predict(query, reference)
    assert len(caught) == 1


@pytest.mark.parametrize("prefix", ["", "cluster_"])
def test_cluster_numbers_are_a_warning_unless_the_cells_were_clustered_together(prepared, query, prefix):
    for cells in (prepared, query):
        cells.obs["leiden"] = prefix + cells.obs["cell_type"].cat.codes.astype(str)
    reference = fit(prepared, domain_key="leiden")
    predict(query, reference)
    query.obs_names = "new " + query.obs_names
    with pytest.warns(UserWarning, match="'leiden' are cluster numbers"):
        predict(query, reference)


@pytest.mark.parametrize("column", ["feature_name", "whatever"])
def test_symbols_are_found_in_the_column_that_fits_best(reference, query, column, caplog):
    expected = predict(query, reference)
    query.var["alias"] = [*query.var_names[:20][::-1], *[None] * (query.n_vars - 20)]
    query.var[column] = pd.Categorical(query.var_names)
    query.var_names = ensembl(query.n_vars)
    with caplog.at_level(logging.INFO, "tmtl"):
        assert_same(predict(query[:, ::-1], reference), expected)
    assert column in caplog.text


@pytest.mark.parametrize("reference_has_ids_as", ["index", "column"])
def test_ids_and_symbols_are_matched_either_way(reference, raw, query, reference_has_ids_as):
    expected, rna = predict(query, reference), raw["rna"]
    if reference_has_ids_as == "index":
        rna.var["feature_name"], rna.var_names = list(rna.var_names), ensembl(rna.n_vars, ".3")
    else:
        rna.var["gene_ids"] = ensembl(rna.n_vars, ".3")
    reference = fitted_on(raw)
    assert_same(predict(query[:, ::-1], reference), expected)
    query.var_names = ensembl(query.n_vars, ".12")
    assert_same(predict(query[:, ::-1], reference), expected)


def test_repeated_and_renamed_symbols_are_told_apart_by_id(reference, raw, query):
    expected = predict(query, reference)
    first, second, third = query.var_names.get_indexer(model_input(reference).columns[:3])
    names = np.array(query.var_names, dtype=object)
    names[[first, second]] = "TWIN"
    raw["rna"].var["gene_ids"] = query.var["gene_ids"] = ensembl(query.n_vars)
    raw["rna"].var_names = names.copy()
    names[third] = "NEWER"
    query.var_names = names
    reference = fitted_on(raw)
    assert_same(predict(query[:, ::-1], reference), expected)

    query.var = query.var[[]].set_axis(raw["rna"].var_names)
    with pytest.warns(UserWarning, match="share a symbol.*'TWIN'.*gene_ids"):
        assert_same(predict(query, reference), expected)


def test_names_that_r_has_changed_are_matched(reference, raw, query):
    expected = predict(query, reference)
    raw["rna"].var_names = query.var_names.str.replace("GENE", "HLA-")
    query.var_names = query.var_names.str.replace("GENE", "HLA.")
    assert_same(predict(query, fitted_on(raw)), expected)


@pytest.mark.parametrize(("n_genes", "n_unchanged"), [(60, 0), (60, 8), (6, 0)])
def test_letter_case_is_named_as_the_cause(reference, query, n_genes, n_unchanged):
    query = query[:, :n_genes].copy()
    query.var_names = [*query.var_names[:n_unchanged], *query.var_names[n_unchanged:].str.capitalize()]
    with pytest.raises(ValueError, match=r"letter case \('Gene\d+' for 'GENE\d+'\).*species"):
        predict(query, reference)


def test_antibodies_are_not_taken_for_genes_of_their_name(reference, query):
    antibodies = anndata.AnnData(sparse.csr_matrix(normalized(query.X)[:, :30]))
    antibodies.obs_names, antibodies.var_names = query.obs_names, query.var_names[:30]
    combined = anndata.concat([antibodies, query], axis=1, label="feature_types", keys=["ADT", "GEX"])
    combined.obs = query.obs
    assert_same(predict(combined, reference), predict(query, reference))


def test_labels_by_modality_repeated_barcodes_and_no_labels(reference, query):
    expected = predict(query, reference)
    assert_same(predict(query, reference, domain_key="rna:cell_type"), expected)
    query.obs_names = ["same"] * query.n_obs
    assert_same(predict(query, reference), expected)

    query.obs["cell_type"] = None
    pooled = predict(query, reference, unseen="pooled")
    del query.obs["cell_type"]
    assert_same(predict(query, reference, unseen="pooled"), pooled)
    with pytest.raises(KeyError, match=r"unseen='pooled'.*ts\.tl\.train") as caught:
        predict(query, reference)
    assert isinstance(caught.value, ValueError)
    assert str(caught.value).startswith("A study predicts")


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_matrix, lambda X: X.toarray()])
def test_backed_and_lazy_files_give_the_same(reference, query, tmp_path, form):
    expected = predict(query, reference)
    query.X = form(query.X)
    query.write_h5ad(path := tmp_path / "query.h5ad")
    assert_same(predict(anndata.read_h5ad(path, backed="r"), reference, chunk_size=250), expected)
    query.X = pytest.importorskip("dask.array").from_array(query.X, chunks=(250, 25), asarray=False)
    assert_same(predict(query, reference), expected)


def test_a_joint_study_of_the_full_flavor_serves_known_and_new_batches_and_small_types():
    raw = raw_data(n_cells=900, n_batches=2)
    raw.obs["cell_type"] = raw.obs["cell_type"].astype(object).mask(np.arange(raw.n_obs) < 4, "tiny")
    with warnings.catch_warnings(action="ignore"):
        prepared = ts.pp.prepare(copy(raw), flavor="full", batch_key="batch", copy=True)
        reference = fit(prepared, batch_key="batch")
    own = ts.tl.predict(raw, reference, method="ridge", batch_key="batch")
    assert list(own.obs["tmtl_model"][:5]) == ["nearest_types"] * 4 + ["ridge"]
    assert np.isfinite(own.X).all()

    cells = subset(raw, raw.obs["cell_type"] == "Monocyte")
    by_batch = []
    for name in ("B1", "B2", "new"):
        cells.obs["batch"] = name
        by_batch.append(predict(cells, reference, batch_key="batch"))
    n_first, n_second = raw.obs.query("cell_type == 'Monocyte'")["batch"].value_counts()[["B1", "B2"]]
    assert abs(by_batch[0] - by_batch[1]).max() > 0.05
    assert_same(by_batch[2], (n_first * by_batch[0] + n_second * by_batch[1]) / (n_first + n_second))
