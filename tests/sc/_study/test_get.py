import numpy as np
import pandas as pd
import pytest
from support.study import RARE, TYPES, assert_same_result, everything, fit, observed

import tmtl.sc as ts


def test_summary_is_the_mean_and_sd_over_splits(fitted):
    scores = ts.get.scores(fitted)
    row = ts.get.summary(fitted).set_index(["domain", "method"]).loc[RARE, "debiased"]
    values = scores.loc[(scores["domain"] == RARE) & (scores["method"] == "debiased"), "relative_mse"].to_numpy()
    assert (row["mean"], row["sd"], row["n_splits"]) == pytest.approx((values.mean(), values.std(ddof=1), 3))


def test_batches_are_stacked_and_summarised_apart(fitted, prepared):
    batches = {"b": fitted, 1: fit(prepared)}
    scores, summary = ts.get.scores(batches), ts.get.summary(batches)
    assert list(scores.columns[:5]) == ["batch", "domain", "n_cells", "method", "split"]
    pd.testing.assert_frame_equal(ts.get.summary(scores), summary)
    second = summary[summary["batch"] == "1"].drop(columns="batch").reset_index(drop=True)
    pd.testing.assert_frame_equal(second, ts.get.summary(batches[1]))
    with pytest.raises(KeyError, match=r"Batch 'c'.*tl\.tmtl"):
        ts.get.scores(batches | {"c": prepared})
    with pytest.raises(ValueError, match="empty"):
        ts.get.scores({})


def test_summary_refuses_a_table_it_would_misread(fitted):
    scores = ts.get.scores(fitted)
    with pytest.raises(ValueError, match="'batch' column"):
        ts.get.summary(pd.concat([scores, scores]))
    with pytest.raises(ValueError, match="relative_mse"):
        ts.get.summary(scores.drop(columns="relative_mse"))
    with pytest.raises(TypeError, match="numbers"):
        ts.get.summary(scores.astype({"relative_mse": str}))


def test_splits_follow_the_protocol(fitted):
    splits = ts.get.splits(fitted)
    assert splits.shape == (fitted.n_obs, 3)
    for _, roles in splits[2].groupby(fitted.obs["cell_type"], observed=True):
        n = len(roles)
        assert roles.value_counts().to_dict() == {"train": n // 2, "validation": n // 4, "test": n - n // 2 - n // 4}


@pytest.mark.parametrize("method", ["debiased", "adaptive"])
def test_scores_can_be_recomputed_from_splits_and_predictions(fitted, method):
    splits, predictions = ts.get.splits(fitted), ts.get.predictions(fitted, method=method)
    assert predictions.notna().all(axis=1).equals((splits == "test").any(axis=1))

    cells = (fitted.obs["cell_type"] == RARE) & (splits[0] == "test")
    truth, predicted = observed(fitted)[cells], predictions[cells]
    first_split = f"domain == {RARE!r} and method == {method!r} and split == 0"
    mse = ts.get.scores(fitted).query(first_split)["mse"].item()
    assert mse == pytest.approx(((truth - predicted) ** 2).mean(axis=None), rel=1e-4)
    pearson = ts.get.protein_scores(fitted, per_split=True).query(first_split).set_index("protein")["pearson"]
    assert pearson.to_dict() == pytest.approx(truth.corrwith(predicted).to_dict(), abs=1e-4)


def test_protein_scores_are_means_over_splits(fitted):
    by_split = ts.get.protein_scores(fitted, per_split=True)
    expected = by_split.groupby(["domain", "method", "protein"], sort=False)[["relative_mse", "pearson"]].mean()
    pd.testing.assert_frame_equal(ts.get.protein_scores(fitted), expected.reset_index())


def test_top_genes_are_the_largest_coefficients(fitted):
    coefficients = ts.get.coefficients(fitted, RARE, method="ridge").iloc[:, 1]
    top = ts.get.top_genes(fitted, RARE, coefficients.name, method="ridge", n_genes=1000)
    assert list(top.index[:5]) == list(coefficients.abs().nlargest(5).index)
    assert top["coefficient"].to_dict() == coefficients.to_dict()
    assert (top["selection_frequency"] == 1).all()
    assert top["top_frequency"].sum() == pytest.approx(20)
    assert top["top_frequency"].iloc[0] == 1


def test_top_genes_leaves_out_unused_genes(prepared):
    result = fit(prepared, methods="target_only", lambdas=[0.015])
    coefficients = ts.get.coefficients(result, RARE, method="target_only").iloc[:, 0]
    top = ts.get.top_genes(result, RARE, coefficients.name, method="target_only", n_genes=1000)
    assert 0 < len(top) == np.count_nonzero(coefficients) < len(coefficients)


def test_a_source_with_shuffled_proteins_explains_least(prepared):
    rows = np.flatnonzero(prepared.obs["cell_type"] == "Monocyte")
    prepared["prot"].X[rows] = prepared["prot"].X[np.random.default_rng(0).permutation(rows)]
    table = ts.get.sources(fit(prepared, methods="adaptive", targets=RARE)).set_index("source")
    assert set(table.index) == set(TYPES) - {RARE}
    assert table.loc["CD4 T", "explained"] > 5 * table.loc["Monocyte", "explained"] >= 0
    assert table["contrast_norm"].isna().all()


def test_the_chosen_penalty_is_the_best_of_its_path(fitted):
    paths = ts.get.validation_paths(fitted).query("method == 'target_only'")
    best = paths.loc[paths.groupby(["domain", "split"])["validation_relative_mse"].idxmin()]
    assert best["chosen"].all()
    scores = ts.get.scores(fitted).merge(best, on=["domain", "method", "split"])
    assert len(scores) == 9
    np.testing.assert_allclose(scores["penalty_x"], scores["penalty_y"], rtol=1e-6)


def test_final_fits_count_the_genes_of_the_final_models(fitted):
    fits = ts.get.final_fits(fitted).set_index(["domain", "method"])
    used = (ts.get.coefficients(fitted, RARE, method="target_only") != 0).any(axis=1).sum()
    assert fits.loc[(RARE, "target_only"), "n_genes"] == used
    assert fits["converged"].all()


def test_editing_a_table_does_not_edit_the_result(fitted, shared_fitted):
    for table in everything(fitted).values():
        table.iloc[:] = table.iloc[::-1].to_numpy()
    ts.get.run_info(fitted)["options"].clear()
    assert_same_result(fitted, shared_fitted)


def test_errors_name_what_the_result_holds(prepared):
    result = fit(prepared, targets=RARE, key_added="run")
    with pytest.raises(KeyError, match=r"Run `tl\.tmtl`"):
        ts.get.scores(prepared)
    with pytest.raises(KeyError, match=r"key=.*'run'"):
        ts.get.scores(result)
    with pytest.raises(TypeError, match="MuData"):
        ts.get.scores(result["rna"])
    with pytest.raises(ValueError, match=r"'adaptive' was not fitted.*'ridge'"):
        ts.get.coefficients(result, RARE, key="run")
    with pytest.raises(KeyError, match="only a source"):
        ts.get.coefficients(result, "CD4 T", method="ridge", key="run")
    with pytest.raises(KeyError, match="Did you mean 'CD8 T'"):
        ts.get.coefficients(result, "cd8", method="ridge", key="run")
    with pytest.raises(KeyError, match="no protein 'CD999'"):
        ts.get.top_genes(result, RARE, "CD999", method="ridge", key="run")
    with pytest.raises(ValueError, match="n_genes"):
        ts.get.top_genes(result, RARE, "ADT1", n_genes=-1, key="run")
