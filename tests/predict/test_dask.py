"""Dask-backed queries, on a cluster of real processes on the loopback interface."""

import anndata
import pytest
import zarr
from scipy import sparse
from support.imputation import assert_same

import tmtl.sc as ts
from tmtl.model import Model

pytestmark = pytest.mark.filterwarnings("ignore:.*[Zz]arr")
distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.mark.parametrize(
    ("form", "chunks"),
    [(sparse.csr_matrix, (120, -1)), (sparse.csc_matrix, (-1, 30)), (lambda X: X.toarray(), (120, 30))],
)
def test_blocks_are_predicted_on_the_workers_with_the_same_values(
    client, model, query, form, chunks, tmp_path, monkeypatch
):
    monkeypatch.setattr(Model, "SAMPLE_CELLS", 100)
    options = {"domain_key": "cell_type", "batch_key": "donor", "interval": 0.8}
    expected = ts.tl.predict(query, model, **options)
    query.X = form(query.X)
    query.write_zarr(path := tmp_path / "query.zarr")
    query.X = anndata.experimental.read_elem_lazy(zarr.open_group(path, mode="r")["X"], chunks=chunks)

    monkeypatch.setattr(Model, "predict", None)  # in this process only
    assert_same(ts.tl.predict(query, model, **options), expected)


def test_a_lazily_read_file_is_predicted_with_its_annotations(client, model, query, expected, tmp_path):
    pytest.importorskip("xarray")
    query.obsm["X_umap"] = query.X[:, :2].toarray()
    query.write_h5ad(path := tmp_path / "query.h5ad")
    predicted = ts.tl.predict(anndata.experimental.read_lazy(path), model, batch_key="batch")
    assert_same(predicted, expected)
    assert list(predicted.obs_names) == list(query.obs_names)
    assert list(predicted.obs["donor"]) == list(query.obs["donor"])
    assert (predicted.obsm["X_umap"] == query.obsm["X_umap"]).all()


def test_a_fault_on_a_worker_names_its_cell(client, model, query, monkeypatch):
    monkeypatch.setattr(Model, "SAMPLE_CELLS", 30)
    counts = query.X.toarray()
    counts[444, query.var_names.get_loc(model.genes[0])] = -1
    query.X = pytest.importorskip("dask.array").from_array(counts, chunks=(100, -1))
    with pytest.raises(ValueError, match=f"in cell '{query.obs_names[444]}'"):
        ts.tl.predict(query, model)
