"""The four real data sets as raw counts, from the folder TMTL_DATA_DIR. docs/references.md has their origin."""

import os
import warnings
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

import tmtl.sc as ts

NAMES = ("liu2021_pbmc", "triana2021_bm", "swanson2021_teaseq", "wang2020_pbmc")
ISOTYPE_CONTROLS = ("IgG1Kiso", "IgG2aKiso", "IgG2bKiso", "ratIgG2bKiso", "IgG1.K.Isotype.Control")


def load(name):
    """A MuData without isotype controls. `.obs` has `cell_type` and `batch`, and for some `donor` and `fine_type`."""
    rna, prot, obs = _read(name)
    prot = prot[:, ~prot.var_names.isin(ISOTYPE_CONTROLS)]
    with warnings.catch_warnings(action="ignore"):  # genes and proteins share names
        mdata = MuData({"rna": rna.copy(), "prot": prot.copy()})
    for column in obs:
        mdata.obs[column] = pd.Categorical(np.asarray(obs[column]).astype(str))
    return mdata


def cells_of(mdata, mask):
    """A copy of some cells."""
    with warnings.catch_warnings(action="ignore"):
        return mdata[np.asarray(mask)].copy()


@cache
def _read(name):
    folder = Path(os.environ["TMTL_DATA_DIR"]) / name
    with warnings.catch_warnings(action="ignore"):  # rdata knows few of R's classes
        return dict(zip(NAMES, (_liu, _triana, _teaseq, _wang), strict=True))[name](folder)


def _counts(values, cells, features):
    obs, var = (pd.DataFrame(index=pd.Index([str(n) for n in names], dtype=object)) for names in (cells, features))
    adata = AnnData(sparse.csr_matrix(values, dtype=np.float32), obs=obs, var=var)
    adata.var_names_make_unique()
    return adata


def _liu(_):
    mdata = ts.datasets.liu2021_pbmc()
    return mdata["rna"], mdata["prot"], mdata.obs[["cell_type", "batch", "donor"]]


def _triana(folder):
    import rdata

    content = rdata.read_rda(folder / "triana_data.rda")["triana_data"]
    tables = (
        pd.DataFrame(t.to_pandas() if hasattr(t, "to_pandas") else t) for t in map(content.get, ("rna_raw", "adt_raw"))
    )
    rna, prot = (_counts(t.to_numpy(), t.index, [name.split("_", 1)[1] for name in t.columns]) for t in tables)
    obs = content["metadata"]
    columns = {
        "cell_type": "cellType_broad",
        "fine_type": "cellType_refined",
        "batch": "sample_batch",
        "donor": "sample_batch",
    }
    return rna, prot, {name: obs[column] for name, column in columns.items()}


def _teaseq(folder):
    def read(name):
        with h5py.File(folder / name) as file:
            matrix = file["matrix"]
            return _counts(matrix["data"][:].T, matrix["barcodes"][:].astype(str), matrix["features"][:].astype(str))

    rna, labels = read("train_rna.h5"), pd.read_csv(folder / "train_cty.csv")["x"]
    return rna, read("train_adt.h5"), {"cell_type": labels, "batch": ["teaseq"] * rna.n_obs}


def _wang(folder):
    import rdata

    def read(name):
        matrix = rdata.read_rds(folder / name)
        if hasattr(matrix, "p"):
            values = sparse.csc_matrix((matrix.x, matrix.i, matrix.p), shape=tuple(matrix.Dim))
        else:
            values = sparse.coo_matrix((matrix.x, (matrix.i, matrix.j)), shape=tuple(matrix.Dim))
        return _counts(values.T, matrix.Dimnames[1], matrix.Dimnames[0])

    rna, prot = read("RNA.rds"), read("Protein.rds")
    prot.var_names = prot.var_names.str.replace(r"[-_][ACGT]{10,}$", "", regex=True)
    labels = pd.read_csv(folder / "truth_InHouse.csv")["trueType"]
    return rna, prot, {"cell_type": labels, "batch": ["wang"] * rna.n_obs}
