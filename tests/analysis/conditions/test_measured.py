"""Comparing conditions on measured antibodies, of simulated donors."""

import anndata
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy import sparse
from statsmodels.stats.multitest import multipletests
from support.commands import tmtl
from support.stained_blood import TYPES, blood, with_proteins

import tmtl.sc as ts
from tmtl.analysis.conditions import _measured, _staining

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

N_DONORS = 12


@pytest.fixture(scope="module")
def cite():
    mdata = blood(200 * N_DONORS)
    donors = np.arange(mdata.n_obs) % N_DONORS
    columns = {"donor": [f"D{n}" for n in donors], "condition": np.where(donors % 2, "b", "a"), "age": donors**2 % 7}
    mdata["rna"].obs = mdata["rna"].obs.assign(**columns)
    return mdata


@pytest.fixture
def prot(cite):
    return anndata.AnnData(cite["prot"].X.copy(), cite["rna"].obs.copy(), cite["prot"].var.copy())


def differential(data, **options):
    return ts.tl.differential(data, "condition", reference="a", sample_key="donor", **options)


def hits(table):
    return table[table["qvalue"] < 0.05]


def thin(prot, cells, antibodies, share):
    place = np.ix_(np.asarray(cells), prot.var_names.isin(antibodies))
    prot.X[place] = np.random.default_rng(0).binomial(prot.X[place].astype(int), share)


def test_the_table_is_least_squares_on_the_samples_means(prot, monkeypatch):
    found = []

    def recorded(counts, bulks, mask):
        found.extend([bulks, _staining.antibody_levels(counts, bulks, mask)])
        return found[1]

    monkeypatch.setattr(_measured, "antibody_levels", recorded)
    thin(prot, prot.obs["condition"] == "b", ["CD38"], 0.9)
    table = differential(prot, covariates="age").set_index(["group", "protein"])
    bulks, levels = found
    samples = prot.obs.groupby(bulks.codes).first()
    for (group, protein), row in table.iloc[::5].iterrows():
        own = samples.assign(y=levels.means[:, prot.var_names.get_loc(protein)])[samples["cell_type"] == group]
        fit = smf.ols("y ~ condition + age", own).fit()
        expected = [fit.params.iloc[1], fit.bse.iloc[1], fit.pvalues.iloc[1], fit.df_resid]
        np.testing.assert_allclose(row[["effect", "se", "pvalue", "df"]].astype(float), expected, rtol=1e-8)
    np.testing.assert_allclose(table["qvalue"], multipletests(table["pvalue"], method="fdr_bh")[1])

    # One divisor gives all of a pseudobulk's means. It is found here from the first antibody alone.
    counts = prot.X[bulks.codes == 3].astype(float)
    divisors = np.geomspace(3, 300, 4000)
    divisor = divisors[np.abs(np.log1p(counts[:, :1] / divisors).mean(axis=0) - levels.means[3, 0]).argmin()]
    np.testing.assert_allclose(levels.means[3], np.log1p(counts / divisor).mean(axis=0), atol=1e-3)
    assert divisor == pytest.approx(np.exp(np.log1p(counts).mean()), rel=0.15)


def test_a_halved_antibody_is_found_in_every_type_and_moves_no_other(prot):
    before = differential(prot)
    thin(prot, prot.obs["condition"] == "b", ["CD45"], 0.5)
    table = differential(prot)
    is_halved = table["protein"] == "CD45"
    assert hits(before).empty
    assert set(hits(table[is_halved])["group"]) == set(TYPES)
    np.testing.assert_allclose(table["effect"][is_halved], np.log(0.5), atol=0.08)
    # On the CLR of each cell, the bright ones would rise by log(2) / 11 = 0.06.
    np.testing.assert_allclose(table["effect"][~is_halved], before["effect"][~is_halved], atol=0.025)


def test_weaker_staining_of_one_arm_gives_no_hit(prot):
    thin(prot, prot.obs["condition"] == "b", prot.var_names, 0.5)
    table = differential(prot)
    assert hits(table).empty
    assert not table["control_error"].any()
    assert table["effect"].abs().mean() < 0.03


def test_a_failed_stain_is_left_out_in_its_samples_alone(prot):
    is_dead = prot.obs["donor"].isin(["D1", "D3"]).to_numpy()
    expected = differential(prot[~is_dead]).query("protein == 'CD3'")
    prot.X[is_dead, 0] = np.random.default_rng(0).poisson(4, is_dead.sum())
    with pytest.warns(UserWarning, match="failed.*'CD3' in 'D1', 'D3'"):
        table = differential(prot)
    assert table.groupby(table["protein"] == "CD3")["n_samples"].agg(set).tolist() == [{6}, {4}]
    np.testing.assert_allclose(table.query("protein == 'CD3'")["effect"], expected["effect"], atol=0.02)


def test_a_sample_without_the_antigens_cell_type_has_not_failed(prot):
    table = differential(prot[(prot.obs["donor"] != "D1") | (prot.obs["cell_type"] != "B")])
    assert set(table.query("protein == 'CD19' and group != 'B'")["n_samples"]) == {6}


def test_an_antigen_that_one_condition_lacks_is_a_result(prot):
    is_a = (prot.obs["condition"] == "a").to_numpy()
    prot.X[is_a, prot.var_names.get_loc("CD19")] = np.random.default_rng(0).poisson(4.5, is_a.sum())
    with pytest.warns(UserWarning, match="'CD19' in 'a'.*absent antigen"):
        assert ("B", "CD19") in hits(differential(prot)).set_index(["group", "protein"]).index


@pytest.mark.parametrize("filling", [0, np.nan])
def test_an_antibody_that_one_arm_did_not_measure_is_not_testable(prot, filling):
    prot.X[(prot.obs["condition"] == "b").to_numpy(), 0] = filling
    with pytest.warns(UserWarning, match="not measured"):
        table = differential(prot)
    assert set(table.query("protein == 'CD3'")["reason"]) == {"too few samples in which the stain worked"}
    assert hits(table).empty


def test_unbound_antibody_in_one_arm_shows_in_the_negative_controls(prot, monkeypatch):
    is_b = (prot.obs["condition"] == "b").to_numpy()
    prot.X[is_b] += np.random.default_rng(0).poisson(0.3 * prot.X.mean(axis=0), prot.X[is_b].shape)
    with pytest.warns(UserWarning, match="Negative controls.*unbound antibody"):
        assert hits(differential(prot)).empty
    monkeypatch.setattr(_measured, "_MIN_RANGE", np.inf)
    assert len(hits(differential(prot))) > 10


def test_every_form_gives_the_same_table(cite, prot, tmp_path):
    expected = differential(prot, covariates="age")
    reordered = with_proteins(cite, cite["prot"][::-1])
    together = anndata.concat([cite["rna"], cite["prot"]], axis=1, merge="only", label="feature_types")
    together.var["feature_types"] = np.where(together.var["feature_types"] == "0", "GEX", "ADT")
    together.obs["tmtl_domain"] = together.obs["cell_type"]  # as if copied from a prediction
    together.X = sparse.csr_matrix(together.X)
    together.write_h5ad(tmp_path / "cite.h5ad")
    normalised = anndata.AnnData(np.log1p(prot.to_df()), prot.obs, layers={"counts": prot.X})
    for data in (reordered, together, tmp_path / "cite.h5ad", normalised):
        pd.testing.assert_frame_equal(differential(data, covariates="age"), expected)

    design = ["--condition", "condition", "--reference", "a", "--sample-key", "donor", "--covariates", "age"]
    assert tmtl("differential", tmp_path / "cite.h5ad", *design, "--out", tmp_path / "table.csv") == 0
    written = pd.read_csv(tmp_path / "table.csv")
    np.testing.assert_allclose(written["pvalue"], expected["pvalue"], rtol=1e-6)
    figure = Figure()
    ts.pl.differential(written, ax=figure.subplots())
    labels = [ax.get_ylabel() + ax.get_xlabel() for ax in [*figure.axes, *figure.axes[0].child_axes]]
    assert "Measured difference (CLR)" in labels


def test_genes_are_not_taken_for_antibodies(cite):
    with pytest.raises(ValueError, match=r"not a trained model's prediction.*predict the proteins first"):
        differential(cite["rna"])


def test_what_cannot_be_told_is_said(prot):
    with pytest.warns(UserWarning, match="3 antibodies cannot show"):
        differential(prot[:, :3])
    del prot.obs["cell_type"]
    with pytest.warns(UserWarning, match="mix of types"):
        assert set(differential(prot)["group"]) == {"all cells"}
    with pytest.warns(UserWarning, match="Nothing could be tested: too few samples with 999 cells"):
        differential(prot, groupby=None, min_cells=999)
    with pytest.raises(ValueError, match="raw counts"):
        differential(anndata.AnnData(np.log1p(prot.to_df()), prot.obs), groupby=None)
