"""One object, whichever matrix holds its counts, means the same to every function and command."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support.forms import as_anndata, as_mudata, assert_clean_result, assert_refused, save, tables

import tmtl.sc as ts
from tmtl.cli import main
from tmtl.data import PrepareOptions
from tmtl.io import open_input
from tmtl.sc._model import read_reference

RNA, PROTEINS, OBS = tables()
LOGS = np.log1p(1e4 * RNA.div(RNA.sum(axis=1), axis=0))
SOUPED = (RNA - 0.05 * np.outer(RNA.sum(axis=1), RNA.sum()) / RNA.sum(axis=None).sum()).clip(lower=0)


@pytest.fixture(scope="module")
def trained():
    return ts.tl.train(as_mudata(), progress=False)


@pytest.fixture(scope="module")
def clean(trained):
    return ts.tl.predict(as_anndata(RNA), trained).X


def test_counts_in_a_layer_named_raw_counts_serve_everywhere(trained, clean, tmp_path):
    mdata = as_mudata(LOGS)
    mdata["rna"].layers["raw_counts"] = RNA.to_numpy()
    path, model, out = save(mdata, tmp_path / "a.h5mu"), tmp_path / "a.tmtl", tmp_path / "out.h5ad"
    np.testing.assert_allclose(ts.tl.predict(mdata, trained).X, clean, atol=1e-5)
    np.testing.assert_array_equal(read_reference(mdata)[0].counts[:].toarray(), RNA)
    assert main(["train", str(path), "--out", str(model)]) == 0
    assert main(["predict", str(path), "--model", str(model), "--out", str(out)]) == 0
    np.testing.assert_allclose(anndata.read_h5ad(out).X, clean, atol=1e-4)
    with open_input(path) as opened:  # as `tmtl run` reads it
        assert_clean_result(opened.load())
    assert_clean_result(mdata)


def test_raw_can_be_asked_for_everywhere(trained, clean, tmp_path):
    mdata = as_mudata(RNA // 2)
    mdata["rna"].raw = as_anndata(RNA)
    np.testing.assert_allclose(ts.tl.predict(mdata, trained, layer="raw").X, clean, atol=1e-5)
    np.testing.assert_array_equal(read_reference(mdata, layer="raw")[0].counts[:].toarray(), RNA)
    with open_input(save(mdata, tmp_path / "a.h5mu"), options=PrepareOptions(layer="raw")) as opened:
        assert_clean_result(opened.load(), layer="raw")
    assert_clean_result(mdata, layer="raw")
    assert_refused(as_mudata(), "layer='raw' is not a layer", KeyError, layer="raw")


def test_training_takes_all_genes_of_raw_but_not_its_antibodies():
    mdata = as_mudata(RNA.iloc[:, :20], PROTEINS.iloc[:, :5])
    raw = as_anndata(pd.concat([RNA, PROTEINS], axis=1))
    raw.var["feature_types"] = ["Gene Expression"] * RNA.shape[1] + ["Antibody Capture"] * PROTEINS.shape[1]
    mdata["rna"].raw, mdata["prot"].raw = raw, as_anndata(PROTEINS)
    reference, _ = read_reference(mdata)
    assert (list(reference.genes), list(reference.proteins)) == (list(RNA), list(PROTEINS)[:5])


def test_fractional_counts_need_no_option(trained, clean, recwarn):
    predicted = ts.tl.predict(as_anndata(SOUPED), trained).X
    assert np.corrcoef(predicted.ravel(), clean.ravel())[0, 1] > 0.99
    assert not [caught for caught in recwarn if "counts" in str(caught.message)]


def test_a_normalised_query_gives_the_result_of_its_counts(trained, clean):
    query = as_anndata(pd.concat([LOGS, np.log1p(PROTEINS) - 2], axis=1))
    query.var["feature_types"] = ["Gene Expression"] * RNA.shape[1] + ["Antibody Capture"] * PROTEINS.shape[1]
    before = query.X.copy()
    with pytest.warns(UserWarning, match="X has log-normalised values.*recovered"):
        np.testing.assert_allclose(ts.tl.predict(query, trained, chunk_size=77).X, clean, atol=1e-5)
    np.testing.assert_array_equal(query.X, before)


def test_tpm_is_predicted_and_scaled_values_are_refused(trained, clean):
    rates = RNA / np.random.default_rng(0).lognormal(0, 0.3, RNA.shape[1])
    with pytest.warns(UserWarning, match="estimate of each cell's depth"):
        predicted = ts.tl.predict(as_anndata(1e6 * rates.div(rates.sum(axis=1), axis=0)), trained).X
    assert np.corrcoef(predicted.ravel(), clean.ravel())[0, 1] > 0.95
    with pytest.raises(ValueError, match="X has scaled values"):
        ts.tl.predict(as_anndata((LOGS - LOGS.mean()) / LOGS.std()), trained)


@pytest.mark.parametrize("axis", [0, 1])
def test_allow_fractional_lets_no_clr_values_pass(axis):
    clr = np.log1p(PROTEINS.div(np.exp(np.log1p(PROTEINS).mean(axis=axis)), axis=1 - axis))
    for values in (clr, pd.concat([PROTEINS[:400], clr[400:]])):
        with pytest.raises(ValueError, match=r"'prot'.*normalised already.*CLR"):
            read_reference(as_mudata(SOUPED, values), allow_fractional=True)
    mdata = as_mudata(SOUPED, clr)
    assert_refused(mdata, "CLR.*normalize_prot=False", allow_fractional=True)
    mdata["prot"].layers["raw"] = PROTEINS.to_numpy()
    np.testing.assert_array_equal(read_reference(mdata, allow_fractional=True)[0].protein_counts, PROTEINS)


@pytest.mark.filterwarnings("ignore:.*names are not unique")
@pytest.mark.parametrize("n_split", [2, 60], ids=["two genes", "every gene"])
@pytest.mark.parametrize("convert", [np.array, sparse.csr_matrix])
def test_the_columns_of_one_gene_are_added_up(trained, clean, n_split, convert):
    part = RNA.iloc[:, :n_split] // 3
    probes = pd.concat([part.iloc[:, ::-1], RNA.sub(part, fill_value=0)[RNA.columns]], axis=1)
    mdata = as_mudata(probes, convert=convert)
    mdata["rna"].var["gene_ids"] = [f"ENSG9{RNA.columns.get_loc(name):010d}" for name in probes]
    np.testing.assert_allclose(ts.tl.predict(mdata, trained).X, clean, atol=1e-5)
    for genes in (None, list(RNA)[:30]):
        reference, _ = read_reference(mdata, genes=genes)
        assert sorted(reference.genes) == (genes or list(RNA))
        np.testing.assert_array_equal(reference.counts[[5, 1, 300]].toarray(), RNA.iloc[[5, 1, 300]][reference.genes])


@pytest.mark.parametrize("others", [RNA, SOUPED], ids=["whole", "fractional"])
def test_a_small_sample_with_other_values_is_judged_too(trained, others):
    def joined(values):  # between the runs of cells that are read first
        return as_anndata(pd.concat([others[:25], values[25:60], others[60:]]))

    assert np.isfinite(ts.tl.predict(joined(SOUPED), trained).X).all()
    with pytest.raises(ValueError, match="if samples were joined"):
        ts.tl.predict(joined(LOGS), trained, chunk_size=30)
