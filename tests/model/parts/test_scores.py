"""What training says of its proteins and stains is what `evaluate` finds on other cells."""

from dataclasses import replace

import numpy as np
import pytest
from support.measured_studies import counts_of, with_counts
from support.stained_blood import blood, blood_model, train

import tmtl.sc as ts

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_held_out_and_expected_scores_are_those_of_evaluate():
    cite = blood(seed=1)
    predicted = ts.tl.predict(cite, blood_model())
    scores = ts.tl.evaluate(predicted, cite)["pearson"]
    stained = scores.drop(["CD326", "CD45"])
    for column in ("pearson", "expected_pearson"):
        np.testing.assert_allclose(predicted.var[column][stained.index], stained, atol=0.1)
    # No cell carries CD326, and all carry CD45 alike. Their CLR mirrors the other stains, which RNA predicts.
    assert predicted.var.loc[["CD326", "CD45"], ["pearson", "expected_pearson"]].max(axis=None) < 0.3


@pytest.fixture(scope="module")
def failed():
    cite = blood(600)
    cite.obs["donor"] = np.tile(["a", "b", "c"], 200)
    cite.obs["batch"] = np.repeat(["one", "two"], 300)
    counts = counts_of(cite)
    counts.loc[cite.obs["donor"] == "b", "CD19"] = np.random.default_rng(0).poisson(4, 200)
    return with_counts(cite, counts)


@pytest.mark.parametrize("keys", [{"batch_key": "donor"}, {"batch_key": "batch", "sample_key": "donor"}])
def test_train_and_evaluate_name_the_same_failed_stains(failed, keys, tmp_path):
    train(failed, **keys).save(tmp_path / "model.tmtl")
    model = ts.load_model(tmp_path / "model.tmtl")
    table = ts.get.protein_scores(model).groupby("protein", observed=True).first()
    by_evaluate = ts.tl.evaluate(ts.tl.predict(failed, model), failed, **keys)["failed_samples"]
    assert table.loc["CD19", ["failed_stains", "weak_stains"]].tolist() == ["b", ""]
    assert table["failed_stains"].to_dict() == by_evaluate.to_dict()


def test_a_pilot_adds_its_samples_to_those_of_an_older_base(failed):
    base = blood_model()
    weights = np.where(base.proteins == "CD3", 0.1, 1)[None]
    base = replace(base, stains=type(base.stains)(np.array(["old"]), weights))
    model = train(failed, base=base, sample_key="donor")
    samples = dict(zip(model.proteins, model.stains.failed_samples(), strict=True))
    assert [samples["CD3"], samples["CD19"], samples["CD4"]] == [["old"], ["pilot b"], []]
