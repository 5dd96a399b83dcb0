"""A layer of counts that a join filled with zeros for the samples that lacked it."""

import anndata
import numpy as np
import pytest
from support.forms import combined

import tmtl.sc as ts
from tmtl.data import as_dense, find_counts


def joined(adata, n_without, transform=lambda counts: counts):
    adata.var_names_make_unique()
    first, second = adata[n_without:].copy(), adata[:n_without].copy()
    first.layers["counts"] = first.X.copy()
    first.X = transform(first.X)
    both = anndata.concat([first[:30], second, first[30:]], join="outer", merge="same")
    return both[adata.obs_names].copy() if n_without > 5 else both


def test_the_counts_are_found_in_x(caplog):
    both = joined(combined(), 200)
    np.testing.assert_array_equal(as_dense(find_counts(both).matrix), as_dense(combined().X))
    assert "layers['counts'] is all zero for some cells" in caplog.text
    assert find_counts(both, "counts").layer == "counts"

    mdata = ts.from_anndata(both)
    clean = ts.from_anndata(combined())
    for prepared in (mdata, clean):
        ts.pp.prepare(prepared)
    np.testing.assert_array_equal(*(as_dense(find_counts(each["rna"]).matrix) for each in (mdata, clean)))


def test_a_cell_that_is_empty_everywhere_leaves_the_layer_in_use():
    adata = combined(convert=np.array)
    adata.X[0] = 0
    adata.layers["counts"] = 2 * adata.X
    assert find_counts(adata).layer == "counts"


@pytest.mark.parametrize(("n_without", "transform"), [(3, lambda counts: counts), (200, np.log1p)])
def test_else_the_layer_is_named(n_without, transform, model, query):
    message = rf"{n_without} cells have no counts.*layers\['counts'\], which a join fills"
    with pytest.warns(UserWarning, match=message):
        ts.pp.prepare(ts.from_anndata(joined(combined(), n_without, transform)), min_cells=30)
    with pytest.warns(UserWarning, match=message):
        ts.tl.predict(joined(query, n_without, transform), model, align=False)
