"""The designs that people have, against statsmodels. Each donor's cells are equal, so that its mean is known."""

import anndata
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import tmtl.sc as ts

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def samples_of(donors, conditions, **columns):
    rng = np.random.default_rng(0)
    samples = pd.DataFrame({"donor": donors, "condition": conditions, **columns})
    own = rng.normal(0, 0.5, len(samples))[pd.factorize(samples["donor"])[0]]
    return samples.assign(y=(5 + own + rng.normal(0, 0.2, len(samples))).astype(np.float32).astype(float))


def differential(samples, reference, sample_key="donor", **options):
    """Of a prediction by a model without errors."""
    obs = samples.loc[samples.index.repeat(2)].assign(tmtl_domain="T").reset_index(drop=True).rename(index=str)
    values = {"pearson": 0.9, "sample_pearson": 0.9, "sample_error": 0.0, "sample_leak": 0.0, "sample_df": 20.0}
    varm = {name: np.full((1, 1), value) for name, value in values.items()}
    predicted = anndata.AnnData(obs[["y"]].to_numpy(), obs, varm=varm, uns={"tmtl": {"domains": ["T"]}})
    options |= {"reference": reference, "sample_key": sample_key, "min_cells": 1}
    return ts.tl.differential(predicted, "condition", **options).set_index("condition")


def assert_equals_least_squares(table, samples, reference, others=""):
    fit = smf.ols(f"y ~ C(condition, Treatment({reference!r})) {others}", samples).fit()
    for level in set(samples["condition"]) - {reference}:
        term = f"C(condition, Treatment({reference!r}))[T.{level}]"
        expected = [fit.params[term], fit.bse[term], fit.pvalues[term], fit.df_resid]
        found = table.loc[str(level), ["effect", "se", "pvalue", "df"]].astype(float)
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.fixture
def trial():
    """Ten controls, and four patients before and after treatment."""
    donors = [f"H{n}" for n in range(10)] + [f"P{n}" for n in range(4)] * 2
    return samples_of(donors, ["HC"] * 10 + ["before"] * 4 + ["after"] * 4)


def test_patients_before_and_after_are_each_compared_with_the_controls(trial):
    table = differential(trial, "HC")
    for other in ("before", "after"):
        assert_equals_least_squares(table, trial[trial["condition"] != other], "HC")


def test_patients_are_their_own_controls_in_the_call_that_compares_them_with_others(trial):
    table = differential(trial, "before")
    assert_equals_least_squares(table, trial[trial["condition"] != "HC"], "before", "+ donor")
    assert_equals_least_squares(table, trial[trial["condition"] != "after"], "before")


def test_a_follow_up_of_few_patients_is_paired():
    samples = samples_of([*"ABCDEFGHIJ", *"ABC"], ["before"] * 10 + ["after"] * 3)
    with pytest.warns(UserWarning, match="add nothing: 'D'"):
        assert_equals_least_squares(differential(samples, "before"), samples, "before", "+ donor")


@pytest.mark.parametrize(("n_levels", "n_donors"), [(12, 5), (3, 15)])
def test_an_incomplete_screen_with_covariates_equals_least_squares(n_levels, n_donors):
    rng = np.random.default_rng(1)
    donors, levels = np.divmod(np.delete(np.arange(n_levels * n_donors), [4, 8, 24]), n_levels)
    columns = {"depth": rng.normal(size=len(donors)), "plate": rng.choice([*"abc"], len(donors)), "age": donors**2}
    samples = samples_of(donors, levels, **columns)
    table = differential(samples, 0, covariates=list(columns))
    assert list(table.index) == [str(level) for level in range(1, n_levels)]
    assert_equals_least_squares(table, samples, 0, "+ C(donor) + depth + plate")


def test_a_screen_of_hundreds_of_levels_gives_each_its_difference_of_means():
    samples = samples_of(np.arange(1200), np.arange(1200) % 400)
    means = samples.groupby("condition")["y"].mean()
    np.testing.assert_allclose(differential(samples, 0)["effect"], means[1:] - means[0], atol=1e-9)


@pytest.mark.parametrize("kind", ["naive", "zoned", "objects", "durations"])
def test_dates_get_a_slope(kind):
    days = np.arange(10) ** 2
    times = pd.Timestamp("2021-03-01") + pd.to_timedelta(days, "D")
    dates = {"naive": times, "zoned": times.tz_localize("UTC"), "objects": times.date, "durations": times - times[0]}
    samples = samples_of(range(10), ["a", "b"] * 5, date=dates[kind], days=days)
    assert_equals_least_squares(differential(samples, "a", covariates="date"), samples, "a", "+ days")
    samples.loc[0, "date"] = pd.NaT
    with pytest.warns(UserWarning, match="no value in 'date'"):
        assert_equals_least_squares(differential(samples, "a", covariates="date"), samples[1:], "a", "+ days")


def test_a_covariate_with_a_level_for_each_sample_is_refused_for_that():
    samples = samples_of(range(8), ["a", "b"] * 4, date=[f"2021-03-0{day}" for day in range(1, 9)])
    with pytest.raises(ValueError, match=r"'date'.*a level for each sample.*pd\.to_datetime"):
        differential(samples, "a", covariates="date")


@pytest.mark.parametrize(
    ("levels", "reference"),
    [
        (np.float32([1, 0.1]), 0.1),
        (np.float32([1, 0.1]), "0.10"),
        (np.array([5, 0]), "0.0"),
        (pd.to_datetime(["2021-03-08", "2021-03-01"]), "2021-03-01"),
    ],
)
def test_a_number_or_a_date_is_the_reference_however_it_is_spelt(levels, reference):
    samples = samples_of(range(8), levels[np.arange(8) % 2])
    expected = samples["y"][::2].mean() - samples["y"][1::2].mean()
    assert differential(samples, reference)["effect"].item() == pytest.approx(expected)
