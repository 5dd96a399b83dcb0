"""`measured=True`: the query's own antibodies improve the other proteins."""

from dataclasses import replace

import anndata
import numpy as np
import pandas as pd
import pytest
from support.imputation import combined
from support.stained_blood import blood, blood_model, with_proteins

import tmtl.sc as ts
from tmtl.cli import main

CELLS = blood(seed=1)
GIVEN = ["CD3", "CD19", "CD38"]
QUERY = with_proteins(CELLS, CELLS["prot"][:, GIVEN])


def predict(query):
    return ts.tl.predict(query, blood_model(), measured=True)


def within_types(predicted, name):
    counts = CELLS["prot"].to_df().drop(columns="IgG1 isotype")
    truth = np.log1p(counts[name] / np.exp(np.log1p(counts).mean(axis=1)))
    both = pd.concat([predicted.to_df()[name], truth], axis=1, join="inner", keys=["predicted", "truth"])
    return (both - both.groupby(CELLS["rna"].obs["cell_type"]).transform("mean")).corr().iloc[0, 1]


@pytest.fixture(scope="module")
def plain():
    return ts.tl.predict(QUERY, blood_model())


@pytest.fixture(scope="module")
def helped():
    return predict(QUERY)


def test_one_antibody_improves_the_proteins_that_share_its_state(plain, helped):
    for name in ("CD27", "CD28"):
        assert within_types(helped, name) > within_types(plain, name) + 0.1
    assert list(helped.var_names[helped.var["measured"]]) == GIVEN
    assert not plain.var["measured"].any()


def test_a_failed_stain_does_no_harm_and_spoils_no_other_batch(plain):
    query, failed = with_proteins(QUERY, QUERY["prot"]), np.arange(CELLS.n_obs) < 450
    query["rna"].obs["run"] = np.where(failed, "failed", "sound")
    query["prot"].X[failed, 2] = np.random.default_rng(0).poisson(20, failed.sum())
    predicted = ts.tl.predict(query, blood_model(), measured=True, batch_key="run")
    assert within_types(predicted[failed], "CD27") > within_types(plain[failed], "CD27") - 0.01
    assert within_types(predicted[~failed], "CD27") > within_types(plain[~failed], "CD27") + 0.1


def test_shuffled_barcodes_are_a_warning_and_change_next_to_nothing(plain):
    prot = QUERY["prot"].copy()
    prot.X = prot.X[np.random.default_rng(0).permutation(prot.n_obs)]
    with pytest.warns(UserWarning, match="None of the query's antibodies"):
        assert abs(predict(with_proteins(QUERY, prot)).X - plain.X).mean() < 0.002


def test_antibodies_are_matched_by_antigen_and_cells_by_name(helped):
    prot = QUERY["prot"][::-1, ::-1].copy()
    prot.var_names = [f"{name}_TotalSeqB" for name in prot.var_names]
    np.testing.assert_allclose(predict(with_proteins(QUERY, prot)).X, helped.X, atol=1e-4)


def test_cells_without_antibody_counts_keep_their_prediction_from_rna(plain):
    predicted = predict(with_proteins(QUERY, QUERY["prot"][100:]))
    np.testing.assert_allclose(predicted.X[:100], plain.X[:100], atol=1e-5)
    assert within_types(predicted[100:], "CD27") > within_types(plain[100:], "CD27") + 0.1


def test_files_and_dask_arrays_give_the_same(helped, tmp_path):
    blood_model().save(model := tmp_path / "model.tmtl")
    combined(QUERY).write_h5ad(query := tmp_path / "query.h5ad")
    command = ["predict", query, "--model", model, "--out", tmp_path / "out.h5ad", "--measured", "--chunk-size", 200]
    assert main(list(map(str, command))) == 0
    np.testing.assert_allclose(anndata.read_h5ad(tmp_path / "out.h5ad").X, helped.X, atol=1e-4)

    from_array = pytest.importorskip("dask.array").from_array
    one, two = combined(QUERY), with_proteins(QUERY, QUERY["prot"][::-1])
    one.X = from_array(one.X.tocsr(), chunks=(250, -1))
    two["rna"].X, two["prot"].X = from_array(two["rna"].X, chunks=(250, -1)), from_array(two["prot"].X, chunks=400)
    for lazy in (one, two):
        np.testing.assert_allclose(predict(lazy).X, helped.X, atol=1e-4)


def test_what_cannot_be_used_is_refused():
    with pytest.raises(ValueError, match="needs a query with antibody counts"):
        predict(QUERY["rna"])
    with pytest.raises(ValueError, match="is against a protein of the model"):
        predict(with_proteins(QUERY, CELLS["prot"][:, ["IgG1 isotype"]]))
    with pytest.raises(ValueError, match="does not hold raw counts"):
        predict(with_proteins(QUERY, anndata.AnnData(np.log1p(QUERY["prot"].to_df()))))
    with pytest.raises(ValueError, match="Train it again"):
        ts.tl.predict(QUERY, replace(blood_model(), residuals=None), measured=True)
    with pytest.raises(TypeError, match="True or False"):
        ts.tl.predict(QUERY, blood_model(), measured=["CD3"])


def test_antibodies_that_go_together_otherwise_than_in_the_reference_are_trusted_less(plain):
    prot = CELLS["prot"][:, ["CD38", "CD27"]].copy()
    alike = predict(with_proteins(CELLS, prot))
    opposed = np.exp(np.random.default_rng(0).normal(0, 0.6, prot.n_obs)[:, None] * [1, -1])
    prot.X = np.round(prot.X * opposed)
    changes = [
        abs(result.to_df() - plain.to_df())["CD28"].mean() for result in (alike, predict(with_proteins(CELLS, prot)))
    ]
    assert changes[1] < 0.1 * changes[0]
