import logging
import warnings

import numpy as np
import pandas as pd
import pytest
from support.study import RARE, TYPES, assert_same_result, copy, fit, prepare, raw_data, relabel

import tmtl.sc as ts
from tmtl.estimators import DEFAULT_METHODS
from tmtl.sc._study import Selection, fit_and_store
from tmtl.study import StudyOptions


def test_a_normal_run_writes_one_slot_logs_it_and_warns_of_nothing(prepared, caplog):
    columns = list(prepared.obs.columns)
    with warnings.catch_warnings(), caplog.at_level(logging.INFO, logger="tmtl"):
        warnings.simplefilter("error")
        assert ts.tl.tmtl(prepared, "cell_type", n_splits=1, progress=False) is None
        scores = ts.get.scores(prepared)
        ts.tl.predict(prepared, prepared, interval=0.9)
    assert list(prepared.uns) == ["tmtl"]
    assert list(prepared.obs.columns) == columns
    assert ".uns['tmtl']" in caplog.text
    assert set(scores["method"]) == set(DEFAULT_METHODS)
    assert scores.groupby("domain")["n_cells"].first().to_dict() == prepared.obs["cell_type"].value_counts().to_dict()
    assert scores["relative_mse"].between(0, 1).all()


def test_copy_leaves_the_original_and_accepts_a_view(prepared):
    view = prepared[(prepared.obs["cell_type"] != RARE).to_numpy()]
    assert set(ts.get.scores(fit(view))["domain"]) == set(TYPES) - {RARE}
    assert "tmtl" not in prepared.uns
    with pytest.raises(ValueError, match=r"view.*\.copy\(\)"):
        fit(view, copy=False)


def test_results_under_two_keys_stay_apart(fitted):
    both = fit(fitted, key_added="second", targets=RARE)
    assert_same_result(both, fitted)
    assert set(ts.get.scores(both, key="second")["domain"]) == {RARE}


@pytest.mark.parametrize("rng", [5, np.int64(5), np.random.default_rng(1), None], ids=lambda rng: type(rng).__name__)
def test_the_stored_seed_repeats_the_run(prepared, rng):
    first = fit(prepared, rng=rng)
    assert_same_result(fit(prepared, rng=ts.get.run_info(first)["options"]["seed"]), first)
    assert not ts.get.splits(first).equals(ts.get.splits(fit(prepared)))


def test_options_reach_the_fit_and_are_stored(prepared):
    lambdas, weights = [0.02, 0.01, 0.005], dict.fromkeys(TYPES, 0.5)
    result = fit(prepared, methods="fused", lambdas=np.array(lambdas), weights=weights, tol=1e-5, early_stopping=False)
    assert sorted(set(ts.get.validation_paths(result)["penalty"]), reverse=True) == pytest.approx(lambdas)
    assert (ts.get.scores(result)["gap"] <= 1e-5).all()
    stored = ts.get.run_info(result)["options"]["fit"]
    assert (stored["lambdas"], stored["weights"], stored["tol"]) == (lambdas, weights, 1e-5)


def test_test_cells_do_not_influence_the_chosen_penalties(prepared):
    before = fit(prepared, methods="all", n_splits=1)
    tested = (ts.get.splits(before)[0] == "test").to_numpy()
    prepared["prot"].X[tested] = np.random.default_rng(0).normal(5, 3, prepared["prot"].X[tested].shape)
    after = fit(prepared, methods="all", n_splits=1)

    chosen = ["domain", "method", "penalty", "correction_penalty", "weights", "n_genes"]
    pd.testing.assert_frame_equal(ts.get.scores(after)[chosen], ts.get.scores(before)[chosen])
    for method in ts.get.scores(after)["method"].unique():  # this also covers penalties chosen for each protein
        pd.testing.assert_frame_equal(*(ts.get.predictions(result, method=method) for result in (after, before)))
    assert (ts.get.scores(after)["mse"] > 5 * ts.get.scores(before)["mse"]).all()


def test_unmeasured_proteins_are_left_out_of_the_scores(prepared):
    absent, patchy = ts.get.intercepts(fit(prepared), method="ridge").columns[:2]
    proteins = prepared["prot"]
    proteins.X[(prepared.obs["cell_type"] == RARE).to_numpy(), proteins.var_names.get_loc(absent)] = np.nan
    proteins.X[::3, proteins.var_names.get_loc(patchy)] = np.nan
    result = fit(prepared, methods=None, n_splits=1)

    assert ts.get.scores(result)["relative_mse"].between(0, 1.1).all()
    table = ts.get.protein_scores(result)
    unscored = table[table["relative_mse"].isna()]
    assert set(zip(unscored["domain"], unscored["protein"], strict=True)) == {(RARE, absent)}
    assert len(unscored) == len(DEFAULT_METHODS)
    assert np.isfinite(ts.tl.predict(result, result).to_df()[patchy]).all()


def test_split_by_holds_out_whole_donors(prepared):
    roles = ts.get.splits(fit(prepared, split_by="donor", n_splits=3))
    by_donor = roles.groupby([prepared.obs["cell_type"], prepared.obs["donor"]], observed=True).nunique()
    assert (by_donor == 1).all(axis=None)
    assert (roles.groupby(prepared.obs["cell_type"], observed=True).nunique() == 3).all(axis=None)


def test_unlabelled_cells_are_left_out_and_counted(prepared, caplog):
    unlabelled = prepared.obs_names[:25]
    relabel(prepared, unlabelled, None)
    result = fit(prepared)
    assert "25 cells" in caplog.text
    assert ts.get.run_info(result)["n_unlabelled"] == 25
    assert ts.get.summary(result)["n_cells"].sum() == prepared.n_obs - 25
    assert list(ts.get.splits(result).index[ts.get.splits(result)[0].isna()]) == list(unlabelled)


def test_small_types_are_skipped_and_reported(prepared):
    relabel(prepared, prepared.obs_names[:7], "tiny")
    with pytest.warns(UserWarning, match="Skipped.*'tiny'"):
        result = fit(prepared)
    assert list(ts.get.run_info(result)["skipped"]) == ["tiny"]
    assert set(ts.get.scores(result)["domain"]) == set(TYPES)
    with pytest.raises(KeyError, match="skipped"):
        ts.get.coefficients(result, "tiny", method="ridge")
    with pytest.raises(ValueError, match="'tiny' is too small"):
        fit(prepared, targets=["tiny"])


def test_integer_labels_can_be_named_as_integers(prepared):
    prepared.obs["cluster"] = prepared.obs["cell_type"].cat.codes
    result = fit(prepared, domain_key="cluster", targets=[1])
    pd.testing.assert_frame_equal(*(ts.get.coefficients(result, name, method="ridge") for name in (1, "1")))


def test_modalities_in_different_orders_are_joined_by_name(prepared):
    expected = fit(prepared)
    prepared.mod["prot"] = prepared["prot"][::-1].copy()
    fit(prepared, copy=False)
    assert_same_result(prepared, expected)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"domain_key": "celltype"}, KeyError, "cell_type"),
        ({"domain_key": "batch"}, ValueError, "at least two cell types.*only one"),
        ({"min_cells": 1000}, ValueError, "min_cells=1000"),
        ({"min_cells": 2.5}, ValueError, "min_cells"),
        ({"targets": ["CD8"]}, ValueError, "Did you mean 'CD8 T'"),
        ({"methods": ["lasso"]}, ValueError, "lasso"),
        ({"n_splits": 0}, ValueError, "n_splits"),
        ({"split_by": "patient"}, KeyError, "patient"),
        ({"split_by": "cell_type"}, ValueError, "both 'cell_type'"),
        ({"split_by": "batch"}, ValueError, "drop `split_by`"),
        ({"rng": "seed"}, TypeError, "rng"),
        ({"rng": -1}, ValueError, "rng"),
        ({"key_added": "a/b"}, ValueError, "key_added"),
        ({"key_added": "mine"}, ValueError, "not a tmtl result"),
        ({"prot_mod": "adt"}, KeyError, "adt"),
    ],
)
def test_a_refused_call_names_its_cause_and_changes_nothing(fitted, shared_fitted, options, error, message):
    fitted.uns["mine"] = 1
    with pytest.raises(error, match=message):
        fit(fitted, copy=False, **options)
    assert set(fitted.uns) == {"tmtl", "mine"}
    assert_same_result(fitted, shared_fitted)


def test_an_interrupted_run_keeps_the_earlier_result(fitted, shared_fitted):
    class Interrupting(dict):
        def __setitem__(self, name, arrays):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit_and_store(fitted, StudyOptions(methods="ridge"), Selection(), checkpoints=Interrupting(), progress=False)
    assert_same_result(fitted, shared_fitted)


def test_a_run_from_checkpoints_equals_tmtl(prepared):
    checkpoints, options = {}, StudyOptions(methods="ridge", n_splits=2)
    fit_and_store(copy(prepared), options, Selection(), checkpoints=checkpoints, progress=False)
    assert len(checkpoints) >= 2
    fit_and_store(prepared, options, Selection(), checkpoints=checkpoints, progress=False)
    assert_same_result(prepared, fit(prepared))


def test_data_must_be_a_prepared_mudata(raw):
    with pytest.raises(ValueError, match=r"not prepared.*prepare"):
        fit(raw)
    with pytest.raises(TypeError, match="from_anndata"):
        fit(raw["rna"])


def test_one_protein_is_enough():
    mdata = prepare(raw_data())
    mdata.mod["prot"] = mdata["prot"][:, [mdata["prot"].var["tmtl_selected"].argmax()]].copy()
    fit(mdata, methods=None, n_splits=1, copy=False)
    assert ts.get.scores(mdata)["relative_mse"].notna().all()
    assert ts.tl.predict(mdata, mdata, interval=0.9).shape == (mdata.n_obs, 1)
