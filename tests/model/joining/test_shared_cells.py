"""Cells that stand in two studies."""

import numpy as np
import pytest
from scipy import sparse

from tmtl.arrays import read_rows
from tmtl.model import Reference, train_on_studies
from tmtl.model.joining._shared_cells import without_shared_cells

pytestmark = pytest.mark.filterwarnings("error")

RNA = np.random.default_rng(0).poisson(1, (300, 60)).astype(np.float32)
ANTIBODIES = np.random.default_rng(1).poisson(2, (300, 4)).astype(np.float32)


def study(rows, genes=slice(None), antibodies=slice(None)):
    return Reference(
        counts=sparse.csr_matrix(RNA[rows][:, genes]),
        genes=[f"G{number}" for number in np.arange(60)[genes]],
        gene_ids=None,
        protein_counts=ANTIBODIES[rows][:, antibodies],
        proteins=[f"CD{number}" for number in np.arange(4)[antibodies]],
        samples=[f"cell {row}" for row in rows],
    )


def test_an_atlas_gives_up_the_cells_of_its_source_despite_other_genes_and_antibodies():
    source = study(np.arange(99, -1, -1), np.arange(59, 9, -1), np.array([3, 1]))
    with pytest.warns(UserWarning, match="share 50 cells. These are left out of 'atlas'"):
        kept = without_shared_cells({"atlas": study(np.arange(50, 300)), "source": source})
    assert kept["source"] is source
    np.testing.assert_array_equal(read_rows(kept["atlas"].counts, np.arange(0, 200, 3)).toarray(), RNA[100::3])
    np.testing.assert_array_equal(kept["atlas"].protein_counts, ANTIBODIES[100:])
    assert kept["atlas"].samples[0] == "cell 100"


def test_cells_that_agree_in_their_antibodies_alone_stay():
    studies = {"a": study(np.arange(150), antibodies=slice(1)), "b": study(np.arange(150, 300))}
    assert without_shared_cells(studies) == studies


def test_one_study_twice_is_refused():
    with pytest.raises(ValueError, match="'a' and 'b' hold the same cells"):
        train_on_studies({"a": study(np.arange(300)), "b": study(np.arange(300))})
