"""Predictions that each release saved, of `blood(360, seed=1)` in six donors. The files are never written again."""

from pathlib import Path

import anndata
import numpy as np
import pytest
from matplotlib import pyplot as plt
from support.stained_blood import blood, blood_model

import tmtl.sc as ts
from tmtl.report import render_prediction

FOLDER = Path(__file__).parents[1] / "fixtures" / "predictions"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("version", ["unversioned", "format_1"])
def test_every_tool_takes_a_saved_prediction(version):
    predicted = anndata.read_h5ad(FOLDER / f"{version}.h5ad")
    scores = ts.tl.evaluate(predicted, blood(360, seed=1), sample_key="donor")
    assert (scores.loc[["CD3", "CD19"], "verdict"] == "well predicted").all()
    assert "well predicted" in render_prediction(predicted, "blood", [], scores)

    table = ts.tl.differential(predicted, "condition", reference="control", sample_key="donor", min_cells=5)
    assert table["testable"].any()
    assert not (table["qvalue"] < 0.05).any()  # the donors were dealt into the conditions

    steps = ts.tl.sort_gates(predicted, "cell_type", "B")
    assert tuple(steps.iloc[0][["protein", "sign"]]) == ("CD19", "+")
    assert ts.pl.gate(predicted, "CD4", "CD8").has_data()
    plt.close("all")


def test_a_new_prediction_has_the_slots_of_its_format():
    saved = anndata.read_h5ad(FOLDER / "format_1.h5ad")
    new = ts.tl.predict(blood(60, seed=1)["rna"], blood_model(), interval=0.9)
    assert new.uns["tmtl"]["format_version"] == saved.uns["tmtl"]["format_version"] == 1
    assert set(new.uns["tmtl"]) == set(saved.uns["tmtl"])
    assert list(new.var.columns) == list(saved.var.columns)
    assert list(new.obs.filter(like="tmtl_")) == list(saved.obs.filter(like="tmtl_"))
    assert set(filter(None, new.layers)) == set(filter(None, saved.layers))


def test_a_later_format_is_refused_by_name():
    predicted = anndata.read_h5ad(FOLDER / "format_1.h5ad")
    predicted.uns["tmtl"]["format_version"] = np.int64(2)
    with pytest.raises(ValueError, match=r"format version 2.*Upgrade tmtl"):
        ts.tl.sort_gates(predicted, "cell_type", "B")
