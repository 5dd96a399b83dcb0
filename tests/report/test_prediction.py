"""The page of a prediction."""

from pathlib import Path

import anndata
import numpy as np
import pytest
from support.commands import Page
from support.stained_blood import blood, blood_model

import tmtl.sc as ts
from tmtl.report import render_prediction
from tmtl.report._everyday_names import _EVERYDAY, with_everyday_names


@pytest.fixture
def predicted():
    return ts.tl.predict(blood(200, seed=1), blood_model())


@pytest.fixture
def page_of(tmp_path):
    def page(predicted, scores=None):
        (tmp_path / "report.html").write_text(render_prediction(predicted, "query", (), scores), encoding="utf-8")
        return Page(tmp_path)

    return page


def test_a_name_gains_what_it_leaves_unsaid():
    labels = with_everyday_names(["CD279", "TIM-3", "CD197_TotalSeqB", "CD279 (PD1)", "CD4", "my stain"])
    assert list(labels.values())[:3] == ["CD279 (PD-1)", "TIM-3 (CD366)", "CD197_TotalSeqB (CCR7)"]
    assert list(labels.values())[3:] == list(labels)[3:]


def test_the_everyday_names_belong_to_their_numbers():
    """Wherever the tables of antigens know the name."""
    table = ts.get.antibodies(list(_EVERYDAY.values())).assign(number=list(_EVERYDAY))
    known = table[table["antigen"].str.fullmatch(r"CD\d+[a-zLR]?\d?") & (table["antigen"] != table.index)]
    assert len(known) > 90
    assert known["antigen"].tolist() == known["number"].tolist()


def test_the_scores_name_the_rival_and_the_failed_samples(predicted, page_of):
    scores = ts.tl.evaluate(predicted, blood(200, seed=1)).assign(own_mrna=0.0)
    scores.loc["CD38", ["own_mrna", "failed_samples"]] = [0.99, "D1, <b>D2"]
    text = page_of(predicted, scores).text
    assert "tells as much CD38 Stains that failed in some samples (1)" in text
    assert "CD38 D1, <b>D2" in text
    assert text.count("CD326") == text.count("CD326 (EpCAM)") >= 3


def test_novel_cells_are_unknown_also_in_a_prediction_saved_without_that_column(predicted, page_of):
    predicted.obs = predicted.obs.drop(columns="tmtl_cell_type", errors="ignore")
    predicted.obs["tmtl_novel"] = predicted.obs["tmtl_domain"] == "B"
    n_novel = predicted.obs["tmtl_novel"].sum()
    text = page_of(predicted).text.partition("Mean confidence")[2]
    assert f"of the types {n_novel} {n_novel / 200:.1%}" in text
    assert " B " not in text.partition("Methods")[0]


def test_the_cells_are_drawn_on_the_best_embedding(predicted, page_of):
    def n_images(page):
        return sum(tag == "img" for tag, _ in page.tags)

    assert n_images(page_of(predicted)) == 1
    places = np.random.default_rng(0).normal(size=(200, 5))
    predicted.obsm.update(X_pca=places, X_umap=places[:, :2].copy(), umap_1d=places[:, :1])
    predicted.obsm["X_umap"][0] = np.nan
    page = page_of(predicted)
    assert n_images(page) == 3
    assert "X_umap" in page.text


def test_a_prediction_that_an_earlier_release_saved_has_its_page(page_of):
    predicted = anndata.read_h5ad(Path(__file__).parents[1] / "fixtures" / "predictions" / "unversioned.h5ad")
    scores = ts.tl.evaluate(predicted, blood(360, seed=1), sample_key="donor")
    assert scores.loc["CD3", "verdict"] == "well predicted"
    assert "10 proteins in 360 cells" in page_of(predicted, scores).text
