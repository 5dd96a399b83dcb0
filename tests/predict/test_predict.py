"""`ts.tl.predict` with a trained model."""

import subprocess
import sys
import threading

import anndata
import numpy as np
import pytest
from scipy import sparse
from support.imputation import PROTEINS, TYPES, assert_same, combined, correlation, ensembl, measured, ridge_correlation

import tmtl.sc as ts
from tmtl.arrays import Measurement
from tmtl.model import Model

pytestmark = pytest.mark.filterwarnings("error::UserWarning:.*test_predict")


def test_unlabelled_cells_get_proteins_types_and_intervals(batches, expected):
    truth = measured(batches["B2"]).to_numpy()
    assert list(expected.var_names) == PROTEINS
    assert correlation(expected, batches["B2"]) > ridge_correlation(batches) - 0.1
    assert (expected.obs["tmtl_domain"].astype(str) == batches["B2"].obs["cell_type"].astype(str)).mean() > 0.9
    assert expected.obs["tmtl_confidence"].between(1 / 3, 1.0001).all()
    assert expected.obs["tmtl_novel"].mean() < 0.1
    assert 0.8 < ((expected.layers["lower"] <= truth) & (truth <= expected.layers["upper"])).mean() < 0.96
    assert expected.layers["lower"].min() >= 0


def test_each_protein_carries_its_held_out_correlations(batches, expected):
    truth, labels = Measurement.of(batches["B2"]["prot"].to_df().to_numpy()), batches["B2"].obs["cell_type"]
    np.testing.assert_allclose(expected.var["pearson"], truth.score(expected.X), atol=0.2)
    np.testing.assert_allclose(expected.var["sd"], expected.X.std(axis=0), rtol=1e-3)
    assert sorted(expected.uns["tmtl"]["domains"]) == TYPES
    for name, carried in zip(expected.uns["tmtl"]["domains"], expected.varm["pearson"].T, strict=True):
        rows = np.flatnonzero(labels == name)
        scores = truth.take(rows, np.arange(8)).score(expected.X[rows])
        assert abs(carried - scores).mean() < 0.15  # a few dozen cells of each type were held out


def test_the_query_keeps_its_values_and_passes_on_its_annotations(model, query):
    query.obsm["X_umap"], before = np.ones((query.n_obs, 2)), query.copy()
    predicted = ts.tl.predict(query, model)
    added = ["tmtl_domain", "tmtl_confidence", "tmtl_novel", "tmtl_total", "tmtl_cell_type", "tmtl_measured"]
    assert list(predicted.obs.columns) == [*before.obs.columns, *added]
    assert list(predicted.obsm) == ["X_umap", "tmtl_probabilities"]
    assert query.obs.equals(before.obs)
    np.testing.assert_array_equal(query.X.toarray(), before.X.toarray())


def test_known_labels_are_used_and_other_cells_are_routed(model, query, expected):
    query.obs["mine"] = ["Monocyte"] * 100 + ["new"] * 100 + [None] * (query.n_obs - 200)
    predicted = ts.tl.predict(query, model, domain_key="mine")
    assert set(predicted.obs["tmtl_domain"][:100]) == {"Monocyte"}
    assert abs(predicted.X[:100] - expected.X[:100]).max() > 0.05
    assert list(predicted.uns["tmtl"]["unseen_domains"]) == ["new"]
    assert_same(predicted[100:], expected[100:])
    with pytest.warns(UserWarning, match="knows none of the labels in 'donor'"):
        assert_same(ts.tl.predict(query, model, domain_key="donor"), expected)


def test_threads_change_no_value(model, query, tmp_path):
    query.write_h5ad(path := tmp_path / "query.h5ad")
    options = {"batch_key": "donor", "interval": 0.9, "chunk_size": 37}
    one = ts.tl.predict(query, model, **options)
    for cells in (query, anndata.read_h5ad(path, backed="r")):
        three = ts.tl.predict(cells, model, n_jobs=3, **options)
        np.testing.assert_array_equal(three.X, one.X)
        np.testing.assert_array_equal(three.layers["upper"], one.layers["upper"])
        assert three.obs.equals(one.obs)


def test_two_threads_work_on_two_blocks_at_once(model, query, monkeypatch):
    both, original, arrivals = threading.Barrier(2, timeout=60), Model.predict, []

    def meeting(*arguments, **options):
        arrivals.append(both.wait())
        return original(*arguments, **options)

    monkeypatch.setattr(Model, "predict", meeting)
    ts.tl.predict(query, model, chunk_size=query.n_obs // 2, n_jobs=2)
    assert sorted(arrivals) == [0, 1]


def test_without_alignment_each_cell_is_independent_of_the_others(model, query):
    query.X = 10 * query.X  # a depth that alignment would correct
    everyone = ts.tl.predict(query, model, align=False)
    assert_same(ts.tl.predict(query[7:8], model, align=False), everyone[7:8])
    assert abs(everyone.X - ts.tl.predict(query, model).X).max() > 1e-3


@pytest.mark.parametrize("form", [sparse.csc_matrix, sparse.csr_array, lambda X: X.toarray().astype(np.uint16)])
def test_the_sample_depends_on_neither_chunks_nor_storage_nor_order(model, query, form, tmp_path, monkeypatch):
    monkeypatch.setattr(Model, "SAMPLE_CELLS", 150)
    whole, rng = ts.tl.predict(query, model), np.random.default_rng(0)
    shuffled = query[rng.permutation(query.n_obs), rng.permutation(query.n_vars)].copy()
    shuffled.X = form(shuffled.X)
    shuffled.write_h5ad(path := tmp_path / "query.h5ad")
    for cells in (shuffled, anndata.read_h5ad(path, backed="r")):
        assert_same(ts.tl.predict(cells, model, chunk_size=77), whole[shuffled.obs_names])


def test_ids_raw_and_combined_objects_give_the_same(model, batches, query, expected):
    for cells in (batches["B2"], combined(batches["B2"])):
        assert_same(ts.tl.predict(cells, model), expected)
    query.var_names = ensembl(".7")
    query.raw = query.copy()
    query.X = query.X.log1p()
    assert_same(ts.tl.predict(query[:, :5], model), expected)


def test_missing_genes_are_estimated_and_padded_ones_count_as_missing(model, batches, query):
    kept = np.arange(query.n_vars) % 2 == 0
    with pytest.warns(UserWarning, match="estimated from the others") as caught:
        half = ts.tl.predict(query[:, kept], model)
    assert len(caught) == 1
    assert correlation(half, batches["B2"]) > ridge_correlation(batches, kept) - 0.1
    assert set(half.uns["tmtl"]["missing_genes"]) == set(query.var_names[~kept]).intersection(model.genes)

    query.X = query.X.multiply(kept).tocsr()
    with pytest.warns(UserWarning, match="zero in every cell") as caught:
        assert_same(ts.tl.predict(query, model), half)
    assert len(caught) == 1


def test_one_minor_gene_or_one_cell_type_gives_no_warning(model, query):
    minor = model.genes[np.argmin(model.gene_importance)]
    cells = query[query.obs["cell_type"] == "CD8 T", query.var_names != minor]
    assert list(ts.tl.predict(cells, model).uns["tmtl"]["missing_genes"]) == [minor]


def test_a_shallow_query_is_a_warning(model, query):
    query.X = np.random.default_rng(0).binomial(query.X.toarray().astype(int), 0.1)
    with pytest.warns(UserWarning, match="shallower"):
        assert np.isfinite(ts.tl.predict(query, model).X).all()


def test_hopeless_queries_are_refused(model, query):
    with pytest.raises(ValueError, match="too few"):
        ts.tl.predict(query[:, :10], model)
    with pytest.raises(ValueError, match=r"max_missing=0\.1"):
        ts.tl.predict(query[:, :50], model, max_missing=0.1)
    with pytest.raises(ValueError, match="no cells"):
        ts.tl.predict(query[:0], model)
    with pytest.raises(ValueError, match="X has scaled values"):
        ts.tl.predict(anndata.AnnData(query.X.toarray() - 0.5, var=query.var), model)
    query.var_names = [*query.var_names[:30], *query.var_names[30:].str.capitalize()]
    with pytest.raises(ValueError, match="letter case"):
        ts.tl.predict(query, model)


@pytest.mark.parametrize("options", [{"method": "ridge"}, {"unseen": "pooled"}, {"interval": 90}, {"batch_key": "lot"}])
def test_bad_options_are_named(model, query, options):
    with pytest.raises((KeyError, ValueError), match=f"{next(iter(options))}|'lot'"):
        ts.tl.predict(query, model, **options)


def test_swapped_arguments_are_named(model, query):
    with pytest.raises(TypeError, match="The query comes first"):
        ts.tl.predict(model, query)


def test_a_new_process_predicts_the_same_without_scanpy_or_numba(model_file, query, expected, tmp_path):
    query.write_h5ad(tmp_path / "query.h5ad")
    script = """
import sys, anndata, tmtl.sc as ts
from tmtl.cli import main
ts.tl.predict(anndata.read_h5ad("query.h5ad"), ts.load_model(sys.argv[1]), interval=0.9).write_h5ad("predicted.h5ad")
assert main(["predict", "query.h5ad", "--model", sys.argv[1], "--out", "streamed.h5ad"]) == 0
assert not {"scanpy", "numba"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script, model_file], cwd=tmp_path, check=True)
    assert_same(anndata.read_h5ad(tmp_path / "predicted.h5ad"), expected)
