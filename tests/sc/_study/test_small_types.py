"""Cell types of few cells, and labels that `prepare` did not see."""

import warnings

import numpy as np
import pytest
from support.study import RARE, TYPES, fit, observed, raw_data, read, relabel, write

import tmtl.sc as ts
from tmtl.data.results import load


def with_small_types(flavor):
    """12 monocytes are called "few", and 6 others "tiny"."""
    mdata = raw_data()
    monocytes = mdata.obs_names[mdata.obs["cell_type"] == "Monocyte"]
    relabel(mdata, monocytes[:12], "few")
    relabel(mdata, monocytes[12:18], "tiny")
    with pytest.warns(UserWarning, match="dropped.*'tiny'"):
        ts.pp.prepare(mdata, flavor=flavor)
    return mdata


@pytest.fixture(scope="module")
def full():
    return with_small_types("full")


def test_the_full_flavor_models_types_from_ten_cells_and_only_ranks_genes(full, tmp_path):
    with warnings.catch_warnings(action="error"):
        result = fit(full, methods=None, n_splits=3)
    stored = load(read(write(result, tmp_path / "full.h5mu")), "tmtl")
    assert set(stored.study.targets) == {*TYPES, "few"}
    few = ts.get.summary(result).set_index(["domain", "method"])["mean"]["few"]
    assert few["adaptive"] < min(few["ridge"], 0.9)

    n_genes = len(stored.transform.genes)
    assert n_genes < len(stored.genes)
    assert ts.get.final_fits(result)["n_genes"].max() == n_genes
    assert not stored.study.n_top[:, :, n_genes:].any()


def test_a_type_without_a_model_is_served_by_the_types_that_it_resembles(full):
    stored = load(fit(full, methods="adaptive", n_splits=1), "tmtl")
    predictor, monocytes = stored.predictor("adaptive"), (full.obs["cell_type"] == "Monocyte").to_numpy()
    assert predictor.small_types == ("tiny",)
    X, Y = np.asarray(full["rna"].obsm["X_tmtl"])[monocytes], observed(full).to_numpy()[monocytes]
    served, own, other = (((predictor.predict(X, name) - Y) ** 2).mean() for name in ("tiny", "Monocyte", RARE))
    assert served < 1.2 * own < other
    assert np.isnan(predictor.radii(0.9, "tiny")).all()
    assert "no intervals: 'tiny'" in predictor.interval_warning(0.9, ["tiny"])


def test_types_are_served_only_after_the_full_flavor_and_with_every_target(full):
    for result in (fit(with_small_types("paper")), fit(full, targets=RARE)):
        assert load(result, "tmtl").predictor("ridge").small_types == ()


def test_errors_about_a_type_that_prepare_dropped_say_so():
    mdata = with_small_types("paper")
    with pytest.raises(ValueError, match=r"prepare dropped 'few'.*min_cells=12"):
        fit(mdata, targets="few")
    with pytest.raises(KeyError, match=r"prepare dropped 'tiny'.*min_cells=6"):
        ts.get.coefficients(fit(mdata), "tiny", method="ridge")
    mdata.obs["other"] = mdata.obs["cell_type"]
    with pytest.raises(ValueError, match=r"Available|Did you mean"):
        fit(mdata, domain_key="other", targets="few")


def test_labels_that_are_no_types_are_named_if_prepare_did_not_see_them(prepared):
    prepared.obs["other"] = prepared.obs["cell_type"].cat.rename_categories({RARE: "Doublet"})
    with pytest.warns(UserWarning, match="'Doublet'"):
        fit(prepared, domain_key="other")


def test_many_unlabelled_cells_that_steered_preprocessing_are_reported(prepared):
    relabel(prepared, prepared.obs_names[::3], None)
    with pytest.warns(UserWarning, match="no label in 'cell_type'.*steered"):
        fit(prepared)
