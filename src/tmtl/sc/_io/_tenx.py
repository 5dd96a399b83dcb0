"""The output of Cell Ranger, and of the tools that follow its layout."""

from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from tmtl._limits import require_memory
from tmtl.sc._io._delimited import as_grid, read_rows
from tmtl.sc._io._files import SUPPORTED, InputError, open_bytes, reading


def read_10x_h5(path: Path) -> AnnData:
    """All features of a 10x HDF5 file."""
    import scanpy

    with reading(path):
        return scanpy.read_10x_h5(path, gex_only=False)


def matrix_files(path: Path) -> tuple[Path, Path, Path]:
    """The matrix, features and barcodes, given their folder or the matrix. They may have a prefix, as on GEO."""
    matrices = [path] if path.is_file() else sorted([*path.glob("*matrix.mtx"), *path.glob("*matrix.mtx.gz")])
    prefixes = {matrix.name.partition("matrix.mtx")[0] for matrix in matrices}
    if not prefixes:
        raise InputError(f"The folder {path} holds no matrix.mtx, and is no Zarr store. {SUPPORTED}")
    if len(prefixes) > 1:
        raise InputError(f"{path} holds several matrices. Pass the path of one, such as {matrices[0]}.")
    folder, prefix = matrices[0].parent, prefixes.pop()

    def beside(*stems: str) -> Path:
        for name in (f"{prefix}{stem}.tsv{packing}" for stem in stems for packing in (".gz", "")):
            if (folder / name).is_file():
                return folder / name
        raise FileNotFoundError(f"{folder} has no {prefix}{stems[0]}.tsv beside {matrices[0].name}.")

    return matrices[0], beside("features", "genes"), beside("barcodes")


def read_10x_folder(path: Path, encoding: str | None) -> AnnData:
    """All features of a matrix folder. scanpy's reader would refuse the layouts of STARsolo and CITE-seq-Count."""
    from scipy.io import mmread

    matrix_path, features_path, barcodes_path = matrix_files(path)
    features, barcodes = (as_grid(list(read_rows(file, encoding, "\t"))) for file in (features_path, barcodes_path))
    with reading(matrix_path), open_bytes(matrix_path) as file:
        size_line = next(line for line in file if line.strip() and not line.startswith(b"%"))
        n_features, n_cells, n_entries = map(int, size_line.split())
        if (n_features, n_cells) != (len(features), len(barcodes)):
            raise InputError(
                f"{matrix_path} has {n_features} features and {n_cells} cells, but {features_path.name} lists "
                f"{len(features)} and {barcodes_path.name} {len(barcodes)}. Use the files of one run, with no headers."
            )
        require_memory(32 * n_entries, f"Reading {matrix_path}", "Use the filtered matrix, or convert it to .h5ad.")
        file.seek(0)
        matrix = mmread(file, spmatrix=True).T.astype(np.float32).tocsr()
    for table, table_path in ((features, features_path), (barcodes, barcodes_path)):
        if (table.iloc[:, :3] == "").any(axis=None):
            raise InputError(f"{table_path} has empty cells. Use the file as it was written.")
    var = pd.DataFrame(index=list(features[min(1, features.shape[1] - 1)]))
    if features.shape[1] > 1:
        var["gene_ids"] = list(features[0])
    if features.shape[1] > 2:
        var["feature_types"] = pd.Categorical(features[2])
    return AnnData(matrix, obs=pd.DataFrame(index=list(barcodes[0])), var=var)
