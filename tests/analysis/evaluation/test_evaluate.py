"""Scoring predictions against antibody counts. The predictions are made by hand, so that the answer is known."""

import anndata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from mudata import MuData
from scipy import sparse

import tmtl.sc as ts

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

N_CELLS = 3000
PROTEINS = ["CD3", "CD4", "CD8", "CD14", "CD19", "CD279", "CD56", "CD16"]


def clr(counts):
    return np.log1p(counts.div(np.exp(np.log1p(counts).mean(axis=1)), axis=0))


@pytest.fixture
def truth():
    """Each cell's rate of each protein, and its type."""
    rng, cells = np.random.default_rng(0), [f"cell{number}" for number in range(N_CELLS)]
    types = rng.integers(3, size=N_CELLS)
    logs = rng.normal(1.8, 0.4, (3, 8))[types] + rng.normal(0, 0.5, (N_CELLS, 8))
    return pd.DataFrame(np.exp(logs), cells, PROTEINS), pd.Series(np.array(["B", "NK", "T"])[types], cells)


@pytest.fixture
def counts(truth):
    return truth[0].transform(np.random.default_rng(1).poisson).astype(np.float32)


@pytest.fixture
def predicted(truth):
    return AnnData(clr(truth[0]).astype(np.float32), obs=truth[1].to_frame("tmtl_domain"))


def evaluate(predicted, counts, **options):
    return ts.tl.evaluate(predicted, AnnData(counts), **options)


def test_the_scores_equal_a_calculation_by_hand(predicted, counts):
    predicted, types = predicted[:, :6], predicted.obs["tmtl_domain"]
    x, y = (values[PROTEINS[:6]].astype(float) for values in (predicted.to_df(), clr(counts)))
    x, y = (values.sub(values.mean(axis=1), axis=0) for values in (x, y))
    x_types, y_types = (values.groupby(types).transform("mean") for values in (x, y))
    adjusted = 1 - ((y - y_types) ** 2).sum() / (N_CELLS - 3) / y.var()

    scores = evaluate(predicted, counts)
    assert list(scores.index) == PROTEINS[:6]
    np.testing.assert_allclose(scores["pearson"], x.corrwith(y), atol=1e-5)
    np.testing.assert_allclose(scores["pearson_within"], (x - x_types).corrwith(y - y_types), atol=1e-5)
    np.testing.assert_allclose(scores["baseline"], np.sqrt(adjusted), atol=1e-4)


def test_the_ceiling_is_what_the_true_rates_reach(predicted, counts):
    scores = evaluate(predicted, counts)
    assert scores["ceiling"].max() < 0.92
    np.testing.assert_allclose(scores["pearson"], scores["ceiling"], atol=0.035)
    np.testing.assert_allclose(scores["pearson_within"], scores["ceiling_within"], atol=0.04)
    assert set(scores["verdict"]) == {"well predicted"}


def test_shuffled_cells_score_about_zero(predicted, counts):
    scores = evaluate(predicted, counts.sample(frac=1, random_state=0).set_axis(counts.index))
    assert scores[["pearson", "pearson_within", "baseline"]].abs().max(axis=None) < 0.07
    assert set(scores["verdict"]) == {"RNA does not predict it"}


def test_a_bright_antibody_outside_the_panel_does_not_lower_the_scores(truth, counts):
    wider = truth[0].assign(**{f"CD{n}": np.exp(np.random.default_rng(0).normal(3, 2, N_CELLS)) for n in (44, 45)})
    predicted = AnnData(clr(wider))
    scores = evaluate(predicted, counts)
    assert scores["pearson"].mean() > predicted.to_df().corrwith(clr(counts)).mean() + 0.08


@pytest.mark.parametrize("follows_depth", [False, True])
def test_an_empty_stain_is_told_from_a_protein_that_rna_does_not_predict(predicted, truth, follows_depth):
    rng = np.random.default_rng(2)
    rates = truth[0].assign(CD16=rng.permutation(truth[0]["CD16"]), CD56=4.0)
    rates = rates.mul(np.exp(rng.normal(0, 0.5, N_CELLS)), axis=0)
    counts = (rates if follows_depth else rates.assign(CD56=4.0)).transform(rng.poisson)
    verdicts = evaluate(predicted, counts)["verdict"]
    expected = ["well predicted", "stain shows nothing", "RNA does not predict it"]
    assert verdicts[["CD3", "CD56", "CD16"]].tolist() == expected


def test_antibodies_are_matched_by_antigen_and_cells_by_barcode(predicted, counts):
    names = {"CD3": "CD3_TotalSeqB", "CD279": "PD-1", "CD8": "CD8a", "CD4": "my stain"}
    renamed = (
        counts.rename(columns=names).assign(Hashtag1=np.arange(N_CELLS) % 2 * 5000).astype(np.float32).iloc[::-1, ::-1]
    )
    scores = evaluate(predicted, renamed, antibodies={"my stain": "CD4"})
    assert scores["antibody"][list(names)].to_dict() == names
    np.testing.assert_allclose(scores["pearson"], evaluate(predicted, counts)["pearson"], atol=1e-5)


def test_any_container_of_the_counts_gives_the_same_scores(predicted, counts):
    expected, prot = evaluate(predicted, counts), AnnData(clr(counts), layers={"counts": sparse.csc_matrix(counts)})
    rna = AnnData(counts.iloc[::-1].set_axis(counts.index).add_prefix("G"))
    keys = ["Gene Expression", "Antibody Capture"]
    combined = anndata.concat([rna, AnnData(counts)], axis=1, label="feature_types", keys=keys)
    for cite in (prot, MuData({"RNA": rna, "ADT": prot}), combined):
        pd.testing.assert_frame_equal(ts.tl.evaluate(predicted, cite), expected)


def test_a_protein_that_was_given_is_not_scored_and_does_not_enter_the_others(predicted, counts):
    expected = evaluate(predicted[:, 2:], counts)
    predicted.var["measured"] = np.arange(8) < 2
    pd.testing.assert_frame_equal(evaluate(predicted, counts), expected)
    predicted.var["measured"] = True
    with pytest.raises(ValueError, match="given to the model"):
        evaluate(predicted, counts)


def test_batches_lose_their_offsets_and_may_lack_an_antibody(predicted, counts):
    expected, second = evaluate(predicted, counts), np.arange(N_CELLS) >= 1000
    counts.loc[second, "CD3"] *= 8
    counts.loc[second, "CD4"] = 0
    cite = AnnData(counts, obs=pd.DataFrame({"run": second}, counts.index))
    scores = ts.tl.evaluate(predicted, cite, batch_key="run")
    assert scores["n_cells"].tolist()[:2] == [N_CELLS, 1000]
    np.testing.assert_allclose(scores["pearson"], expected["pearson"], atol=0.07)
    assert ts.tl.evaluate(predicted, cite)["pearson"]["CD3"] < 0.6


def test_cells_without_counts_are_left_out(predicted, counts):
    expected = evaluate(predicted[:2000], counts)
    with pytest.warns(UserWarning, match="1,000 of the 3,000"):
        pd.testing.assert_frame_equal(evaluate(predicted, counts.iloc[:2000]), expected)
    counts.iloc[2000:] = 0
    np.testing.assert_allclose(evaluate(predicted, counts)["pearson"], expected["pearson"], atol=1e-5)


def test_one_protein_is_scored_on_the_scale_of_its_panel(predicted, counts):
    expected = predicted.to_df()["CD4"].corr(clr(counts)["CD4"])
    assert evaluate(predicted[:, "CD4"], counts)["pearson"].item() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (clr, "raw counts"),
        (lambda counts: counts.add_prefix("other", axis=0), "No barcodes overlap"),
        (lambda counts: counts.set_axis([f"X{n}" for n in range(8)], axis=1), "None of the antibodies"),
        (lambda counts: counts.rename(columns={"CD3": "CD3E", "CD279": "PDCD1", "CD56": "NCAM1"}), "look like genes"),
        (lambda counts: counts.mul(np.arange(N_CELLS) < 5, axis=0), "at least 10"),
    ],
)
def test_what_cannot_be_scored_is_refused(predicted, counts, change, message):
    with pytest.raises(ValueError, match=message):
        evaluate(predicted, change(counts))
