"""Whole trainings: batches, panels, small types, and a pilot on top of a base."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.metrics import homogeneity_score
from support.toy import GENES, PROTEINS, in_batches, predict, relative_mse, simulate

from tmtl.arrays import pearson
from tmtl.model import read_model, train_model
from tmtl.model.training import _validation
from tmtl.model.training._recalibration import recalibration

SHIFT = np.tile([0.6, -0.6], 4)


def test_threads_give_the_same_model(cells, trained, tmp_path):
    trained.save(tmp_path / "one")
    train_model(cells.reference(), n_jobs=2).save(tmp_path / "two")
    assert (tmp_path / "one").read_bytes() == (tmp_path / "two").read_bytes()


def test_scores_come_from_cells_that_no_fit_saw(cells):
    shuffled = cells.proteins[np.random.default_rng(0).permutation(len(cells.types))]
    assert abs(train_model(cells.reference(protein_counts=shuffled)).scores.pearson.mean()) < 0.08


def test_without_labels_the_cells_are_clustered(cells, query):
    model = train_model(cells.reference(domains=None))
    predicted = predict(model, query)
    assert model.info["clustered"]
    assert homogeneity_score(query.types, predicted.domain) > 0.95
    assert relative_mse(predicted.values, query) < 0.4


def test_a_type_under_ten_cells_is_named_and_served_by_the_nearest(cells):
    types = cells.types.astype(object)
    types[np.flatnonzero(types == "NK")[:4]] = "NK bright"
    model = train_model(cells.reference(domains=types))
    assert model.info["small_domains"] == {"NK bright": "NK"}
    assert list(model.domains) == ["B", "Mono", "NK", "T"]
    with pytest.raises(ValueError, match="largest of the 1,000 cell types has 1 cells"):
        train_model(cells.reference(domains=[str(i) for i in range(1000)]))


def test_small_types_of_a_large_reference_are_fitted_on_all_their_cells(cells, trained, monkeypatch):
    monkeypatch.setattr(_validation, "_REFITTED_CELLS", 0)
    np.testing.assert_allclose(
        train_model(cells.reference()).imputer.mixture.coefs, trained.imputer.mixture.coefs, atol=1e-4
    )


def test_batches_have_their_own_offsets_and_panels(query):
    first = simulate([300, 150, 0, 30], seed=4, protein_shift=SHIFT)
    second = simulate([30, 150, 100, 200], seed=5, protein_shift=-SHIFT, platform_sd=0.3)
    second.proteins[:, 0] = np.nan
    model = train_model(in_batches(a=first, b=second).reference())
    predicted, seen = predict(model, query), query.types != "NK"
    assert model.info["held_out"] == "batches"
    assert np.isfinite([predicted.values, model.scores.radii(0.9)[predicted.domain]]).all()
    assert np.isfinite(model.scores.pearson).all()
    blind = train_model(in_batches(a=first, b=second).reference(batches=None))
    # One batch alone measured the first protein, so nothing tells its offset from its level.
    errors = [((p.values - query.clr)[seen, 1:] ** 2).mean() for p in (predicted, predict(blind, query))]
    assert errors[0] < 0.75 * errors[1]
    assert np.corrcoef(predicted.values[seen, 0], query.clr[seen, 0])[0, 1] > 0.8
    assert np.median(model.scores.radii(0.9) / blind.scores.radii(0.9)) > 1.2  # they allow for another batch's offsets


@pytest.fixture(scope="module")
def pilot():
    return simulate([12] * 4, seed=6, protein_shift=SHIFT, platform_sd=0.3)


@pytest.fixture(scope="module")
def own_cells():
    return simulate([150] * 4, seed=7, protein_shift=SHIFT, platform_sd=0.3)


@pytest.fixture(scope="module")
def error_alone(pilot, own_cells):
    return relative_mse(predict(train_model(pilot.reference()), own_cells).values, own_cells)


@pytest.mark.parametrize("align", [True, False])
def test_a_pilot_on_a_base_beats_either_alone(trained, pilot, own_cells, error_alone, align):
    error = relative_mse(
        predict(train_model(pilot.reference(), base=trained), own_cells, align=align).values, own_cells
    )
    assert error < 0.9 * error_alone
    assert error < 0.5 * relative_mse(predict(trained, own_cells).values, own_cells)


def test_a_base_labels_a_pilot_and_keeps_its_own_model_of_a_type_that_is_too_small(trained, query):
    model = train_model(simulate([20, 20, 4, 20], seed=6).reference(domains=None), base=trained)
    assert model.info["cells_per_domain"] == {"B": 20, "Mono": 20, "T": 20}
    assert model.info["small_domains"] == {}
    on_the_pilots_scale = model.imputer.mixture.coefs[2]
    np.testing.assert_allclose(pearson(on_the_pilots_scale, trained.imputer.mixture.coefs[2]), 1, atol=1e-5)
    assert (model.domains[predict(model, query).domain] == query.types).mean() > 0.98


def test_a_pilot_of_one_lineage_takes_no_cells_from_the_other_types(trained, query):
    model = train_model(simulate([0, 0, 0, 50], seed=6).reference(), base=trained)
    doubtful = np.random.default_rng(0).normal(size=(200, trained.imputer.features.size)).astype(np.float32)
    np.testing.assert_allclose(model.imputer.route(doubtful)[0], trained.imputer.route(doubtful)[0], atol=1e-5)
    before, after = (pearson(predict(each, query).values, query.clr).mean() for each in (trained, model))
    assert after > before - 0.01


def test_types_that_a_pilot_lacks_keep_their_places_on_its_scale():
    types = np.repeat([0, 1, 2], 30)
    base_levels = np.array([0.5, 1.0, 3.0, 2.5])
    predicted = (base_levels[types] + np.random.default_rng(0).normal(0, 0.1, len(types)))[:, None]
    gains, offsets = recalibration(predicted, SimpleNamespace(Y=2 * predicted + 1, domains=types, n_domains=4))
    np.testing.assert_allclose(gains[:, 0] * base_levels + offsets[:, 0], 2 * base_levels + 1, atol=0.1)


def test_a_useless_base_costs_little(cells, pilot, own_cells, error_alone):
    shuffled = cells.proteins[np.random.default_rng(0).permutation(len(cells.types))]
    model = train_model(pilot.reference(), base=train_model(cells.reference(protein_counts=shuffled)))
    assert relative_mse(predict(model, own_cells).values, own_cells) < error_alone + 0.05


def test_types_and_proteins_of_one_side_are_kept(cells, query, tmp_path):
    without_b = cells[cells.types != "B"]
    base = train_model(without_b.reference(protein_counts=without_b.proteins[:, :7], proteins=PROTEINS[:7]))
    few = simulate([40, 40, 0, 40], seed=8)
    pilot = few.reference(
        counts=few.counts[:, 5:], genes=GENES[5:], protein_counts=few.proteins[:, 1:], proteins=PROTEINS[1:]
    )
    train_model(pilot, base=base).save(tmp_path / "adapted")
    model = read_model(tmp_path / "adapted")
    predicted = predict(model, query)
    assert (list(model.proteins), list(model.domains)) == (PROTEINS, ["Mono", "NK", "T", "B"])
    assert model.info["base"] == base.info
    for name in model.domains:
        assert (model.domains[predicted.domain[query.types == name]] == name).mean() > 0.9
    for name, protein in (("NK", 0), ("NK", 3), ("T", 0), ("T", 7), ("B", 7), ("B", 3)):
        rows = query.types == name
        assert np.corrcoef(predicted.values[rows, protein], query.clr[rows, protein])[0, 1] > 0.5
    assert np.isfinite(model.scores.radii(0.8)[predicted.domain]).all()

    again = train_model(simulate([20] * 4, seed=9).reference(), base=model)
    assert relative_mse(predict(again, query).values, query) < 0.6


def test_a_reference_of_the_wrong_shape_is_refused(cells):
    with pytest.raises(ValueError, match="do not agree in size"):
        replace(cells.reference(), proteins=PROTEINS[1:])
