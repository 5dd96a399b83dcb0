"""Comparing conditions, on simulated donors."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy import stats
from statsmodels.stats.multitest import multipletests
from support.conditions import CHANGED, TYPES, UNRELATED, cohort

import tmtl.sc as ts

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def model():
    return ts.tl.train(cohort(20, n_cells=90, seed=99), batch_key="batch", sample_key="donor", progress=False)


def predict(model, n_donors=24, *, align=False, **options):
    return ts.tl.predict(cohort(n_donors, n_cells=60, **options), model, align=align)


@pytest.fixture(scope="module")
def shared(model):
    return predict(model, effects=["shared"], size=3)


@pytest.fixture
def predicted(shared):
    return shared.copy()


def differential(predicted, condition="condition", **options):
    defaults = {"reference": "control", "sample_key": "donor", "groupby": "cell_type"}
    return ts.tl.differential(predicted, condition, **defaults | options)


def hits(table):
    return table[table["qvalue"] < 0.05]


def least_squares(predicted, formula, by=("donor",), group="T", protein="P00"):
    cells = predicted.obs.assign(y=predicted.to_df()[protein].astype(float))
    samples = cells[(cells["cell_type"] == group) & ~cells["tmtl_novel"]].groupby(list(by), observed=True)
    means = samples.first().assign(y=samples["y"].mean())[samples.size() >= 10].reset_index()
    return smf.ols(formula, means.assign(case=(means["condition"] == "case") * 1)).fit()


def row(table, group="T", protein="P00"):
    return table.set_index(["group", "protein"]).loc[group, protein]


def test_a_real_effect_is_found_in_every_type_with_its_sign(predicted):
    found = hits(differential(predicted, covariates=["batch"]))
    is_right = np.sign(found["effect"]) == found["protein"].map(CHANGED)
    assert is_right.sum() == len(TYPES) * len(CHANGED)
    assert is_right.mean() > 0.85


def test_the_test_is_least_squares_on_samples_with_the_model_error_added(predicted, model):
    predicted.obs["age"] = predicted.obs["donor"].cat.codes.astype(int) ** 2 % 37
    predicted.obs["tmtl_domain"] = predicted.obs["cell_type"]
    table = differential(predicted, covariates=["batch", "age"])
    fit, at = least_squares(predicted, "y ~ case + batch + age"), (model.domains.get_loc("T"), 0)
    own = fit.normalized_cov_params.loc["case", "case"] * model.samples.error[at] + model.samples.leak[at]
    se = np.sqrt(fit.bse["case"] ** 2 + own)
    expected = [fit.params["case"], se, 2 * stats.t.sf(abs(fit.params["case"]) / se, fit.df_resid)]
    np.testing.assert_allclose(row(table)[["effect", "se", "pvalue"]].astype(float), expected, rtol=1e-4)
    tested = table[table["testable"]]
    np.testing.assert_allclose(tested["qvalue"], multipletests(tested["pvalue"], method="fdr_bh")[1])


def test_many_samples_do_not_average_the_model_error_away(predicted):
    predicted.obs["tmtl_domain"] = predicted.obs["cell_type"]
    many = anndata.concat([predicted] * 20, merge="first", uns_merge="first", label="copy", index_unique="-")
    many.obs["donor"] = many.obs["donor"].astype(str) + many.obs["copy"].astype(str)
    many.varm["sample_error"], many.varm["sample_leak"] = (np.full((24, 3), value) for value in (10.0, 3.0))
    assert row(differential(many))["se"] == pytest.approx(np.sqrt(10 / 10 + 3), rel=0.01)


def test_an_effect_on_rna_alone_fools_only_an_ordinary_test(model):
    predicted = predict(model, 40, effects=["familiar_rna"])
    table = differential(predicted)
    ordinary = [least_squares(predicted, "y ~ case", protein=name).pvalues["case"] for name in predicted.var_names]
    assert multipletests(ordinary, method="fdr_bh")[0].sum() >= 3
    assert hits(table).empty


def test_a_protein_that_rna_says_nothing_of_is_not_testable(predicted):
    table = differential(predicted)
    unrelated = table[table["protein"].isin(UNRELATED)]
    assert unrelated["testable"].mean() < 0.2
    untested = unrelated[~unrelated["testable"]]
    assert set(untested["reason"]) == {"the model cannot predict its differences"}
    assert untested[["pvalue", "qvalue"]].isna().all(axis=None)
    assert table[table["protein"].isin(CHANGED)]["testable"].all()


def test_permuted_conditions_give_no_hits(predicted):
    rng, codes = np.random.default_rng(0), predicted.obs["donor"].cat.codes
    for _ in range(10):
        predicted.obs["permuted"] = rng.permutation(["case", "control"] * 12)[codes]
        assert hits(differential(predicted, "permuted")).empty


def test_a_model_without_samples_is_conservative_and_says_so(predicted):
    own = differential(predicted)
    predicted.varm = {"pearson": predicted.varm["pearson"]}
    with pytest.warns(UserWarning, match="conservative.*sample_key"):
        fallback = differential(predicted)
    assert set(fallback["held_out"]) == {"cells"}
    assert (fallback["se"] / own["se"]).min() > 1
    assert set(hits(fallback)["protein"]) == set(CHANGED)


def test_the_fallback_does_not_trust_samples_that_hardly_vary(predicted):
    predicted.varm = {"pearson": np.full((24, 3), 0.8)}
    predicted.obs["tmtl_novel"] = False
    alternating = np.resize([-1.0, 1.0], predicted.n_obs)
    predicted.X[:, 0] = alternating + 0.1 * (predicted.obs["condition"] == "case")
    with pytest.warns(UserWarning, match="conservative"):
        found = row(differential(predicted, groupby=None), "all cells")
    assert found["se"] == pytest.approx(np.sqrt((1 + 2 / 12) * (1 - 0.8**2) / 10), rel=1e-4)


def test_a_donor_with_both_conditions_is_its_own_control(predicted):
    obs = predicted.obs
    obs["sample"], obs["donor"] = obs["donor"], (obs["donor"].cat.codes // 2).astype("category")
    fit = least_squares(predicted, "y ~ case + donor", by=("donor", "condition"))
    paired = differential(predicted, covariates=["batch"])
    assert (row(paired)["effect"], row(paired)["df"]) == pytest.approx((fit.params["case"], fit.df_resid), rel=1e-4)
    pd.testing.assert_frame_equal(differential(predicted, sample_key="sample", covariates="donor"), paired)


def test_each_level_is_compared_with_the_reference(predicted):
    obs = predicted.obs
    obs["grade"] = np.where(obs["condition"] == "control", 0, np.where(obs["batch"] == "B1", 1, 2))
    table = differential(predicted, "grade", reference=0)
    effects = table[(table["group"] == "T") & (table["protein"] == "P00")].set_index("condition")["effect"]
    assert list(effects.index) == ["1", "2"]
    np.testing.assert_allclose(effects, least_squares(predicted, "y ~ C(grade)").params.iloc[1:], rtol=1e-4)


def test_novel_cells_are_left_out(predicted):
    predicted.obs["tmtl_novel"] = (predicted.obs["condition"] == "case") & (np.arange(predicted.n_obs) % 4 == 0)
    expected = differential(predicted[~predicted.obs["tmtl_novel"]])
    predicted.X[predicted.obs["tmtl_novel"].to_numpy()] += 100
    with pytest.warns(UserWarning, match="25% of 'case'"):
        pd.testing.assert_frame_equal(differential(predicted), expected)


def test_a_saved_subset_and_joined_prediction_gives_the_same_tests(predicted, tmp_path):
    expected = differential(predicted).query("protein in ['P01', 'P20']").drop(columns="qvalue").reset_index(drop=True)
    parts = [predicted[predicted.obs["batch"] == batch, ["P01", "P20"]] for batch in ("B2", "B1")]
    anndata.concat(parts, merge="first", uns_merge="first").write_h5ad(tmp_path / "joined.h5ad")
    for backed in (None, "r"):
        table = differential(anndata.read_h5ad(tmp_path / "joined.h5ad", backed=backed))
        pd.testing.assert_frame_equal(table.drop(columns="qvalue"), expected)
    with pytest.raises(ValueError, match='uns_merge="first"'):
        differential(anndata.concat(parts))


def test_groups_are_the_model_types_or_all_cells_or_too_small(predicted):
    assert set(differential(predicted, groupby="tmtl_domain")["group"]) == set(TYPES)
    assert set(hits(differential(predicted, groupby=None))["protein"]) == set(CHANGED)
    predicted.obs["cluster"] = np.where(predicted.obs["donor"].isin(["D00", "D01", "D02"]), "rare", "common")
    table = differential(predicted, groupby="cluster")
    assert set(table[table["group"] == "rare"]["reason"]) == {"too few samples with 10 cells"}


def test_a_covariate_that_is_confounded_within_one_group_stops_only_that_group(predicted):
    obs = predicted.obs
    predicted = predicted[(obs["cell_type"] != "T") | ((obs["batch"] == "B1") == (obs["condition"] == "case"))]
    table = differential(predicted, covariates=["batch"])
    assert set(table[table["group"] == "T"]["reason"]) == {"confounded with the covariates"}
    assert set(hits(table)["group"]) == {"B", "NK"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "Control"}, "Did you mean 'control'"),
        ({"covariates": ["batch", "site"]}, "confounded with 'site':"),
        ({"covariates": ["donor"]}, "confounded with 'donor'"),
        ({"covariates": ["condition"]}, "is the condition"),
        ({"sample_key": "site"}, "too few samples.*'control' has 1"),
        ({"sample_key": "barcode"}, "single cells"),
        ({"sample_key": "mislabelled"}, "have several.*'D00'"),
        ({"sample_key": "patient"}, "no column 'patient'"),
        ({"groupby": "condition"}, "different groups"),
        ({"min_cells": 0}, "min_cells"),
    ],
)
def test_a_design_that_cannot_work_is_refused(predicted, options, message):
    obs = predicted.obs
    obs["site"], obs["barcode"] = obs["condition"].astype(str).str[1], obs.index
    obs["mislabelled"] = obs["donor"].astype(str).replace({"D01": "D00"})
    with pytest.raises((ValueError, KeyError), match=message):
        differential(predicted, **options)


def test_few_samples_and_missing_values_get_a_warning(predicted):
    with pytest.warns(UserWarning, match="few samples"):
        differential(predicted[predicted.obs["donor"].cat.codes < 4])
    known = predicted.obs["donor"] != "D03"
    predicted.obs["age"] = (predicted.obs["donor"].cat.codes % 5).where(known)
    with pytest.warns(UserWarning, match="60 cells that have no value in 'age'"):
        table = differential(predicted, covariates=["age"])
    pd.testing.assert_frame_equal(table, differential(predicted[known], covariates=["age"]))


@pytest.mark.parametrize("confounded", [True, False])
def test_conditions_on_platforms_that_were_aligned_apart_get_a_warning(model, confounded):
    query = cohort(16, n_cells=60)
    remote = (query.obs["condition"] == "case" if confounded else query.obs["batch"] == "B2").to_numpy()
    rna, rng = query["rna"], np.random.default_rng(0)
    counts = rna.X.toarray()
    counts[remote] = rng.binomial(counts[remote].astype(int), rng.beta(0.6, 0.6, rna.n_vars))
    query = anndata.AnnData(counts, query.obs.assign(platform=remote.astype(str)), rna.var)
    with warnings.catch_warnings(action="ignore"):
        predicted = ts.tl.predict(query, model, batch_key="platform")
    with warnings.catch_warnings(record=True, action="always") as caught:
        differential(predicted)
    assert any("aligned apart" in str(warning.message) for warning in caught) == confounded

    parts = [predicted[remote], predicted[~remote]]
    parts[0] = parts[0].copy()
    parts[0].uns["tmtl"]["batch_cells"] = np.array([remote.sum()])
    with warnings.catch_warnings(record=True, action="always") as caught:
        differential(anndata.concat(parts, merge="first", uns_merge="first"))
    assert any("several calls" in str(warning.message) for warning in caught)


def test_a_prediction_that_used_antibodies_gets_a_warning_even_without_them(model):
    predicted = ts.tl.predict(cohort(8, n_cells=60), model, align=False, measured=True)
    predicted.var["measured"] = False  # as in a subset of the other proteins
    with pytest.warns(UserWarning, match="made with `measured`"):
        differential(predicted)


def test_calls_joined_with_only_what_they_share_get_the_warning_of_any_join(model):
    cells = cohort(8, n_cells=60)
    parts = [ts.tl.predict(cells[rows], model) for rows in (slice(0, 180), slice(180, None))]
    with pytest.warns(UserWarning, match="joined from several calls"):
        differential(anndata.concat(parts, merge="same", uns_merge="same"))


@pytest.mark.parametrize("transform", ["scale", "log1p"])
def test_a_prediction_that_was_transformed_gets_a_warning(predicted, transform):
    getattr(scanpy.pp, transform)(predicted)
    with pytest.warns(UserWarning, match="scaled or logged, and the model's errors"):
        differential(predicted)
    with pytest.warns(UserWarning, match="scaled or logged, and the thresholds"):
        ts.pl.gate(predicted, "P00", "P01", ax=Figure().subplots())


def test_a_lazily_read_prediction_gives_the_same_tests_and_gates(predicted, tmp_path):
    pytest.importorskip("xarray")
    pytest.importorskip("dask")
    predicted.write_h5ad(tmp_path / "predicted.h5ad")
    lazy = anndata.experimental.read_lazy(tmp_path / "predicted.h5ad")
    pd.testing.assert_frame_equal(differential(lazy), differential(predicted))
    drawn = (ts.pl.gate(each, "P00", "P01", color="cell_type", ax=Figure().subplots()) for each in (lazy, predicted))
    np.testing.assert_array_equal(*(ax.collections[0].get_offsets() for ax in drawn))
