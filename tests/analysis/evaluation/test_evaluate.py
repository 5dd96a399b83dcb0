"""Scoring predictions against antibody counts. The predictions are made by hand, so that the answer is known."""

import anndata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from matplotlib.figure import Figure
from mudata import MuData
from scipy import sparse

import tmtl.sc as ts
from tmtl.arrays import Measurement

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
    return AnnData(np.log(truth[0]).astype(np.float32), obs=truth[1].to_frame("tmtl_domain")).copy()  # writable


def evaluate(predicted, counts, **options):
    return ts.tl.evaluate(predicted, AnnData(counts), **options)


def test_the_scores_are_taken_on_the_whole_panel_and_within_types(predicted, counts):
    types = predicted.obs["tmtl_domain"]
    measurement = Measurement.of(counts.to_numpy()).take(columns=np.arange(6))
    measured = pd.DataFrame(measurement.values(), counts.index)
    adjusted = 1 - ((measured - measured.groupby(types).transform("mean")) ** 2).sum() / (N_CELLS - 3) / measured.var()

    scores = evaluate(predicted[:, :6], counts)
    assert list(scores.index) == PROTEINS[:6]
    np.testing.assert_allclose(scores["pearson"], measurement.score(predicted.X[:, :6]))
    np.testing.assert_allclose(scores["pearson_within"], measurement.score(predicted.X[:, :6], types.to_numpy(str)))
    np.testing.assert_allclose(scores["baseline"], np.sqrt(adjusted), atol=0.02)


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


@pytest.mark.parametrize("useless", [0.3, np.random.default_rng(3).random(N_CELLS)], ids=["constant", "noise"])
def test_a_useless_prediction_scores_nothing_and_moves_no_other_score(predicted, counts, useless):
    expected = evaluate(predicted, counts)
    predicted.X[:, 0] = useless
    scores = evaluate(predicted, counts)
    assert scores.loc["CD3", ["pearson", "pearson_within"]].abs().max() < 0.05
    assert scores.loc["CD3", "verdict"] == "RNA does not predict it"
    pd.testing.assert_frame_equal(scores.iloc[1:], expected.iloc[1:])


def test_noise_in_few_cells_is_not_called_predicted(predicted, counts):
    rng = np.random.default_rng(0)
    tables = [evaluate(AnnData(counts[:15] * 0 + rng.random((15, 8))), counts[:15]) for _ in range(5)]
    scores = pd.concat(tables)
    assert (scores["pearson"] > 0.4).any()
    assert not scores["verdict"].isin(["well predicted", "partly predicted"]).any()


def test_a_weak_stain_does_not_make_a_low_score_a_prediction(predicted, counts):
    rng = np.random.default_rng(0)
    seen, unseen = rng.normal(size=(2, N_CELLS))
    counts["CD3"] = rng.poisson(8 * np.exp(0.1 * seen + 0.2 * unseen)).astype(np.float32)
    predicted.X[:, 0] = seen
    row = evaluate(predicted, counts).loc["CD3"]
    assert 0.4 * row["ceiling"] < row["pearson"] < 0.3
    assert row["verdict"] == "RNA does not predict it"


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
    np.testing.assert_allclose(scores["pearson"], expected["pearson"], atol=0.09)
    assert ts.tl.evaluate(predicted, cite)["pearson"]["CD3"] < 0.6


def test_cells_without_counts_are_left_out(predicted, counts):
    expected = evaluate(predicted[:2000], counts)
    with pytest.warns(UserWarning, match="1,000 of the 3,000"):
        pd.testing.assert_frame_equal(evaluate(predicted, counts.iloc[:2000]), expected)
    counts.iloc[2000:] = 0
    np.testing.assert_allclose(evaluate(predicted, counts)["pearson"], expected["pearson"], atol=1e-5)


def test_a_protein_scores_the_same_alone(predicted, counts):
    pd.testing.assert_frame_equal(evaluate(predicted[:, "CD4"], counts), evaluate(predicted, counts).loc[["CD4"]])


def test_a_failed_stain_is_named_by_sample_and_left_out_of_the_score(predicted, counts):
    donors = pd.DataFrame({"donor": np.repeat(["a", "b", "c"], 1000)}, counts.index)
    expected = evaluate(predicted[1000:], counts[1000:]).loc["CD4"]
    counts.iloc[:1000, 1] = np.random.default_rng(0).poisson(3, 1000)
    scores = ts.tl.evaluate(predicted, AnnData(counts, obs=donors), sample_key="donor")
    assert scores["failed_samples"].tolist() == ["", "a"] + [""] * 6
    assert scores.loc["CD4", ["n_cells", "verdict"]].tolist() == [2000, "well predicted"]
    assert scores.loc["CD4", "pearson"] == pytest.approx(expected["pearson"], abs=0.005)
    by_batch = ts.tl.evaluate(predicted, AnnData(counts, obs=donors), batch_key="donor")
    assert by_batch.loc["CD4", "failed_samples"] == "a"


def test_backgrounds_that_differ_between_samples_are_no_signal(predicted, counts):
    second = np.arange(N_CELLS) >= 1500
    counts["CD4"] = np.random.default_rng(0).poisson(np.where(second, 30, 3)).astype(np.float32)
    predicted.X[:, 1] = second
    predicted.obs["donor"] = np.where(second, "b", "a")
    row = evaluate(predicted, counts, sample_key="donor").loc["CD4"]
    assert row[["failed_samples", "verdict"]].tolist() == ["a, b", "stain shows nothing"]


def test_antibodies_given_to_some_cells_score_the_others_after_concat(predicted, counts):
    expected = evaluate(predicted[:1000], counts[:1000])
    honest, given = predicted[:1000].copy(), predicted[1000:].copy()
    honest.obs["tmtl_measured"] = ""
    given.obs["tmtl_measured"] = "CD3, CD14"
    given.X[:, [0, 3]] = np.log1p(counts.iloc[1000:, [0, 3]])
    with pytest.warns(UserWarning, match="scored in the other cells only"):
        scores = evaluate(anndata.concat([honest, given]), counts)
    assert scores["n_cells"].tolist()[:4] == [1000, N_CELLS, N_CELLS, 1000]
    assert scores.loc["CD3", "pearson"] == pytest.approx(expected.loc["CD3", "pearson"], abs=0.005)
    assert "CD3" not in evaluate(anndata.concat([given[:900], given[900:]]), counts).index


def test_a_prediction_that_has_lost_what_was_given_gets_a_warning(predicted, counts):
    predicted.obs["tmtl_confidence"] = 1.0
    with pytest.warns(UserWarning, match="no longer says"):
        evaluate(predicted, counts)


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


def test_the_plot_gives_a_type_the_score_that_it_has_alone(predicted, counts):
    """The prediction knows only the types, so it must have no correlation in any of them."""
    types = predicted.obs["tmtl_domain"]
    predicted.X[:, 0] = predicted.to_df()["CD3"].groupby(types).transform("mean") + predicted.X[::-1, 1] / 100
    counts = counts.mul(np.random.default_rng(0).integers(1, 6, N_CELLS) * np.where(types == "B", 4, 1), axis=0)
    ax = ts.pl.predicted_vs_observed(predicted, AnnData(counts), "CD3", ax=Figure().subplots())
    for name, text in zip(["B", "NK", "T"], ax.get_legend().get_texts(), strict=True):
        alone = evaluate(predicted[types == name], counts).loc["CD3", "pearson"]
        assert abs(alone) < 0.1
        assert text.get_text() == f"{name} (r = {alone:.2f})"
