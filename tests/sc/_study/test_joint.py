"""Studies over several batches."""

import numpy as np
import pandas as pd
import pytest
from support.study import (
    RARE,
    TYPES,
    copy,
    fit,
    model_input,
    observed,
    prepare,
    raw_data,
    read,
    relabel,
    subset,
    write,
)

import tmtl.sc as ts
from tmtl.data.results import load


@pytest.fixture(scope="module")
def shared_batches():
    return prepare(raw_data(n_cells=900, n_batches=2))


@pytest.fixture
def batches(shared_batches):
    return copy(shared_batches)


def in_batch(mdata, batch, cell_type=None):
    return ((mdata.obs["batch"] == batch) & (cell_type is None or mdata.obs["cell_type"] == cell_type)).to_numpy()


@pytest.mark.parametrize("split_by", [None, "donor"])
def test_a_method_that_does_not_borrow_scores_as_if_each_batch_were_alone(batches, split_by):
    batches.obs["donor"] = batches.obs["batch"].astype(str) + (np.arange(batches.n_obs) % 5).astype(str)
    alone = {name: fit(subset(batches, in_batch(batches, name)), split_by=split_by) for name in ("B1", "B2")}
    joint = fit(batches, batch_key="batch", split_by=split_by)
    pd.testing.assert_frame_equal(ts.get.scores(joint), ts.get.scores(alone), atol=1e-5)


def test_a_donor_that_spans_batches_is_held_out_of_all_at_once(batches):
    batches.obs["donor"] = np.arange(batches.n_obs) % 6
    roles = ts.get.splits(fit(batches, batch_key="batch", split_by="donor", n_splits=4))
    assert (roles.groupby(batches.obs["donor"]).nunique() == 1).all(axis=None)


@pytest.mark.parametrize("suffix", [".h5mu", ".zarr"])
def test_panels_may_differ_and_prediction_takes_a_protein_from_the_batches_that_have_it(batches, tmp_path, suffix):
    batches["prot"].X[in_batch(batches, "B2"), batches["prot"].var_names.get_loc(observed(batches).columns[0])] = np.nan
    joint = read(write(fit(batches, batch_key="batch", methods=None, n_splits=1), tmp_path / f"joint{suffix}"))
    assert ts.get.scores(joint)["relative_mse"].between(0, 1.1).all()

    stored, X = load(joint, "tmtl"), model_input(joint).to_numpy()[:20]
    m, models = stored.method_index("adaptive"), stored.study.models
    first, second = (
        X @ models.coefs[m, t] + models.intercepts[m, t] for t in (stored.target_index(RARE, b) for b in ("B1", "B2"))
    )
    share = in_batch(joint, "B1", RARE).sum() / (joint.obs["cell_type"] == RARE).sum()
    predictor = stored.predictor("adaptive")
    assert sorted(predictor.cell_types) == sorted(TYPES)
    for batch, expected in {"B1": first, "B2": second, "new": share * first + (1 - share) * second}.items():
        predicted = predictor.predict(X, RARE, batch)
        np.testing.assert_allclose(predicted[:, 1:], expected[:, 1:], atol=1e-5)
        np.testing.assert_allclose(predicted[:, 0], first[:, 0], atol=1e-5)
        assert np.isfinite(predictor.radii(0.9, RARE, batch)).all()


def test_targets_and_weights_by_cell_type_hold_in_every_batch(batches):
    joint = fit(
        batches, batch_key="batch", methods="fused", targets=RARE, weights=dict.fromkeys(TYPES, 0.5), n_splits=1
    )
    assert ts.get.scores(joint)[["batch", "domain", "weights"]].to_numpy().tolist() == [
        ["B1", RARE, "given"],
        ["B2", RARE, "given"],
    ]
    with pytest.raises(ValueError, match=r"batches 'B1', 'B2'.*batch="):
        load(joint, "tmtl").target_index(RARE)
    with pytest.raises(KeyError, match="no model in batch 'B9'"):
        load(joint, "tmtl").target_index(RARE, "B9")
    with pytest.raises(KeyError, match="only a source"):
        load(joint, "tmtl").target_index("Monocyte")


def test_a_type_that_is_too_small_in_one_batch_is_skipped_there_alone(batches):
    few = ~in_batch(batches, "B1", RARE) | (np.cumsum(in_batch(batches, "B1", RARE)) <= 6)
    with pytest.warns(UserWarning, match=r"Skipped.*'CD8 T \(B1\)'"):
        stored = load(fit(subset(batches, few), batch_key="batch"), "tmtl")
    assert (list(stored.info.skipped_in("B1")), stored.info.skipped_in("B2")) == ([RARE], {})
    assert stored.study.targets[stored.target_index(RARE)] == f"{RARE} (B2)"
    with pytest.raises(KeyError, match="skipped: 6 cells"):
        stored.target_index(RARE, "B1")


def test_batches_that_changed_since_the_fit_are_refused(batches):
    joint = fit(batches, batch_key="batch")
    relabel(joint, joint.obs_names[in_batch(joint, "B1")][:3], "B2", key="batch")
    with pytest.raises(ValueError, match=r"3 cells were relabelled.*'batch'"):
        ts.get.scores(joint)


@pytest.mark.parametrize("options", [{"batch_key": "cell_type"}, {"batch_key": "batch", "split_by": "batch"}])
def test_the_batches_cannot_also_be_the_cell_types_or_the_groups(batches, options):
    with pytest.raises(ValueError, match="is also `domain_key` or `split_by`"):
        fit(batches, **options)
