"""The antibody counts that a query has beside its RNA, read a block of cells at a time."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from tmtl._text import sample
from tmtl.data import (
    GEX_ONLY_HINT,
    Matrix,
    MatrixView,
    check_counts,
    find_counts,
    find_modality,
    in_memory,
    is_dask,
    match_cells,
    no_pulling,
    split,
    take_part,
)
from tmtl.data.names import match_antibodies
from tmtl.predict.query._query import Query
from tmtl.predict.query._request import Request

_MIN_PANEL = 5  # a cell without a count of so many antibodies was not stained


@dataclass(frozen=True, eq=False)
class Antibodies:
    """Counts of some proteins in the query's cells. Rows are dense, and NaN where a cell has no antibody counts."""

    #: The matched proteins' positions among those asked for, and their names in the query.
    proteins: np.ndarray
    names: pd.Index
    _matrix: Matrix
    _columns: np.ndarray
    #: Each cell's row in the matrix, or -1.
    _rows: np.ndarray
    _cells: pd.Index
    _is_read_by_dask: bool

    @classmethod
    def of(cls, query: Query, proteins: pd.Index, request: Request) -> Self:
        """Find the query's antibodies against `proteins`."""
        prot = _protein_modality(query, request.prot_mod)
        counts = find_counts(prot, request.layer)
        positions = match_antibodies(proteins, counts.var.index)
        if not len(found := np.flatnonzero(positions >= 0)):
            raise ValueError(
                f"None of the query's antibodies ({sample(counts.var.index)}) is against a protein of the model "
                f"({sample(proteins)}). Name them by their antigens, or omit `measured`."
            )
        rows = np.arange(len(query.cells))
        if not prot.obs_names.equals(query.cells):
            rows = match_cells({"the RNA": query.obs, "the proteins": in_memory(prot.obs)}, request.batch_key)
        view = MatrixView(counts.matrix, None, positions[found])
        rows = rows if view.rows is None else np.where(rows >= 0, view.rows[rows], -1)
        columns = np.arange(view.shape[1]) if view.columns is None else view.columns
        is_lazy = is_dask(view.base) and is_dask(query.matrix)
        return cls(found, counts.var.index[positions[found]], view.base, columns, rows, query.cells, is_lazy)

    def __getitem__(self, rows: slice) -> Any:
        """Some cells' counts. Beside RNA that Dask reads, they are left for its workers to read too."""
        stored = self._rows[rows]
        if not self._is_read_by_dask or (stored < 0).all():
            return self.read(rows)
        import dask

        first = stored[stored >= 0].min()
        part = replace(self, _matrix=None, _rows=stored - first, _cells=self._cells[rows])
        return dask.delayed(part._read_from)(self._matrix[first : stored.max() + 1])

    def read(self, rows: slice | np.ndarray) -> np.ndarray:
        """Some cells' counts, at once."""
        stored = self._rows[rows]
        counts = np.full((len(stored), len(self.names)), np.nan, np.float32)
        counts[stored >= 0] = MatrixView(self._matrix, stored[stored >= 0], self._columns).to_memory().toarray()
        remedy = "Put the antibodies' raw counts in layers['counts'], or omit `measured`."
        check_counts(
            counts, self._cells[rows], self.names, what="The query's protein matrix", allow_nan=True, remedy=remedy
        )
        if len(self.names) >= _MIN_PANEL:
            counts[~(counts > 0).any(axis=1)] = np.nan
        return counts

    def _read_from(self, matrix: Matrix) -> np.ndarray:
        return replace(self, _matrix=matrix).read(slice(None))


def _protein_modality(query: Query, prot_mod: str | None) -> AnnData:
    if not isinstance(query.data, AnnData):
        return query.data.mod[find_modality(list(query.data.mod), "prot", prot_mod)]
    with no_pulling():
        modalities = split(take_part(query.data))
    if "prot" not in modalities and prot_mod not in modalities:
        raise ValueError(
            f"`measured` needs a query with antibody counts, and this one has none. Pass a MuData, or a second file, "
            f"or omit `measured`. {GEX_ONLY_HINT}"
        )
    return modalities[prot_mod if prot_mod in modalities else "prot"]
