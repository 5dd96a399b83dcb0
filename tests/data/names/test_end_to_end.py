"""Names from end to end: in a reference, a query and a pilot."""

import anndata
import numpy as np
import pytest
from mudata import MuData
from support.imputation import N_GENES, assert_same
from support.study import copy, subset

import tmtl.sc as ts
from tmtl.data.names._hgnc import hgnc

pytestmark = pytest.mark.filterwarnings("error::UserWarning:.*test_names")

ANTIGENS = ["CD3", "CD4", "CD8", "CD14", "CD31", "CD41", "CD141", "CD279"]


def train(reference, **options):
    return ts.tl.train(reference, progress=False, **options)


@pytest.fixture(scope="module")
def genes():
    """The symbol, ID and former symbol of some genes that were renamed."""
    table = hgnc()
    rows = zip(table.symbols, table.ids, table.former, strict=True)
    renamed = [row for row in rows if row[1] and table.by_former.get(row[2]) and row[2] not in table.approved]
    return np.array(renamed[:N_GENES]).T


@pytest.fixture(scope="module")
def human(batches, genes):
    named = {name: copy(mdata) for name, mdata in batches.items()}
    for mdata in named.values():
        mdata["rna"].var = mdata["rna"].var[[]].set_axis(genes[0])
        mdata["prot"].var_names = ANTIGENS
    return named


@pytest.fixture(scope="module")
def base(human):
    return train(human["B1"])


def split_in_two(rna, first, second):
    """Each gene's counts, shared out between two rows."""
    counts = rna.X.toarray().astype(int)
    part = np.random.default_rng(0).binomial(counts, 0.5)
    halves = anndata.AnnData(np.hstack([part, counts - part]).astype(np.float32), obs=rna.obs.copy())
    halves.var_names = [*first, *second]
    return halves


def test_a_query_gives_one_result_however_its_genes_are_named_and_split(human, base, genes):
    rna, (symbols, ids, former) = human["B2"]["rna"], genes
    expected = ts.tl.predict(rna, base)
    for names in ((ids, ids), (former, symbols), (symbols, [f"{name}-1" for name in symbols])):
        assert_same(ts.tl.predict(split_in_two(rna, *names), base), expected)


def test_a_reference_with_two_rows_for_each_gene_gives_the_same_model(human, base, genes):
    names = ([f"GRCh38_{name}" for name in spelling] for spelling in (genes[0], genes[2]))
    reference = MuData({"rna": split_in_two(human["B1"]["rna"], *names), "prot": human["B1"]["prot"].copy()})
    reference.obs["cell_type"] = human["B1"].obs["cell_type"]
    model = train(reference, genes=genes[1])
    assert list(model.genes) == list(base.genes)
    assert_same(*(ts.tl.predict(human["B2"]["rna"], trained) for trained in (model, base)))


@pytest.fixture
def pilot(human):
    """150 cells with the first five antibodies."""
    cells = subset(human["B2"], slice(0, 150))
    cells.mod["prot"] = cells["prot"][:, :5].copy()
    return cells


def test_a_pilots_antibodies_are_matched_by_antigen_and_the_rest_named(human, base, pilot, caplog):
    pilot["prot"].var_names = ["CD3-1", "CD4.1", "Hu.CD8a_SK1", "CD14.1", "my marker"]
    model = train(pilot, base=base)
    assert list(model.proteins) == [*ANTIGENS, "my marker"]
    assert "taking CD3-1 as CD3, CD4.1 as CD4, Hu.CD8a_SK1 as CD8, CD14.1 as CD14" in caplog.text
    assert "new proteins: 'my marker'" in caplog.text


def test_values_that_contradict_a_name_are_warned_of_and_the_user_can_correct_it(human, base, pilot):
    expected = train(pilot, base=base)
    predicted = ts.tl.predict(pilot["rna"], base).to_df()
    true = predicted.iloc[:, :5].corrwith(pilot["prot"].to_df()).idxmax()
    wrong = predicted.iloc[:, 5:].corrwith(predicted[true]).idxmin()
    pilot["prot"].var_names = [wrong if name == true else name for name in pilot["prot"].var_names]
    with pytest.warns(UserWarning, match=f"'{wrong}' follows its '{true}'.*antibodies="):
        train(pilot, base=base)
    corrected = train(pilot, base=base, antibodies={wrong: true})
    assert_same(*(ts.tl.predict(human["B2"]["rna"], model) for model in (corrected, expected)))
    with pytest.raises(KeyError, match="not in the panel"):
        train(pilot, base=base, antibodies={"CD999": "CD4"})
