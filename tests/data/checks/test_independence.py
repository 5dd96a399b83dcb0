"""References that would give false scores: cells that occur twice, and sorted populations as batches."""

import numpy as np
import pandas as pd
import pytest
from support.forms import as_mudata, assert_clean_result, strict, tables
from support.toy import GENES, PROTEINS, simulate

from tmtl.data.checks import are_sorted_populations
from tmtl.sc._model import read_reference

pytestmark = strict


def twice(table, copy=None):
    return pd.concat([table, (table if copy is None else copy)[100:300].rename(lambda cell: f"{cell}_again")])


def test_copies_of_cells_are_left_out():
    mdata = as_mudata(*map(twice, tables()))
    with pytest.warns(UserWarning, match="200 cells are duplicates.*_again"):
        reference, source = read_reference(mdata)
    np.testing.assert_array_equal(reference.counts[:].toarray(), tables()[0])
    assert source["cells_left_out"] == {"being a duplicate": 200}
    with pytest.warns(UserWarning, match="200 cells are duplicates|200 for 'being a duplicate'"):
        assert_clean_result(mdata)


def test_the_same_rna_with_other_proteins_is_kept_and_named():
    rna, prot, obs = tables()
    with pytest.warns(UserWarning, match="RNA values identical"):
        assert len(read_reference(as_mudata(twice(rna), twice(prot, prot + 1), twice(obs)))[0].protein_counts) == 800


def test_nearly_empty_cells_may_agree_by_chance():
    rna, prot, _ = tables()
    rna[:50], prot[:50] = np.eye(rna.shape[1])[0], np.eye(prot.shape[1])[0]
    assert len(read_reference(as_mudata(rna, prot))[0].protein_counts) == 600


TYPES = np.arange(1200) % 12
RANDOM = np.random.default_rng(0).integers(1200, size=1200)


@pytest.mark.parametrize(
    "batches",
    [TYPES, TYPES // 6, TYPES // 3 * 3 + RANDOM % 3, np.where(RANDOM < 120, RANDOM % 12, TYPES)],
    ids=["each type", "two lineages", "by donor too", "90% pure"],
)
def test_sorted_batches_are_found(batches):
    with pytest.warns(UserWarning, match="confounded"):
        assert are_sorted_populations(pd.Series(TYPES), pd.Series(batches))


@pytest.mark.parametrize(
    ("types", "batches"),
    [
        (TYPES, RANDOM % 3),
        (TYPES, RANDOM),
        (TYPES, np.where(TYPES == 0, 9, RANDOM % 3)),
        (0 * TYPES, TYPES),
        (TYPES, 0 * TYPES),
    ],
    ids=["mixed", "tiny", "one of four sorted", "one type", "one batch"],
)
def test_other_batches_are_not(types, batches):
    assert not are_sorted_populations(pd.Series(types), pd.Series(batches))


def test_a_reference_of_sorted_batches_is_one_batch():
    toy, cells = simulate([100] * 4), [f"cell{number}" for number in range(400)]
    obs = pd.DataFrame({"cell_type": toy.types, "sort": toy.types, "run": np.arange(400) % 2}, cells)
    mdata = as_mudata(
        pd.DataFrame(toy.counts.toarray(), cells, GENES), pd.DataFrame(toy.proteins, cells, PROTEINS), obs
    )
    with pytest.warns(UserWarning, match="'sort' are confounded with the cell types"):
        assert read_reference(mdata, domain_key="cell_type", batch_key="sort")[0].batches is None
    with pytest.warns(UserWarning, match="If they are sorted populations"):
        read_reference(mdata, batch_key="sort")
    for domain_key in ("cell_type", None):
        assert set(read_reference(mdata, domain_key=domain_key, batch_key="run")[0].batches) == {"0", "1"}
