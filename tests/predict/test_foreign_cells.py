"""What the ready model takes for foreign, in simulated cells of its own types."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import tmtl.sc as ts

MARKERS = ["FCGR3B", "CXCR2", "ALPL", "PROK2", "KCNJ15"]


@pytest.fixture(scope="module")
def ready():
    return ts.load_model("human_immune")


def blood(model, marker_counts):
    """300 cells around the model's prototypes, of which the first 60 have these counts of the neutrophils' markers."""
    rng, rates = np.random.default_rng(0), model.imputer.prototypes.rates
    counts = pd.DataFrame(rng.poisson(1500 * rates[rng.choice(len(rates), 300)]), columns=model.genes)
    counts[MARKERS] = np.outer(np.arange(300) < 60, marker_counts)
    return anndata.AnnData(sparse.csr_matrix(counts.to_numpy("f4")), var=pd.DataFrame(index=counts.columns))


def test_neutrophils_are_marked_and_named(ready):
    with pytest.warns(UserWarning, match=r"holds neutrophils \(about 20%"):
        novel = ts.tl.predict(blood(ready, [10, 3, 2, 0, 1]), ready).obs["tmtl_novel"]
    assert novel[:60].all()
    assert novel[60:].mean() < 0.2


@pytest.mark.parametrize("marker_counts", [[1, 1, 0, 0, 0], [20, 0, 0, 0, 0]], ids=["ambient RNA", "one gene"])
def test_stray_counts_of_their_markers_make_no_neutrophil(ready, marker_counts):
    with warnings.catch_warnings(record=True, action="always") as caught:
        novel = ts.tl.predict(blood(ready, marker_counts), ready).obs["tmtl_novel"]
    assert not [w for w in caught if "neutrophil" in str(w.message)]
    assert novel[:60].mean() < 0.2


def test_sorted_monocytes_are_not_taken_for_mixtures(ready, real_data_dir):
    """Their platform spreads them over several myeloid types, but none of those excludes the others."""
    rna = ts.read(real_data_dir / "stuart2019_bmcite.h5mu")["rna"]
    with warnings.catch_warnings(record=True, action="always") as caught:
        ts.tl.predict(rna[rna.obs["cell_type"] == "CD14 Mono"][:500].copy(), ready)
    assert not [w for w in caught if "mixtures" in str(w.message)]
