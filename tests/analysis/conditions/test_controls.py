"""Negative controls in predictions, and the noticing of transformed ones, on simulated blood."""

import warnings
from pathlib import Path

import anndata
import numpy as np
import pytest
import scanpy
from scipy import sparse, stats
from support.commands import tmtl
from support.stained_blood import CARRIERS, blood, train

import tmtl.sc as ts
from tmtl.analysis import warn_if_rescaled

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def donors(seed):
    mdata = blood(1920, seed=seed)
    numbers = np.arange(mdata.n_obs) % 12
    mdata["rna"].obs = mdata["rna"].obs.assign(donor=numbers.astype(str), arm=np.where(numbers % 2, "b", "a"))
    return mdata


@pytest.fixture(scope="module")
def model():
    return train(donors(0), sample_key="donor")


@pytest.fixture(scope="module")
def clean(model):
    return ts.tl.predict(donors(1), model, align=False)


@pytest.fixture
def predicted(clean):
    return clean.copy()


def differential(predicted, **options):
    return ts.tl.differential(predicted, "arm", reference="a", sample_key="donor", **options)


def trust_the_model(predicted):
    """These donors do not differ, so the model has not seen that it can predict their differences."""
    for name, value in {"sample_error": 0.0, "sample_leak": 0.0, "sample_pearson": 0.9, "sample_df": 20.0}.items():
        predicted.varm[name] = np.full(predicted.varm["pearson"].shape, value)


def n_hits(table):
    return (table["qvalue"] < 0.05).sum()


def test_ambient_rna_in_one_arm_is_allowed_for_and_named(model):
    rna = donors(1)["rna"]
    counts, is_b = rna.X.toarray(), (rna.obs["arm"] == "b").to_numpy()
    counts[is_b] = np.random.default_rng(0).poisson(0.5 * counts[is_b] + 0.5 * counts.mean(axis=0))
    rna.X = sparse.csr_matrix(counts)
    predicted = ts.tl.predict(rna, model, align=False)
    predicted.obs["tmtl_novel"] = False
    trust_the_model(predicted)
    with pytest.warns(UserWarning, match="Negative controls.*'b' and 'a'.*ambient RNA.*filled with zeros"):
        allowed = differential(predicted)
    del predicted.var["threshold"]
    assert n_hits(differential(predicted)) >= 10 + n_hits(allowed)


def test_a_real_change_of_one_antigen_leaves_the_test_as_it_is(predicted):
    trust_the_model(predicted)
    predicted.varm["sample_leak"] += 1e-3
    assert not n_hits(differential(predicted))
    predicted.X[(predicted.obs["arm"] == "b").to_numpy(), predicted.var_names.get_loc("CD4")] += 0.5
    table = differential(predicted)
    assert set(table["protein"][table["qvalue"] < 0.05]) == {"CD4"}
    assert not table["control_error"].fillna(0).any()


def test_another_mix_of_types_does_not_move_the_controls(predicted):
    obs = predicted.obs
    fewer = predicted[(obs["arm"] == "a") | (obs["cell_type"] != "B") | (np.arange(len(obs)) % 5 == 0)]
    table = differential(fewer, groupby=None)
    assert table.set_index("protein").loc["CD19", "effect"] < -0.1
    assert not table["control_error"].fillna(0).any()


def test_the_allowance_is_the_shift_of_the_controls_in_their_own_spread(predicted):
    """Every protein of one arm is moved by so much that the samples' and the model's errors hardly count."""
    is_b = (predicted.obs["arm"] == "b").to_numpy()
    predicted.obs["tmtl_novel"] = False
    predicted.layers.clear()
    predicted.X[:] = 1 + np.random.default_rng(0).normal(0, 0.02, predicted.shape) + 0.1 * is_b[:, None]
    predicted.obs = predicted.obs.drop(columns="tmtl_total", errors="ignore")
    predicted.var["callable"] = predicted.var_names.isin(CARRIERS)
    predicted.var["threshold"] = 3.0
    trust_the_model(predicted)
    with pytest.warns(UserWarning, match="Negative controls"):
        table = differential(predicted)
    assert table["control_error"].median() == pytest.approx(0.1 / stats.t.isf(0.25, 10), rel=0.03)
    assert table["pvalue"].median() == pytest.approx(0.5, abs=0.03)


def test_a_type_that_loses_many_cells_in_one_arm_is_named(predicted):
    obs = predicted.obs
    obs["tmtl_novel"] = (obs["arm"] == "b") & (obs["tmtl_domain"] == "Monocyte") & (np.arange(len(obs)) % 5 < 2)
    obs["tmtl_cell_type"] = obs["tmtl_domain"].astype(str).where(~obs["tmtl_novel"], "Unknown")
    assert obs["tmtl_novel"][obs["arm"] == "b"].mean() < 0.15
    for groupby in ("tmtl_domain", "tmtl_cell_type"):
        with pytest.warns(UserWarning, match=r"[34]\d% of 'b' in 'Monocyte' \("):
            differential(predicted, groupby=groupby)


TRANSFORMS = {
    "log": np.log1p,
    "root": np.sqrt,
    "half": lambda x: x / 2,
    "z-score": lambda x: stats.zscore(x + np.eye(*x.shape)),
    "unit spread": lambda x: x / (x.std(axis=0) + 0.01),
    "unit range": lambda x: x / x.max(axis=0),
    "median total": lambda x: x / x.sum(axis=1, keepdims=True) * np.median(x.sum(axis=1)),
    "CLR": lambda x: np.log1p(x / np.exp(np.log1p(x).mean(axis=1, keepdims=True))),
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("kept", ["all", "some proteins and cells", "no layers"])
def test_any_usual_transformation_is_noticed(predicted, name, kept):
    if kept == "no layers":
        predicted.layers.clear()
    elif kept != "all":
        predicted = predicted[::3, :4].copy()
    warn_if_rescaled(predicted, "the errors")
    predicted.X = TRANSFORMS[name](predicted.X)
    with pytest.warns(UserWarning, match="scaled or logged"):
        warn_if_rescaled(predicted, "the errors")


def test_a_shuffled_join_of_two_models_predictions_is_not_taken_for_transformed(predicted):
    other = predicted.copy()
    other.layers["signal"] += 0.3 * (other.layers["signal"] > 0)
    joined = anndata.concat([predicted, other], index_unique="-")
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_if_rescaled(joined[np.random.default_rng(0).permutation(joined.n_obs)], "the errors")
    assert not caught


def test_the_command_notices_a_logged_prediction_of_an_earlier_release(tmp_path, capsys):
    saved = anndata.read_h5ad(Path(__file__).parents[2] / "fixtures" / "predictions" / "unversioned.h5ad")
    design = ["--condition", "condition", "--reference", saved.obs["condition"].iloc[0], "--sample-key", "donor"]
    for is_logged in (False, True):
        saved.write_h5ad(tmp_path / "p.h5ad")
        with warnings.catch_warnings(action="ignore"):
            assert tmtl("differential", tmp_path / "p.h5ad", *design, "--out", tmp_path / "table.csv") == 0
        assert ("logged" in capsys.readouterr().err) == is_logged
        scanpy.pp.log1p(saved)
        del saved.uns["log1p"]
