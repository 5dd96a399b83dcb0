import warnings
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from mudata import MuData
from scipy import sparse
from support.sorting import kept_by, markers, measurement, prediction
from support.stained_blood import blood, blood_model

import tmtl.sc as ts
from tmtl.analysis.gates import _plan
from tmtl.data import no_pulling

SAVED = Path(__file__).parents[2] / "fixtures" / "predictions" / "unversioned.h5ad"
BOTH = pytest.mark.parametrize("make", [prediction, measurement])
pytestmark = pytest.mark.filterwarnings("error::UserWarning:.*test_sort_gates")


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return ts.tl.sort_gates(*arguments, **options)


@BOTH
def test_it_finds_the_markers_that_define_a_group(make):
    data = make(0.3)
    before = data.copy()
    steps = ts.tl.sort_gates(data, "cluster", "Treg", n_markers=2)
    assert steps["protein"].iloc[0] == "CD25"
    assert markers(steps) in ({"CD25+", "CD3+"}, {"CD25+", "CD14-"})
    assert steps["purity"].tolist() == pytest.approx([0.2, 1], abs=0.06)
    assert steps["contaminants"].iloc[0].startswith("Monocyte (")
    assert len(ts.tl.sort_gates(data, "cluster", "CD8 T")) <= 2
    np.testing.assert_array_equal(data.X, before.X)
    assert (list(data.obs), list(data.var), list(data.uns)) == (list(before.obs), list(before.var), [])


@pytest.mark.parametrize("noise", [0.5, 1.0])
def test_each_step_states_what_a_measurement_gives(noise):
    predicted = prediction(noise, times=5)
    steps = quietly(predicted, "cluster", "Treg")
    measured = predicted.to_df() + np.random.default_rng(5).normal(0, noise, predicted.shape)
    in_group = (predicted.obs["cluster"] == "Treg").to_numpy()
    for n_steps, step in enumerate(steps.itertuples(), 1):
        kept = kept_by(steps[:n_steps], measured)
        assert (step.purity, step.recovery) == pytest.approx((in_group[kept].mean(), kept[in_group].mean()), abs=0.05)
        assert step.f1 == pytest.approx(2 / (1 / step.purity + 1 / step.recovery))
    assert in_group[kept_by(steps, predicted.to_df())].mean() > steps["purity"].iloc[-1] + 0.02


def test_a_trained_model_states_what_the_counts_give():
    cite = blood(seed=2)
    steps = ts.tl.sort_gates(ts.tl.predict(cite, blood_model()), "cell_type", "CD8 T")
    real = ts.tl.sort_gates(cite, "cell_type", "CD8 T", proteins=steps["protein"])
    assert "CD8+" in markers(steps) & markers(real)
    assert steps["f1"].iloc[-1] == pytest.approx(real["f1"].iloc[-1], abs=0.05)


def test_a_wide_gap_under_much_noise_loses_to_a_narrow_one_under_little():
    predicted = prediction()
    predicted.X[:, -1] = 1 + 0.3 * predicted.X[:, 2]
    for noisy, chosen in (("CD8", "CD326"), ("CD326", "CD8")):
        predicted.var.loc[[noisy, chosen], ["expected_pearson", "pearson"]] = [[0.6] * 2, [0.98] * 2]
        predicted.var["sd"] = predicted.X.std(axis=0)
        assert ts.tl.sort_gates(predicted, "cluster", "CD8 T", n_markers=1)["protein"].tolist() == [chosen]


@pytest.mark.parametrize(
    "verdict",
    [
        {"expected_pearson": 0.25, "pearson": 0.25},
        {"expected_pearson": np.nan},
        {"expected_pearson": 0.05},
        {"pearson": 0.02},
        {"stain": "background"},
    ],
)
def test_it_never_picks_what_the_model_cannot_predict(verdict):
    predicted = prediction()
    predicted.var.loc["CD8", "sd"] = 0.01  # so that its noise alone would not keep it out
    assert "CD8+" in markers(ts.tl.sort_gates(predicted, "cluster", "CD8 T"))
    for column, value in verdict.items():
        predicted.var.loc["CD8", column] = value
    assert markers(ts.tl.sort_gates(predicted, "cluster", "CD8 T", n_markers=2)) == {"CD3+", "CD4-"}
    with pytest.warns(UserWarning, match="does not use 'CD8', since the model cannot predict"):
        ts.tl.sort_gates(predicted, "cluster", "CD8 T", proteins=["CD3", "CD4", "CD8"])
    with pytest.raises(ValueError, match="can use none of 'CD8'"):
        ts.tl.sort_gates(predicted, "cluster", "CD8 T", proteins="CD8")


def test_a_proven_marker_of_rare_cells_is_used_though_it_hardly_varies():
    predicted = prediction()
    predicted.var.loc["CD8", ["sd", "expected_pearson", "pearson"]] = [0.08, 0.2, 0.8]
    assert "CD8+" in markers(ts.tl.sort_gates(predicted, "cluster", "CD8 T"))


@BOTH
@pytest.mark.parametrize("size", [20, 200, 1000, 1900])
def test_a_random_subset_gets_no_gate(make, size):
    data = make()
    for seed in range(3):
        data.obs["drawn"] = np.random.default_rng(seed).permutation(data.n_obs) < size
        with pytest.warns(UserWarning, match="There is no gate for 'True'"):
            steps = ts.tl.sort_gates(data, "drawn", True)
        assert steps.shape == (0, 7)


def test_the_cells_that_chose_the_gate_do_not_judge_it():
    """Among 150 stains of noise, some fit a small group by chance."""
    rng = np.random.default_rng(0)
    obs = pd.DataFrame({"cluster": ["a"] * 24 + ["b"] * 76}, [f"cell{number}" for number in range(100)])
    noise = anndata.AnnData(rng.poisson(30, (100, 150)), obs, pd.DataFrame(index=[f"CD{n}" for n in range(1, 151)]))
    with pytest.warns(UserWarning, match="There is no gate"):
        assert ts.tl.sort_gates(noise, "cluster", "a").empty


def test_a_dead_stain_borrows_nothing_from_the_others():
    with pytest.warns(UserWarning, match="There is no gate"):
        assert ts.tl.sort_gates(measurement(), "cluster", "Monocyte", proteins=["CD326"]).empty


@BOTH
def test_a_poor_gate_names_its_contaminants(make):
    with pytest.warns(UserWarning, match=r"No gate for 'B' is good.*contaminated by Twin \((4|5)\d%\)"):
        steps = ts.tl.sort_gates(make(), "cluster", "B")
    assert steps["purity"].iloc[-1] == pytest.approx(0.5, abs=0.05)
    assert ts.tl.sort_gates(make(), "cluster", ["B", "Twin"])["purity"].iloc[-1] > 0.95


@BOTH
def test_purity_is_traded_against_recovery(make):
    gates = [quietly(make(1.0), "cluster", "CD4 T", purity_weight=weight).iloc[-1] for weight in (0.1, 0.5, 0.9)]
    assert (np.diff([gate["purity"] for gate in gates]) > 0.04).all()
    assert (np.diff([gate["recovery"] for gate in gates]) < -0.04).all()


def test_the_shelf_is_matched_by_antigen():
    steps = ts.tl.sort_gates(prediction(), "cluster", "CD8 T", proteins=["CD3_TotalSeqB", "cd4", "CD4", "CD19"])
    assert {"CD3+", "CD4-"} <= markers(steps) <= {"CD3+", "CD4-", "CD19-"}


def test_sampling_the_cells_keeps_the_groups_share(monkeypatch):
    predicted = prediction(1.0)
    whole = quietly(predicted, "cluster", "CD8 T", n_markers=1)
    monkeypatch.setattr(_plan, "_MAX_CHOOSING_CELLS", (200, 100))
    assert quietly(predicted, "cluster", "CD8 T", n_markers=1)["threshold"][0] == pytest.approx(
        whole["threshold"][0], abs=0.1
    )


def test_a_prediction_may_be_saved_subset_or_joined(tmp_path):
    predicted = prediction(0.6)
    expected = ts.tl.sort_gates(predicted, "cluster", "Treg")
    predicted.write_h5ad(tmp_path / "predicted.h5ad")
    backed = anndata.read_h5ad(tmp_path / "predicted.h5ad", backed="r")
    parts = [predicted[:900], predicted[900:]]
    for form in (backed, anndata.concat(parts, merge="first"), predicted[:, ::-1]):
        pd.testing.assert_frame_equal(ts.tl.sort_gates(form, "cluster", "Treg"), expected)
    backed.file.close()
    with pytest.raises(ValueError, match='merge="first"'):
        ts.tl.sort_gates(anndata.concat(parts), "cluster", "Treg")


def test_a_subset_keeps_the_noise_of_the_whole():
    predicted = prediction(1.0)
    t_cells = predicted[predicted.obs["cluster"].isin(["CD4 T", "Treg"])]
    (step,) = quietly(t_cells, "cluster", "Treg", proteins="CD25").itertuples()
    measured = np.random.default_rng(0).normal(3, 1, 10_000)
    assert step.recovery == pytest.approx((measured > step.threshold).mean(), abs=0.03)


def test_a_models_prediction_needs_no_guess_after_a_subset():
    predicted = ts.tl.predict(blood(400, seed=2), blood_model())
    t_cells = predicted[predicted.obs["cell_type"].str.endswith(" T")]
    assert ts.tl.sort_gates(t_cells, "cell_type", "CD8 T")["f1"].iloc[-1] > 0.9


def test_a_prediction_of_the_first_release_works():
    saved = anndata.read_h5ad(SAVED)
    assert markers(ts.tl.sort_gates(saved, "tmtl_domain", "B")) == {"CD19+"}
    with pytest.warns(UserWarning, match="rough guess"):
        assert "CD19+" in markers(ts.tl.sort_gates(saved[:200], "tmtl_domain", "B"))


def test_measured_counts_come_in_any_form():
    prot = measurement()
    expected = ts.tl.sort_gates(prot, "cluster", "Treg")
    normalised = anndata.AnnData(np.log1p(prot.X), prot.obs, prot.var, layers={"counts": sparse.csr_matrix(prot.X)})
    normalised.obs["tmtl_domain"] = "copied from a prediction"
    rna = anndata.AnnData(np.ones((prot.n_obs, 2), np.float32), prot.obs[::-1], pd.DataFrame(index=["ACTB", "LYZ"]))
    with no_pulling():
        mdata = MuData({"rna": rna, "ADT": anndata.AnnData(prot.X.astype(np.uint16), prot.obs[[]], prot.var)})
    for form in (normalised, mdata):
        pd.testing.assert_frame_equal(ts.tl.sort_gates(form, "cluster", "Treg"), expected)
    with pytest.raises(ValueError, match="raw counts"):
        ts.tl.sort_gates(anndata.AnnData(np.log1p(prot.X), prot.obs, prot.var), "cluster", "Treg")


def test_controls_and_partly_measured_antibodies_are_not_used():
    prot = measurement()
    prot.X[0, 3] = np.nan
    prot.var_names = prot.var_names.str.replace("CD8", "IgG1 isotype")
    assert "IgG1 isotype" not in ts.tl.sort_gates(prot, "cluster", "CD8 T")["protein"].tolist()
    assert "CD14" not in ts.tl.sort_gates(prot, "cluster", "Monocyte")["protein"].tolist()


def test_cells_without_a_label_or_a_stain_are_counted():
    prot = measurement()
    prot.obs["number"] = np.where(prot.obs["cluster"] == "Twin", np.nan, prot.obs["cluster"] == "B")
    prot.X[:5] = 0
    with pytest.warns(UserWarning, match="255 of 2,000 cells have no label"):
        assert ts.tl.sort_gates(prot, "number", 1)["purity"].iloc[-1] > 0.9


def test_two_antibodies_of_one_name_are_refused():
    prot = measurement()
    with warnings.catch_warnings(action="ignore"):
        prot.var_names = prot.var_names.str.replace("CD8", "CD4")
    with pytest.raises(ValueError, match="Several proteins are named 'CD4'"):
        quietly(prot, "cluster", "Treg")


def test_a_scaled_prediction_gets_a_warning():
    predicted = prediction()
    predicted.X -= predicted.X.mean(axis=0)
    with pytest.warns(UserWarning, match="scaled or logged"):
        ts.tl.sort_gates(predicted, "cluster", "Treg")


def test_a_group_of_novel_cells_gets_a_warning():
    predicted = prediction()
    predicted.obs["tmtl_novel"] = predicted.obs["cluster"] == "Treg"
    ts.tl.sort_gates(predicted, "cluster", "CD8 T")
    with pytest.warns(UserWarning, match="100% of the cells of 'Treg' are unlike"):
        ts.tl.sort_gates(predicted, "cluster", "Treg")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"group": "treg"}, KeyError, "No cell has the label 'treg'.*Did you mean 'Treg'"),
        ({"group": "unused"}, KeyError, "No cell has the label 'unused'"),
        ({"group": "tiny"}, ValueError, "has 3 cells.*at least 20"),
        ({"group": []}, ValueError, "`group` must be a label"),
        ({"groupby": "tmtl_domain", "group": "any"}, ValueError, "0 labelled cells are outside"),
        ({"groupby": "clusters"}, KeyError, "Did you mean 'cluster'"),
        ({"proteins": ["CD3", "CD255"]}, KeyError, "no predicted protein 'CD255'.*'CD25'"),
        ({"proteins": []}, ValueError, "`proteins` is empty"),
        ({"n_markers": 0}, ValueError, "n_markers must be"),
        ({"purity_weight": 95}, ValueError, "purity_weight must be"),
        ({"layer": "positive"}, ValueError, "this is a prediction"),
        ({"data": np.zeros((3, 3))}, TypeError, "not ndarray"),
    ],
)
def test_bad_input_is_named(options, error, message):
    predicted = prediction()
    predicted.obs["cluster"] = predicted.obs["cluster"].cat.add_categories(["tiny", "unused"])
    predicted.obs.loc[predicted.obs_names[:3], "cluster"] = "tiny"
    with pytest.raises(error, match=message):
        ts.tl.sort_gates(**{"data": predicted, "groupby": "cluster", "group": "Treg"} | options)
