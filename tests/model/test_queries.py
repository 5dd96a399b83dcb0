"""Predictions of new cells, novelty and missing genes."""

from dataclasses import replace

import numpy as np
import pytest
from support.toy import calibrated, predict, relative_mse, simulate

from tmtl.arrays import Measurement
from tmtl.model import train_model


def test_new_cells_are_predicted_typed_and_covered(trained, query):
    predicted = predict(trained, query)
    assert relative_mse(predicted.values, query) < 0.35
    assert (trained.domains[predicted.domain] == query.types).mean() > 0.99
    assert predicted.novel.mean() < 0.05
    radii = trained.scores.radii(0.9)[predicted.domain]
    assert (abs(predicted.values - query.clr) <= radii).mean() == pytest.approx(0.9, abs=0.03)
    measured = Measurement.of(query.proteins).score(predicted.values)
    np.testing.assert_allclose(trained.scores.pearson, measured, atol=0.08)


def test_given_labels_are_used(trained, query):
    counts, alignment = calibrated(trained, query)
    domains = np.where(np.arange(len(query.types)) < 10, 2, -1)
    given, routed = trained.predict(counts, alignment, domains=domains), trained.predict(counts, alignment)
    assert (given.domain[:10] == 2).all()
    assert not np.allclose(given.values[:10], routed.values[:10], atol=0.01)
    np.testing.assert_allclose(given.values[10:], routed.values[10:], atol=1e-5)


def test_without_alignment_cells_are_independent(trained, query):
    whole = predict(trained, query, align=False).values
    np.testing.assert_allclose(predict(trained, query[[7]], align=False).values, whole[[7]], atol=1e-5)


@pytest.mark.parametrize("align", [True, False])
def test_a_type_that_the_reference_lacks_is_flagged_and_harms_no_other(cells, query, align):
    model, is_new = train_model(cells[cells.types != "Mono"].reference()), query.types == "Mono"
    predicted, rest = predict(model, query, align=align), query[~is_new]
    assert predicted.novel[is_new].mean() > 0.95
    assert predicted.novel[~is_new].mean() < 0.08
    assert relative_mse(predicted.values[~is_new], rest) < 1.3 * relative_mse(predict(model, rest).values, rest)


def test_a_third_of_the_genes_may_be_missing(trained, query):
    errors = [relative_mse(predict(trained, query, missing=genes).values, query) for genes in ((), range(0, 150, 3))]
    assert errors[1] < errors[0] + 0.15


@pytest.mark.parametrize("align", [True, False])
def test_another_depth_gives_nothing_wild(trained, align):
    deep = simulate([100] * 4, seed=2, depth=30_000)
    assert relative_mse(predict(trained, deep, align=align).values, deep) < 0.6


def test_an_empty_cell_is_flagged(trained, query):
    counts, alignment = calibrated(trained, query)
    predicted = trained.predict(type(counts)((1, counts.shape[1]), dtype=np.float32), alignment)
    assert predicted.novel.all()
    assert np.isfinite(predicted.values).all()


def test_a_noisier_query_is_not_all_novel(trained):
    shallow = simulate([100] * 4, seed=2, depth=100)
    assert predict(trained, shallow).novel.mean() < 0.3 < 0.5 < predict(trained, shallow, align=False).novel.mean()


def test_predictions_stay_near_the_values_that_were_seen(trained, cells, query):
    counts, alignment = calibrated(trained, query)
    values = trained.predict(counts, replace(alignment, gain=50.0)).values
    assert values.min() == 0
    np.testing.assert_array_equal(values.max(axis=0), np.ceil(1.25 * cells.clr.max(axis=0)))


def test_known_genes_in_an_unknown_combination_are_far(trained, query):
    counts, alignment = calibrated(trained, query, align=False)
    prototypes, features = trained.imputer.prototypes, trained.imputer.features
    values, _, X = alignment.features(counts, features)
    assert np.median(alignment.novelty.novelty(values, 3 * X[:, features.components], prototypes)[:, 1]) > 4
