"""The layers "positive" and "signal"."""

from dataclasses import replace

import anndata
import numpy as np
import pytest
from support.stained_blood import CARRIERS, GRADED, blood, blood_model, train, with_proteins

import tmtl.sc as ts
from tmtl.cli import main


@pytest.fixture(scope="module")
def predicted():
    return ts.tl.predict(blood(seed=1)["rna"], blood_model())


def called(predicted):
    return predicted.to_df("positive") > 0.5


def test_lineage_antigens_are_called_in_the_cells_that_carry_them(predicted):
    for name, carriers in CARRIERS.items():
        truth = predicted.obs["cell_type"].isin(carriers)
        assert abs(predicted.to_df("positive")[name] - truth).mean() < 0.04
    assert list(predicted.var_names[predicted.var["callable"]]) == list(CARRIERS)


def test_an_absent_antigen_is_negative_and_one_on_all_cells_is_positive(predicted):
    assert predicted.to_df("positive")["CD326"].max() < 0.05
    assert called(predicted)["CD45"].all()
    assert list(predicted.var.loc[["CD326", "CD45"], "stain"]) == ["background", "one mode"]
    assert predicted.var.loc[["CD326", "CD45"], "threshold"].isna().all()
    assert predicted.to_df("signal")["CD45"].min() > 1


def test_a_stain_with_one_mode_gets_no_confident_call(predicted):
    assert set(predicted.var.loc[GRADED, "stain"]) == {"one mode"}
    assert abs(predicted[:, [*GRADED, "CD45"]].layers["positive"] - 0.5).max() < 0.251


def test_the_threshold_the_probability_and_the_signal_agree(predicted):
    gated = predicted[:, predicted.var["threshold"].notna()]
    agreement = ((gated.to_df() >= gated.var["threshold"]) == called(gated)).mean()
    assert agreement[list(CARRIERS)].min() > 0.99
    assert agreement.min() > 0.8
    np.testing.assert_array_equal(predicted.layers["signal"] > 0, called(predicted))
    is_b, values = called(predicted)["CD19"], predicted.to_df()["CD19"]
    np.testing.assert_allclose(predicted.to_df("signal")["CD19"][is_b], values[is_b] - values[~is_b].mean(), atol=0.05)


def test_sorted_cells_are_called_by_the_reference_and_not_by_their_own_spread():
    shares = called(ts.tl.predict(blood(300, seed=2, types=["CD4 T", "CD8 T"])["rna"], blood_model())).mean()
    assert shares["CD3"] > 0.97
    assert shares[["CD19", "CD14"]].max() < 0.02


@pytest.mark.filterwarnings("ignore:.*may be unmeasured")
def test_a_mode_of_aggregates_or_of_unstained_cells_is_no_population():
    reference = blood(700)
    counts = reference["prot"].to_df()
    counts.iloc[:40, counts.columns.get_loc("CD326")] *= 300
    counts.iloc[40:100, counts.columns.get_loc("CD38")] = 0
    predicted = ts.tl.predict(reference["rna"], train(with_proteins(reference, anndata.AnnData(counts))))
    assert not predicted.var.loc[["CD326", "CD38"], "callable"].any()
    assert not called(predicted)["CD326"].any()


def test_a_pilot_of_sorted_cells_keeps_the_gates_of_its_base(predicted):
    model = train(blood(200, seed=3, types=["CD4 T"]), base=blood_model())
    again = ts.tl.predict(blood(seed=1)["rna"], model)
    assert (called(again) == called(predicted))[list(CARRIERS)].mean().min() > 0.95


@pytest.mark.parametrize("panel", [["CD3", "CD4", "CD45", *GRADED], ["CD3", "CD8", "CD19", "CD14", "CD326"]])
def test_the_gates_of_a_base_follow_its_proteins_to_the_scale_of_a_pilots_panel(predicted, panel):
    pilot = blood(200, seed=3, types=["CD4 T"])
    model = train(with_proteins(pilot, pilot["prot"][:, panel]), base=blood_model())
    again = ts.tl.predict(blood(seed=1)["rna"], model)
    assert abs(again.to_df() - predicted.to_df())[panel].mean().max() > 0.5
    assert (called(again) == called(predicted))[list(CARRIERS)].mean().min() > 0.95


def test_a_pilot_with_one_mode_keeps_an_antigen_of_all_cells():
    base = blood_model()
    calls = base.calls.with_known(base.proteins == GRADED[0], base.proteins == "")
    model = train(blood(600, seed=3), base=replace(base, calls=calls))
    assert called(ts.tl.predict(blood(seed=1)["rna"], model))[GRADED[0]].all()


def test_the_layers_are_written_and_read_back_as_they_were(predicted, tmp_path):
    blood(seed=1)["rna"].write_h5ad(query := tmp_path / "query.h5ad")
    blood_model().save(model := tmp_path / "model.tmtl")
    out = tmp_path / "out.h5ad"
    assert main(["predict", str(query), "--model", str(model), "--out", str(out)]) == 0
    stored = anndata.read_h5ad(out)
    assert stored.var.to_csv() == predicted.var.to_csv()
    np.testing.assert_array_equal(stored.obsm["tmtl_probabilities"], predicted.obsm["tmtl_probabilities"])
    for name in ("positive", "signal"):
        np.testing.assert_array_equal(stored.layers[name], predicted.layers[name])


def test_an_older_model_gives_no_layers_and_says_to_train_again(predicted, caplog):
    older = ts.tl.predict(blood(seed=1)["rna"], replace(blood_model(), calls=None))
    assert not {"positive", "signal"} & set(older.layers)
    assert "Train it again" in caplog.text
    np.testing.assert_array_equal(older.X, predicted.X)


def test_only_the_types_that_occur_are_categories_and_all_have_probabilities():
    predicted = ts.tl.predict(blood(100, seed=2, types=["B"])["rna"], blood_model(), domain_key="cell_type")
    assert list(predicted.obs["tmtl_domain"].cat.categories) == ["B"]
    domains = predicted.uns["tmtl"]["domains"]
    assert len(domains) == 4
    np.testing.assert_array_equal(predicted.obsm["tmtl_probabilities"], np.tile(domains == "B", (100, 1)))


def test_dim_and_bright_cells_far_above_the_background_are_not_negative_and_positive():
    reference = blood(500)
    counts = reference["prot"].to_df()
    counts["CD18"] = np.random.default_rng(0).poisson(np.where(reference["rna"].obs["cell_type"] == "B", 3000, 400))
    predicted = ts.tl.predict(reference["rna"], train(with_proteins(reference, anndata.AnnData(counts.astype("f4")))))
    assert not predicted.var.loc["CD18", "callable"]


def test_isotype_controls_set_the_level_of_the_background():
    def verdict(control_fold):
        reference = blood(500)
        reference["prot"].X[:, -2:] *= [10, control_fold]  # CD326, and the control
        return ts.tl.predict(reference["rna"][:60], train(reference)).var.loc["CD326", "stain"]

    assert (verdict(1), verdict(10)) == ("one mode", "background")


def test_what_is_known_of_an_antigen_overrules_its_stain(predicted):
    model, names = blood_model(), [GRADED[0], "CD45"]
    calls = model.calls.with_known(model.proteins == names[0], model.proteins == names[1])
    known = ts.tl.predict(blood(seed=1)["rna"], replace(model, calls=calls))
    assert not called(predicted)[names[0]].all()
    np.testing.assert_allclose(known[:, names].layers["positive"], [[0.75, 0.25]] * known.n_obs, atol=0.021)
    np.testing.assert_allclose(known[:, names].layers["signal"], known[:, names].X * [1, 0], atol=0.011)
    assert known.var.loc[names, "threshold"].isna().all()
    assert list(known.var_names[known.var["stain"] == "set from a list"]) == names
    assert known.to_df("positive").drop(columns=names).equals(predicted.to_df("positive").drop(columns=names))
