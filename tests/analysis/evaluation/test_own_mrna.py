"""The score of each protein's own gene."""

import anndata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from mudata import MuData
from scipy import sparse
from support.stained_blood import blood

import tmtl.sc as ts
from tmtl.analysis.evaluation import no_better_than_mrna, smoothed_mrna
from tmtl.data import no_pulling


@pytest.fixture(scope="module")
def cite():
    """CD3E is detected in a third of the T cells, and CD4's gene in any cell alike. CD8A was not measured."""
    mdata, rng = blood(600), np.random.default_rng(0)
    is_t = mdata["rna"].obs["cell_type"].str.endswith("T").to_numpy()
    own = pd.DataFrame({"CD3E": rng.poisson(0.4 * is_t), "CD4": rng.poisson(0.4, 600)}, mdata["rna"].obs_names)
    return mdata["rna"].to_df().join(own).astype(np.float32), mdata["prot"]


def own_mrna(genes, prot):
    with no_pulling():
        return ts.tl.evaluate(AnnData(np.log1p(prot.to_df())), MuData({"rna": AnnData(genes), "prot": prot}))[
            "own_mrna"
        ]


def test_neighbours_make_up_for_a_genes_dropouts(cite):
    genes, prot = cite
    scores = own_mrna(genes, prot)
    assert genes["CD3E"].corr(np.log1p(prot.to_df()["CD3"])) < 0.5
    assert scores["CD3"] > 0.85
    assert abs(scores["CD4"]) < 0.3
    assert scores.drop(["CD3", "CD4"]).isna().all()


def test_a_cell_gets_the_mean_of_its_cluster_of_thirty():
    rng, clusters = np.random.default_rng(0), np.repeat(np.arange(3), 30)
    counts = np.c_[rng.poisson(1, 90), rng.poisson(50 * np.repeat(np.eye(3), 10, axis=1)[clusters])]
    logs = pd.Series(np.log1p(counts[:, 0] * np.median(counts.sum(axis=1)) / counts.sum(axis=1)))
    found = smoothed_mrna(sparse.csr_matrix(counts, dtype=np.float32), np.array([0]))
    np.testing.assert_allclose(found[:, 0], logs.groupby(clusters).transform("mean"), rtol=1e-5)


@pytest.mark.parametrize("form", ["other order", "logged", "mouse", "one AnnData"])
def test_the_rna_may_come_in_any_form(cite, form):
    genes, prot = cite
    if form == "one AnnData":
        both = anndata.concat({"GEX": AnnData(genes), "ADT": prot}, axis=1, label="feature_types")
        found = ts.tl.evaluate(AnnData(np.log1p(prot.to_df())), both)["own_mrna"]
    else:
        logged = np.log1p(genes.div(genes.sum(axis=1), axis=0) * 1e4)
        forms = {"other order": genes.iloc[::-1], "logged": logged, "mouse": genes.rename(columns=str.capitalize)}
        found = own_mrna(forms[form], prot)
    assert found["CD3"] == pytest.approx(own_mrna(genes, prot)["CD3"], abs=0.04)


def test_without_usable_rna_there_is_no_rival(cite, caplog):
    genes, prot = cite
    assert ts.tl.evaluate(AnnData(np.log1p(prot.to_df())), prot)["own_mrna"].isna().all()
    assert own_mrna((genes - genes.mean()) / genes.std(), prot).isna().all()
    assert "There is no own_mrna" in caplog.text


def test_a_stain_that_shows_nothing_is_not_lost_to_its_mrna():
    table = pd.DataFrame({"pearson": [0.5, 0.5, 0.5, 0.0], "own_mrna": [0.6, 0.4, np.nan, 0.1]}, list("abcd"))
    verdicts = ["partly predicted"] * 3 + ["stain shows nothing"]
    assert list(no_better_than_mrna(table.assign(verdict=verdicts))) == ["a"]
