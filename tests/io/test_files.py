"""Binary files and folders: read whole by `ts.read`, and one batch at a time by `open_input`."""

import gzip
import hashlib
import logging
import tracemalloc

import anndata
import h5py
import numpy as np
import pytest
from scipy import sparse
from support.forms import (
    FORMS,
    as_mudata,
    assert_clean_counts,
    assert_clean_result,
    combined,
    save,
    strict,
    tables,
)

import tmtl.sc as ts
from tmtl import _limits
from tmtl.data import PrepareOptions, as_dense, no_pulling, prepared_data
from tmtl.io import _stored, open_input

pytestmark = strict


@pytest.mark.parametrize("form", FORMS)
def test_every_format_whole_and_by_batch(form, tmp_path, monkeypatch):
    monkeypatch.setattr(_stored, "_BLOCK_ENTRIES", 3000)
    rna, prot, obs = tables()
    paths, labels = FORMS[form](tmp_path), None
    if form.startswith("10x"):
        obs.to_csv(labels := tmp_path / "labels.csv")
    mdata = ts.read(*paths, labels=labels)
    assert_clean_counts(mdata)
    assert_clean_result(mdata)

    with open_input(*paths, labels=labels) as source:
        assert source.batches("donor") == sorted(set(obs["donor"]))
        assert_clean_counts(source.load())
        batch = source.load("donor", "D3")
        assert len(source.sha256) == 64
    cells = obs.index[obs["donor"] == "D3"]
    assert batch.obs.astype(object).to_dict() == obs.loc[cells].to_dict()
    np.testing.assert_array_equal(as_dense(batch["rna"].X), rna.loc[cells])
    np.testing.assert_array_equal(as_dense(batch["prot"].X), prot.loc[cells])


def test_two_files_that_partly_overlap_or_are_swapped(tmp_path, caplog):
    adata = combined()
    with no_pulling():
        rna, prot = save(adata[:-5, :60].copy(), tmp_path / "a.h5ad"), save(adata[2:, 60:].copy(), tmp_path / "b.h5ad")
    with caplog.at_level(logging.INFO, "tmtl"):
        assert list(ts.read(rna, prot).obs_names) == list(adata.obs_names[2:-5])
    assert "Dropped 7 cells" in caplog.text
    with pytest.raises(ValueError, match="RNA file first"):
        ts.read(prot, rna)
    with pytest.raises(ValueError, match="gex_only"):
        ts.pp.prepare(ts.read(rna))


@pytest.mark.parametrize("suffix", [".h5mu", ".zarr"])
def test_a_saved_mudata_comes_back_prepared(suffix, tmp_path):
    mdata = ts.pp.prepare(as_mudata(), copy=True)
    path = save(mdata, tmp_path / f"a{suffix}")
    loaded, rna = prepared_data(ts.read(path)), tables()[0]
    np.testing.assert_array_equal(loaded.Y, prepared_data(mdata).Y)
    np.testing.assert_array_equal(loaded.transform.apply(rna.loc[loaded.cells].to_numpy(), rna.columns), loaded.X)
    with pytest.raises(ValueError, match="already prepared"), open_input(path):
        pass


@pytest.mark.parametrize("form", ["h5mu", "h5ad", "h5ad.gz", "10x h5", "10x from GEO", "10x folder", "anndata zarr"])
def test_truncated_files(form, tmp_path):
    (path,) = FORMS[form](tmp_path)
    file = max(path.rglob("*"), key=lambda file: file.is_file() and file.stat().st_size) if path.is_dir() else path
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    for read in (ts.read, load_all):
        with pytest.raises(ValueError, match=r"^Cannot read [^\n]*truncated[^\n]*$"):
            read(path)


def load_all(path):
    with open_input(path) as source:
        return source.load()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.h5ad", b"<html>Not found</html>", "not an HDF5 file"),
        ("a.h5mu", b"", "not an HDF5 file"),
        ("a.rds", gzip.compress(b"X\n\0\0\0\3\0\4\3\1", mtime=0), "truncated"),
        ("a.xlsx", b"PK\3\4rest", "Excel workbook"),
        ("a.txt", b"Dear colleague,\nhere is the data.\n", "not a table"),
        ("a.csv", b"", "it is empty"),
    ],
)
def test_foreign_files(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"^[^\n]*{name}[^\n]*{message}[^\n]*$"):
        ts.read(tmp_path / name)


def test_foreign_stores_and_missing_paths(tmp_path):
    with h5py.File(tmp_path / "a.loom", "w") as file:
        file["matrix"] = np.ones((2, 2))
    with pytest.raises(ValueError, match="neither an AnnData"):
        ts.read(tmp_path / "a.loom")
    with pytest.raises(ValueError, match=r"no matrix\.mtx"):
        ts.read(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"nothing\.h5ad"):
        ts.read(tmp_path / "nothing.h5ad")
    with pytest.raises(FileNotFoundError, match=r"Data sets: .*'liu2021_pbmc'"):
        load_all("liu_pbmc")


def test_limits_on_unpacking_and_memory(tmp_path, monkeypatch):
    (path,) = FORMS["h5ad.gz"](tmp_path)
    monkeypatch.setattr(_limits, "available_memory", lambda: 1000)
    with pytest.raises(MemoryError, match="--batch-key"):
        ts.read(path)
    monkeypatch.setattr(_limits, "MAX_UNPACKED_BYTES", path.stat().st_size)
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        ts.read(path)


def test_source_reads_the_matrix_that_the_options_name(tmp_path):
    adata = combined(normalized=True)
    adata.layers["umi"] = adata.layers.pop("counts")
    path = save(adata, tmp_path / "a.h5ad")
    with open_input(path, options=PrepareOptions(layer="umi")) as source:
        assert source.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()
        assert_clean_result(source.load(), layer="umi")
        with pytest.raises(KeyError, match=r"no batch 'b1'.*Did you mean 'B1'"):
            source.load("batch", "b1")


def test_a_scattered_batch_is_read_without_the_rest(tmp_path, monkeypatch):
    monkeypatch.setattr(_stored, "_BLOCK_ENTRIES", 2**16)
    matrix = sparse.csr_matrix(np.random.default_rng(0).integers(1, 9, (4000, 1000)).astype(np.float32))
    adata = anndata.AnnData(matrix, obs={"site": np.arange(4000) % 20}, var={"feature_types": ["GEX", "ADT"] * 500})
    path = save(adata, tmp_path / "a.h5ad")
    tracemalloc.start()
    with open_input(path) as source:
        batch = source.load("site", "7")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(batch["prot"].X.toarray(), matrix[7::20, 1::2].toarray())
    assert peak < path.stat().st_size / 4


def test_real_files_load_by_path_alone(real_data_dir):
    paths = [real_data_dir / f"openproblems_bmmc_cite_starter.output_{name}.h5ad" for name in ("rna", "mod2")]
    mdata = ts.read(*paths)
    assert (mdata["rna"].shape, mdata["prot"].shape) == ((600, 1000), (600, 134))
    with open_input(*paths) as source:
        lean = source.load()
    with pytest.warns(UserWarning, match="dropped the cell types under min_cells=20"):
        ts.pp.prepare(mdata, min_cells=20)
    for name, path in zip(("rna", "prot"), paths, strict=True):
        with h5py.File(path) as file:
            original = anndata.io.read_elem(file["layers/counts"]).toarray()
        np.testing.assert_array_equal(as_dense(lean[name].X), original)
        kept = lean.obs_names.get_indexer(mdata.obs_names)
        np.testing.assert_array_equal(as_dense(mdata[name].layers["counts"]), original[kept])

    mdata = ts.read(real_data_dir / "liu_demo.h5ad")
    with h5py.File(real_data_dir / "liu_demo.h5ad") as file:
        original = anndata.io.read_elem(file["X"])
    assert (original[:, :1000] != mdata["rna"].X).nnz == (original[:, 1000:] != mdata["prot"].X).nnz == 0
    assert "CD14" in mdata["rna"].var_names.intersection(mdata["prot"].var_names)
