"""The HDF5 files of Cell Ranger and Xenium, and of the tools that follow their layout."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from tmtl._errors import explained_imports
from tmtl._text import warn
from tmtl.data import MatrixView
from tmtl.io._files import is_locked, open_store, reading
from tmtl.io._stored import ByRows

_H5_COLUMNS = {"id": "gene_ids", "feature_type": "feature_types", "genome": "genome", "hashtag": "hashtag"}
_STAIN_TYPE = "Protein Expression"
_XENIUM_CONTROLS = r"Negative Control|Codeword|Genomic Control"


def read_10x_h5(path: Path) -> AnnData:
    """All features of a 10x HDF5 file."""
    with open_store(path) as root, reading(path):
        if "matrix/data" in root and root["matrix/data"].ndim == 2:  # dense, as R's HDF5Array writes it
            cells, features = (_text(root["matrix"][name]) for name in ("barcodes", "features"))
            values = root["matrix/data"][...].astype(np.float32)
            matrix = sparse.csr_matrix(values.T if values.shape == (len(features), len(cells)) else values)
            return AnnData(matrix, obs=pd.DataFrame(index=cells), var=pd.DataFrame(index=features))
        if genomes := [name for name in root if f"{name}/gene_names" in root]:
            return _read_genomes(root, genomes, path)
        # scanpy's reader keeps further columns of the features, but knows neither probes nor stains.
        is_special = "matrix/features/gene_id" in root or "protein_scaling_factor" in root.attrs
        if has_current_10x_layout(root) and (is_special or is_locked(path)):
            adata = backed_10x_h5(root, path)
            return AnnData(adata.X.to_memory(), obs=adata.obs, var=adata.var)

    with explained_imports():
        import scanpy

    with reading(path):
        return getattr(scanpy, "io", scanpy).read_10x_h5(path, gex_only=False)  # it moved in scanpy 1.13


def has_current_10x_layout(root: Any) -> bool:
    """Whether it is a matrix from Cell Ranger 3 or later."""
    return "matrix/features/name" in root and "matrix/indptr" in root


def backed_10x_h5(root: Any, path: Path) -> AnnData:
    """A 10x HDF5 file with its matrix left on disk, where each cell's counts lie together."""
    group = root["matrix"]
    features = group["features"]
    var = pd.DataFrame(
        {column: _text(features[name]) for name, column in _H5_COLUMNS.items() if name in features},
        index=_text(features["name"]),
    )
    if "gene_id" in features:  # a Flex probe matrix, whose rows get the names of their genes
        probes = var.index.to_numpy(dtype=object)
        symbols = _text(features["gene_name"]) if "gene_name" in features else [name.split("|")[0] for name in probes]
        var = var.rename(columns={"gene_ids": "probe_ids"}).assign(gene_ids=_text(features["gene_id"]))
        var.index = [symbol or probe for symbol, probe in zip(symbols, probes, strict=True)]
    obs = pd.DataFrame(index=_text(group["barcodes"]))
    divisors = None
    if "protein_scaling_factor" in root.attrs and "feature_types" in var:
        factor = float(np.ravel(root.attrs["protein_scaling_factor"])[0])
        divisors = np.where(var["feature_types"] == _STAIN_TYPE, factor, 1).astype(np.float32)
        if (divisors != 1).any():
            warn(
                f"The proteins of {path} are Xenium's mean stain intensities, not antibody counts. "
                f"They were divided by the file's factor of {factor:g}."
            )
    return AnnData(MatrixView(ByRows(group, (len(obs), len(var)), path, divisors)), obs=obs, var=var)


def warn_of_stains(var: pd.DataFrame, path: Path) -> None:
    """Xenium's matrix folder holds scaled intensities too, but not the factor."""
    types = pd.Series(var.get("feature_types", pd.Series(dtype=object)).unique(), dtype=object)
    if (types == _STAIN_TYPE).any() and types.str.contains(_XENIUM_CONTROLS).any():
        warn(
            f"The proteins of {path} are Xenium's stain intensities times a factor that the folder does not give, "
            "not antibody counts. Read cell_feature_matrix.h5 to undo the factor."
        )


def _read_genomes(root: Any, genomes: list[str], path: Path) -> AnnData:
    """Cell Ranger 2 has a matrix for each genome, each with its own cells. They are joined, as later releases do."""
    barcodes = [pd.Index(_text(root[name]["barcodes"])) for name in genomes]
    cells = barcodes[0].append(barcodes[1:]).unique() if len(genomes) > 1 else barcodes[0]
    blocks, tables = [], []
    for name, own in zip(genomes, barcodes, strict=True):
        var = pd.DataFrame({"gene_ids": _text(root[name]["genes"])}, index=_text(root[name]["gene_names"]))
        block = MatrixView(ByRows(root[name], (len(own), len(var)), path)).to_memory()
        if not own.equals(cells):
            block.resize(len(own) + 1, len(var))
            block = block[own.get_indexer(cells)]  # a cell that it lacks gets the empty last row
        blocks.append(block)
        tables.append(var.assign(genome=name) if len(genomes) > 1 else var)
    return AnnData(sparse.hstack(blocks, format="csr"), obs=pd.DataFrame(index=cells), var=pd.concat(tables))


def _text(array: Any) -> list[str]:
    return [name.decode() if isinstance(name, bytes) else str(name) for name in array[...]]
