"""MuData and AnnData objects as users hold them."""

import logging

import anndata
import mudata
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from support.forms import (
    as_anndata,
    as_mudata,
    assert_clean_counts,
    assert_clean_result,
    assert_refused,
    combined,
    save,
    strict,
    tables,
)

import tmtl.sc as ts
from tmtl.data import labels_as_text, no_pulling, prepared_data, preprocessing_log, resolve_labels
from tmtl.data.names import GeneNames
from tmtl.predict.query import ReferenceRna, open_query

pytestmark = strict
FORMATS = [np.array, np.asfortranarray, sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array, sparse.csc_array]


@pytest.mark.parametrize("names", [("RNA", "ADT"), ("gex", "adt"), ("Gex", "Protein")])
def test_modalities_are_found_by_name(names):
    assert_clean_result(as_mudata(names=names))


def test_unusual_modalities_must_be_named():
    mdata = as_mudata(names=("genes", "antibodies"))
    assert_refused(mdata, "no RNA modality.*'genes', 'antibodies'.*rna_mod=")
    assert_refused(mdata, "Did you mean 'antibodies'", KeyError, rna_mod="genes", prot_mod="antibody")
    assert_refused(mdata, "must differ", rna_mod="genes", prot_mod="genes")
    assert_refused(as_mudata(adt=as_anndata(tables()[1])), "Several modalities.*prot_mod=")
    assert_clean_result(mdata, rna_mod="genes", prot_mod="antibodies")


@pytest.mark.parametrize("copy", [False, True])
def test_everything_stays_in_step_with_the_cells(copy):
    rna, prot, obs = tables()
    peaks = rna.iloc[::-2, 5:9].add_prefix("peak")
    mdata = as_mudata(rna.sample(frac=1, random_state=0), prot[::-1], atac=as_anndata(peaks))
    mdata.obsm["X_wnn"] = rna.loc[mdata.obs_names].to_numpy(dtype=int)
    mdata.obs["depth"] = depths = rna.sum(axis=1)
    mdata.obsp["graph"] = sparse.diags(mdata.obs["depth"].to_numpy(), format="csr")
    mdata.var["position"] = range(mdata.n_vars)
    mdata.uns["note"] = "kept"
    mdata = ts.pp.prepare(mdata, copy=copy) or mdata
    cells = list(mdata.obs_names)
    assert 500 < len(cells) < 600
    assert list(mdata["rna"].obs_names) == list(mdata["prot"].obs_names) == cells
    assert list(mdata.obs["cell_type"]) == list(obs.loc[cells, "cell_type"])
    np.testing.assert_array_equal(mdata.obsm["X_wnn"], rna.loc[cells])
    np.testing.assert_array_equal(mdata["atac"].X, peaks.loc[[cell for cell in cells if cell in peaks.index]])
    np.testing.assert_array_equal(mdata[cells[7:9]]["prot"].layers["counts"], prot.loc[cells[7:9]])
    np.testing.assert_array_equal(mdata.obsp["graph"].diagonal(), depths[cells])
    assert (mdata.obs["depth"].dtype, mdata.uns["note"]) == (depths.dtype, "kept")
    assert list(mdata.var["position"]) == list(range(60 + 8 + 4))


@pytest.mark.parametrize("types", [("Gene Expression", "Antibody Capture"), ("GEX", "ADT")])
def test_one_anndata_is_split_before_names_are_made_unique(types):
    adata = combined(types)
    assert_clean_counts(ts.from_anndata(adata))
    assert list(adata.obs) == ["cell_type", "batch", "donor"]
    assert_clean_result(ts.from_anndata(adata))


def test_further_feature_types_become_modalities():
    adata = combined()
    adata.var["feature_types"] = ["Gene Expression"] * 58 + ["Peaks", "CRISPR/Guide"] + ["Antibody Capture"] * 8
    assert list(ts.from_anndata(adata).mod) == ["rna", "prot", "atac", "crispr_guide"]


def test_proteins_in_obsm():
    rna, prot, obs = tables()
    assert_clean_result(ts.from_anndata(as_anndata(rna, obs=obs, obsm={"protein_expression": prot})))
    adata = as_anndata(rna, obs=obs, obsm={"tags": prot.to_numpy()}, uns={"protein_names": list(prot)})
    assert_clean_counts(ts.from_anndata(adata, prot_obsm_key="tags"))


def test_data_without_antibodies_names_gex_only():
    adata = as_anndata(tables()[0])
    with pytest.raises(ValueError, match="gex_only=False"):
        ts.from_anndata(adata)
    with pytest.raises(TypeError, match=r"from_anndata.*gex_only"):
        ts.pp.prepare(adata)
    with no_pulling():
        assert_refused(mudata.MuData({"rna": adata}), "gex_only=False")


@given(
    seed=st.integers(0, 2**16),
    dtype=st.sampled_from([np.uint16, np.int16, np.int32, np.uint32, np.int64, np.float32, np.float64]),
    container=st.sampled_from(FORMATS),
)
def test_order_dtype_and_format_do_not_matter(seed, dtype, container):
    rng = np.random.default_rng(seed)
    rna, prot = (t.sample(frac=1, random_state=rng).sample(frac=1, axis=1, random_state=rng) for t in tables()[:2])
    assert_clean_result(as_mudata(rna, prot, convert=lambda values: container(values.astype(dtype))))


def test_small_integer_types_do_not_wrap():
    rna, prot = (table.clip(upper=255) * 257 for table in tables()[:2])
    narrow = as_mudata(rna, prot, convert=lambda values: sparse.csr_matrix(values.astype(np.uint16)))
    assert_clean_result(narrow, like=as_mudata(rna, prot))


def test_stored_zeros_are_not_detections():
    def with_stored_zeros(values):
        matrix = sparse.csr_matrix(values + 1)
        matrix.data -= 1
        return matrix

    assert_clean_result(as_mudata(convert=with_stored_zeros))


def test_partly_overlapping_modalities_are_joined_by_name(caplog):
    rna, prot, _ = tables()
    mdata = as_mudata(rna[:-20], prot[:9:-1])
    with caplog.at_level(logging.INFO, "tmtl"):
        assert_clean_result(mdata, like=as_mudata(rna[10:-20], prot[10:-20]))
    assert "Removed 30 cells (in only one modality); 570 remain" in caplog.text
    assert preprocessing_log(mdata).loc[0, "removed"] == 30


def test_a_modality_filtered_without_update():
    rna, prot, obs = tables()
    mdata = as_mudata()
    mdata.mod["rna"] = mdata["rna"][50:]
    assert_clean_result(mdata, like=as_mudata(rna[50:], prot[50:]))
    assert list(mdata.obs["cell_type"]) == list(obs.loc[mdata["rna"].obs_names, "cell_type"])


def test_unmatched_barcodes_are_shown():
    rna, prot, _ = tables()
    first = rna.index[0]
    assert_clean_result(as_mudata(prot=prot.rename(lambda cell: cell[:-2])))
    assert_refused(as_mudata(prot=prot.rename("A{}".format)), f"No barcodes overlap.*'A{first}'.*'{first}'")
    mdata = as_mudata()
    with no_pulling():
        mdata["prot"].obs_names = [first, *prot.index[:-1]]
    assert_refused(mdata, f"Duplicate barcodes.*'prot' repeats '{first}'")


def test_repeated_gene_names_are_numbered():
    rna = tables()[0]
    mdata = as_mudata(rna.rename(columns={"GENE02": "GENE03"}))
    assert_clean_result(mdata, like=as_mudata(rna.rename(columns={"GENE02": "GENE03", "GENE03": "GENE03-1"})))
    assert list(mdata["rna"].var_names[1:3]) == ["GENE03", "GENE03-1"]


@pytest.mark.parametrize(("modality", "key"), [("rna", "cell_type"), ("prot", "cell_type"), ("rna", "rna:cell_type")])
def test_labels_in_a_modality(modality, key):
    _, prot, obs = tables()
    mdata = as_mudata(prot=prot[::-1], obs=obs[[]].assign(**{"rna:cell_type": "stale"}))
    mdata[modality].obs["cell_type"] = obs["cell_type"]
    assert list(resolve_labels(mdata, key)) == list(obs["cell_type"])
    assert_clean_result(mdata, domain_key=key)


def test_labels_that_disagree_or_do_not_exist():
    mdata = as_mudata()
    assert_refused(mdata, "Did you mean 'cell_type'", KeyError, domain_key="CellType")
    mdata["rna"].obs["cell_type"] = ["other", *mdata.obs["cell_type"].iloc[1:]]
    assert_refused(mdata, r"\.obs and mdata\['rna'\]\.obs disagree on 'cell_type' for 1 cells.*'rna:cell_type'")


@pytest.mark.parametrize("dtype", ["category", "Int64", float, object])
def test_missing_and_integer_labels(dtype):
    rna, prot, obs = tables()
    codes = pd.Series(pd.factorize(obs["cell_type"])[0], obs.index).mask(np.arange(600) < 15).astype(dtype)
    mdata = as_mudata(obs=obs.assign(cell_type=codes.cat.add_categories(7) if dtype == "category" else codes))
    assert set(resolve_labels(mdata, "cell_type")) == {None, "0", "1", "2"}
    assert_clean_result(mdata, like=as_mudata(rna[15:], prot[15:]))
    assert preprocessing_log(mdata).set_index("detail").loc["no label in 'cell_type'", "removed"] == 15


LABEL_TEXT = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), min_size=1).filter(str.strip)


@settings(max_examples=12)
@given(text=st.sampled_from(["a/b", "CD4+ T", "naïve $x$", "<b>", "=1+1", "../x", "nan"]) | LABEL_TEXT)
def test_any_text_survives_saving(tmp_path_factory, text):
    _, prot, obs = tables()
    obs.loc[obs["cell_type"] == "CD4 T", "cell_type"] = text
    obs.iloc[:5, 0] = f"{text} rare"
    mdata = as_mudata(prot=prot.rename(columns={"ADT2": text}), obs=obs)
    with pytest.warns(UserWarning, match="Preprocessing dropped|look like"):
        ts.pp.prepare(mdata)
    loaded = ts.read(save(mdata, tmp_path_factory.mktemp("saved") / "data.h5mu"))
    assert text in set(resolve_labels(loaded, "cell_type"))
    assert text in prepared_data(loaded).proteins
    assert list(preprocessing_log(loaded)["detail"]) == list(preprocessing_log(mdata)["detail"])


def test_views_are_refused_or_copied():
    rna, prot, _ = tables()
    view = as_mudata()[100:]
    assert_refused(view, r"\.copy\(\)")
    expected = prepared_data(ts.pp.prepare(as_mudata(rna[100:], prot[100:]), min_cells=50, copy=True))
    np.testing.assert_array_equal(prepared_data(ts.pp.prepare(view, min_cells=50, copy=True)).Y, expected.Y)


def read_as_query(data):
    """The RNA that a predictor of all the genes is given."""
    genes = tables()[0].columns
    every = np.ones(len(genes), dtype=bool)
    expected = ReferenceRna(
        genes=GeneNames(genes), is_feature=every, shares=every / len(genes), detection=None, depth=None
    )
    query = open_query(data, expected, layer=None, rna_mod=None)
    return query.read(np.arange(len(query.cells))), genes


def test_backed_data(tmp_path):
    with no_pulling():
        backed = mudata.read_h5mu(save(as_mudata(convert=sparse.csr_matrix), tmp_path / "a.h5mu"), backed="r")
        adata = anndata.read_h5ad(save(combined(), tmp_path / "a.h5ad"), backed="r")
    with pytest.raises(ValueError, match=r"backed.*\.copy\(\).*ts\.read"):
        ts.pp.prepare(backed)
    np.testing.assert_array_equal(read_as_query(backed)[0][5:9].toarray(), tables()[0][5:9])
    assert_clean_counts(ts.from_anndata(adata))
    backed.file.close()
    adata.file.close()


def test_an_antibody_is_not_taken_for_its_gene():
    with no_pulling():
        query = combined(normalized=True)[:, ::-1].copy()
    matrix, genes = read_as_query(query)
    np.testing.assert_array_equal(matrix[:, genes.get_loc("CD4")].toarray().ravel(), tables()[0]["CD4"])


@pytest.mark.parametrize("dtype", [None, "category"])
def test_labels_are_spelled_as_they_are_shown(dtype):
    doses = pd.Series([0.1, 1, None], dtype="float32")
    days = pd.Series(pd.to_datetime(["2021-03-01", None]))
    assert list(labels_as_text(doses.astype(dtype or doses.dtype))) == ["0.1", "1", None]
    assert list(labels_as_text(days.astype(dtype or days.dtype))) == ["2021-03-01", None]
