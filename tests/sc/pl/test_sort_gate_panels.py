import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support.plots import texts
from support.sorting import kept_by, measurement, prediction

import tmtl.sc as ts

STEPS = pd.DataFrame(
    {"protein": ["CD3", "CD8", "CD25", "CD14"], "sign": list("+-+-"), "threshold": 4.0, "purity": 0.5, "recovery": 0.9}
)


def test_each_panel_shows_its_parent_and_its_gate():
    prot = measurement()
    logs = np.log1p(prot.to_df())
    first, second = ts.pl.sort_gates(prot, STEPS, groupby="cluster", group="Treg")
    assert sum(len(dots.get_offsets()) for dots in first.collections) == prot.n_obs
    in_parent = kept_by(STEPS[:2], logs)
    shown = logs.loc[in_parent & (prot.obs["cluster"] == "Treg"), ["CD25", "CD14"]]
    np.testing.assert_allclose(second.collections[1].get_offsets(), shown, rtol=1e-6)
    box = second.patches[0].get_bbox()
    assert (box.x0, box.x1, box.y0, box.y1) == pytest.approx((4, second.get_xlim()[1], second.get_ylim()[0], 4))
    assert texts(second.texts) == [f"{kept_by(STEPS, logs).sum() / in_parent.sum():.1%}"]
    assert second.get_title().replace("\N{MINUS SIGN}", "-") == "CD25+ CD14- of CD3+ CD8-\npurity 50%, recovery 90%"


def test_a_prediction_is_drawn_with_its_noise():
    predicted = prediction(0.5)
    (ax,) = ts.pl.sort_gates(predicted, ts.tl.sort_gates(predicted, "cluster", "CD4 T", proteins=["CD4", "CD25"]))
    assert np.std(ax.collections[1].get_offsets(), axis=0).tolist() == pytest.approx([0.5, 0.5], abs=0.05)


def test_a_lone_marker_gets_a_histogram_and_names_stay_text():
    prot = measurement()
    prot.obs["cluster"] = prot.obs["cluster"].cat.rename_categories({"Treg": r"_$\bad{$"})
    figure, axes = plt.subplots(1, 2)
    assert list(ts.pl.sort_gates(prot, STEPS[:3], groupby="cluster", group=r"_$\bad{$", ax=axes)) == list(axes)
    heights, edges, _ = axes[1].patches[1].get_data()
    assert edges[heights.argmax()] == pytest.approx(5, abs=0.5)
    assert texts(axes[1].get_legend().get_texts()) == ["Other cells", r"_$\bad{$"]
    figure.canvas.draw()


def test_what_cannot_be_drawn_is_refused():
    prot = measurement()
    with pytest.raises(ValueError, match="Thresholds do not carry over"):
        ts.pl.sort_gates(prot, ts.tl.sort_gates(prediction(), "cluster", "Treg"))
    with pytest.raises(ValueError, match="no gate to plot"):
        ts.pl.sort_gates(prot, STEPS[:0])
    with pytest.raises(ValueError, match="must hold 2"):
        ts.pl.sort_gates(prot, STEPS, ax=plt.subplots()[1])
    with pytest.raises(ValueError, match="needs the sign"):
        ts.pl.sort_gates(prot, STEPS.assign(sign="high"))
