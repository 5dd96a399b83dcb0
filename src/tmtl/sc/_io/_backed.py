"""Reading only the annotations, or only some cells, of an .h5ad, .h5mu or .zarr store."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from anndata import AnnData
from anndata.io import read_elem, sparse_dataset
from mudata import MuData
from scipy import sparse

from tmtl._limits import require_memory
from tmtl.sc._counts import as_csr, row_slices
from tmtl.sc._io._assemble import protein_obsm_keys
from tmtl.sc._io._files import Format, open_store
from tmtl.sc._io._read import read_whole
from tmtl.sc._mudata import build_mudata
from tmtl.sc._prepared import RECORD_KEY
from tmtl.sc._resolve import require_unique_cells

# Columns of .var that follow each feature through splitting and joining, and say where its values are stored.
ORIGIN, COLUMN = "tmtl_origin", "tmtl_column"

_BLOCK_ENTRIES = 2**23


class Outlines:
    """A reader that leaves the matrices on disk, and remembers where they are."""

    def __init__(self) -> None:
        self.origins: list[tuple[Path, str, Any]] = []  # the file, the group in it, and that group's cell names

    def __call__(self, path: Path, kind: Format, encoding: str | None) -> AnnData | MuData:
        if kind not in ("anndata", "mudata"):
            return read_whole(path, kind, encoding)
        with open_store(path) as root:
            groups = {name: f"mod/{name}" for name in root["mod"]} if kind == "mudata" else {"": ""}
            is_current = all("encoding-type" in group_at(root, group)["obs"].attrs for group in groups.values())
            if is_current:
                outlines = {name: self._outline(path, root, group) for name, group in groups.items()}
                obs = read_elem(root["obs"])
        if not is_current:  # written before anndata 0.7
            return read_whole(path, kind, encoding)
        if kind == "anndata":
            return outlines[""]
        require_unique_cells({repr(name): adata.obs_names for name, adata in outlines.items()} | {".obs": obs.index})
        return build_mudata(outlines, obs)

    def _outline(self, path: Path, root: Any, name: str) -> AnnData:
        group = group_at(root, name)
        adata = AnnData(obs=read_elem(group["obs"]), var=read_elem(group["var"]))
        adata.var[ORIGIN], adata.var[COLUMN] = len(self.origins), np.arange(adata.n_vars)
        self.origins.append((path, name, adata.obs_names))
        for key in protein_obsm_keys(children(group, "obsm")):
            adata.obsm[key] = read_elem(group["obsm"][key])
        for key in {"protein_names", RECORD_KEY}.intersection(children(group, "uns")):
            adata.uns[key] = read_elem(group["uns"][key])
        return adata


def group_at(root: Any, name: str) -> Any:
    """A group by its path, which is empty for the root."""
    return root[name] if name else root


def children(group: Any, name: str) -> list[str]:
    """The entries of a subgroup that may not exist."""
    return list(group[name]) if name in group else []


def read_cells(element: Any, rows: np.ndarray, column_sets: Sequence[np.ndarray]) -> list[sparse.csr_matrix]:
    """Some rows of a stored matrix, as one float32 matrix for each set of columns.

    The store is read once, in large blocks, since picking scattered rows one by one is many times slower.
    """
    order = np.argsort(rows)
    by_columns = element.attrs.get("encoding-type") == "csc_matrix"
    if by_columns:
        whole = sparse.hstack([as_csr(block[rows[order]]) for block in _column_blocks(element)], format="csr")
        matrices = [whole[:, columns] for columns in column_sets]
    else:
        pieces = [[block[:, columns] for columns in column_sets] for block in _row_blocks(element, rows[order])]
        matrices = [sparse.vstack(blocks, format="csr") for blocks in zip(*pieces, strict=True)]
        del pieces
    return matrices if (np.diff(rows) > 0).all() else [matrix[np.argsort(order)] for matrix in matrices]


def _row_blocks(element: Any, rows: np.ndarray) -> Iterator[sparse.csr_matrix]:
    if hasattr(element, "dtype"):
        matrix, spans = element, row_slices(*element.shape)
    else:
        bounds = element["indptr"][:]
        n_entries = int(np.diff(bounds)[rows].sum(dtype=np.int64))
        require_memory(16 * n_entries, f"Reading {len(rows)} cells", "Choose a batch key that gives smaller batches.")
        matrix, spans = sparse_dataset(element), _spans(bounds)
    for span in spans:
        wanted = rows[slice(*np.searchsorted(rows, [span.start, span.stop]))]
        if len(wanted):
            yield as_csr(_checked(matrix[int(wanted[0]) : int(wanted[-1]) + 1])[wanted - wanted[0]])


def _column_blocks(element: Any) -> Iterator[sparse.csc_matrix]:
    matrix = sparse_dataset(element)
    return (_checked(matrix[:, span]) for span in _spans(element["indptr"][:]))


def _spans(bounds: np.ndarray) -> Iterator[slice]:
    """Runs of rows (or columns) with about the same number of stored entries."""
    start, stop = 0, len(bounds) - 1
    while start < stop:
        end = int(np.searchsorted(bounds, int(bounds[start]) + _BLOCK_ENTRIES, side="right")) - 1
        yield slice(start, start := min(max(end, start + 1), stop))


def _checked(block: Any) -> Any:
    if sparse.issparse(block):
        block.check_format(full_check=True)  # SciPy trusts the indices, and a damaged one would crash the process
    return block
