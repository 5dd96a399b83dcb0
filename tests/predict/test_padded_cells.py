"""Cells that lack genes after a join, in a query without `batch_key`."""

import anndata
import numpy as np
import pytest
from support.stained_blood import blood, blood_model

import tmtl.sc as ts

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def rna():
    return blood(600, seed=3)["rna"]


def joined(rna):
    return anndata.concat({"full": rna[:450], "narrow": rna[450:, 12:]}, join="outer", label="file")


def test_the_column_that_tells_the_padded_cells_is_named(rna):
    shuffled = joined(rna)[np.random.default_rng(0).permutation(600)]
    with pytest.warns(UserWarning, match=r"25% .*'narrow' in 'file'.* 12 genes .*join=\"inner\".*batch_key='file'"):
        ts.tl.predict(shuffled, blood_model())


def test_without_a_column_the_rows_tell(rna):
    query = joined(rna)
    del query.obs["file"]
    with pytest.warns(UserWarning, match="runs of rows.* 12 genes"):
        ts.tl.predict(query, blood_model())


def test_a_saved_prediction_tells_a_comparison_of_conditions(rna, tmp_path):
    query = joined(rna)
    query.obs["donor"] = np.arange(600) // 50
    with pytest.warns(UserWarning, match="taken for real"):
        ts.tl.predict(query, blood_model()).write_h5ad(tmp_path / "predicted.h5ad")
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        ts.tl.differential(tmp_path / "predicted.h5ad", "file", reference="full", sample_key="donor")
    assert any("12 genes filled with zeros" in str(warning.message) for warning in caught)


def test_with_the_batch_key_their_zeros_are_not_taken_for_real(rna):
    with pytest.warns(UserWarning, match="padded|aligned in") as caught:
        ts.tl.predict(joined(rna), blood_model(), batch_key="file")
    assert not any("taken for real" in str(warning.message) for warning in caught)


def test_cells_sorted_by_type_and_a_few_genes_of_one_sex_are_no_padding(rna):
    query = rna[rna.obs["cell_type"].argsort().to_numpy()].copy()
    counts = query.X.toarray()
    counts[:300, :4] = 0
    query.X = counts
    query.obs["chains"] = [[number] for number in range(600)]
    assert ts.tl.predict(query, blood_model()).n_obs == 600
