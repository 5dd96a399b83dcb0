"""Working through a matrix a block of cells at a time, wherever it is stored."""

from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from tmtl.arrays import blocks, map_in_threads, row_blocks, row_sums, spread_rows
from tmtl.data import (
    GeneColumns,
    Kind,
    Matrix,
    MatrixView,
    Normalization,
    as_csr,
    check_counts,
    check_finite,
    is_dask,
    rows_per_chunk,
)

Result = TypeVar("Result")

_MAX_BLOCK_CELLS = 2048  # so that a small query has blocks for several threads
_MAX_TASK_CELLS = 2**16
_JUDGED_CELLS = 20
_NAN_REMEDY = "If it stands for a gene that was not measured, drop that gene or set it to zero."
_MIXED_REMEDY = "Most cells do hold counts: if samples were joined, predict those with other values apart."


@dataclass(frozen=True, eq=False)
class BlockReader:
    """From a block as it is stored to float32 CSR with the reference's genes as its columns."""

    columns: GeneColumns
    genes: pd.Index
    takes_counts: bool
    #: Whether fractions are expected. If not, they are still accepted where they look like counts.
    allow_fractional: bool
    #: What to undo first, and the mask of the stored columns that it was applied to.
    normalization: Normalization | None
    is_gene: np.ndarray

    def __call__(self, stored: Matrix, cells: pd.Index) -> sparse.csr_matrix:
        """The checked values of `cells`. Their indices may be unsorted."""
        if self.normalization is not None:
            stored = as_csr(stored)
            if not self.is_gene.all():
                stored.data[~self.is_gene[stored.indices]] = 0
                stored.eliminate_zeros()
            stored = self.normalization.undone(stored)
        block = self.columns(stored)
        if not (block.data.min(initial=1) > 0 and block.data.max(initial=1) < np.inf):  # spares most blocks a search
            block = as_csr(block)
            check_finite(block, cells, self.genes, what="The query", remedy=_NAN_REMEDY)
            if self.takes_counts:
                check_counts(block, cells, self.genes, what="The query", allow_fractional=True, remedy=_MIXED_REMEDY)
        if self.takes_counts and self.normalization is None and not np.array_equal(block.data, np.rint(block.data)):
            self._require_fractional_counts(block, cells)
        return block

    def _require_fractional_counts(self, block: sparse.csr_matrix, cells: pd.Index) -> None:
        """The cells that chose the matrix may have missed a sample that was joined to the others."""
        is_fractional = block.data != np.rint(block.data)
        rows = np.flatnonzero(row_sums(is_fractional.astype(np.float32), block.indptr))
        rows = rows[spread_rows(len(rows), _JUDGED_CELLS)]
        judged = as_csr(block[rows])
        found = Normalization.of(judged)
        if self.allow_fractional:  # so few cells and genes overrule the first judgement only with proof
            is_wrong = found.kind == Kind.LOGS and found.is_exact and len(rows) == _JUDGED_CELLS
        else:  # no pipeline leaves a lone fraction among whole counts
            is_wrong = found.kind != Kind.FRACTIONAL or is_fractional.sum() == 1
        if is_wrong:
            check_counts(judged, cells[rows], self.genes, what="The query", remedy=_MIXED_REMEDY)


def sliceable(matrix: Matrix) -> Matrix:
    """The matrix in a form whose rows are quick to read."""
    if isinstance(matrix, MatrixView) and matrix.rows is None and matrix.columns is None:
        matrix = matrix.base  # the view would copy each block
    if is_dask(matrix):
        too_long = max(matrix.chunks[0]) > _MAX_TASK_CELLS and matrix.numblocks[1] > 1  # as lazy CSC files are
        return matrix.rechunk({0: _MAX_TASK_CELLS}, method="tasks") if too_long else matrix
    return matrix


def read_rows(matrix: Matrix, reader: BlockReader, cells: pd.Index, rows: np.ndarray) -> sparse.csr_matrix:
    """Some cells, given by increasing row numbers."""
    if is_dask(matrix):
        import dask

        shared, tasks = dask.delayed(reader, traverse=False), []
        for span, pieces in _dask_rows(matrix):
            wanted = rows[slice(*np.searchsorted(rows, [span.start, span.stop]))]
            if len(wanted):
                tasks.append(dask.delayed(_pick)(pieces, shared, cells[wanted], wanted - span.start))
        samples = dask.compute(*tasks)
    else:
        samples = [reader(block, cells[part]) for part, block in row_blocks(matrix, rows, _default_step(matrix))]
    values = sparse.vstack(samples, format="csr")
    values.sort_indices()  # so that no sum over a cell's genes depends on the order in which they were stored
    return values


def map_blocks(
    function: Callable[..., Result],
    matrix: Matrix,
    reader: BlockReader,
    cells: pd.Index,
    by_cell: Mapping[str, np.ndarray],
    chunk_size: int | None,
    n_threads: int,
) -> Generator[tuple[slice, Result], None, None]:
    """The rows of each block, and `function` of its values and its part of each array in `by_cell`.

    The blocks of a Dask array are processed where they are, by the current scheduler. Only results are gathered.
    """
    step = chunk_size or _default_step(matrix)
    if not is_dask(matrix):
        yield from _mapped(function, matrix, reader, cells, by_cell, step, n_threads)
        return
    import dask

    shared = dask.delayed(_Task(function, reader, step), traverse=False)  # sent to each worker once
    starts, tasks = [], []
    for span, pieces in _dask_rows(matrix):
        starts.append(span.start)
        tasks.append(shared.run(pieces, cells[span], {name: values[span] for name, values in by_cell.items()}))
    for start, results in zip(starts, dask.compute(*tasks), strict=True):
        for rows, result in results:
            yield slice(start + rows.start, start + rows.stop), result


@dataclass(frozen=True, eq=False)
class _Task:
    function: Callable[..., Any]
    reader: BlockReader
    step: int

    def run(self, pieces: list[Matrix], cells: pd.Index, by_cell: Mapping[str, np.ndarray]) -> list[tuple[slice, Any]]:
        return list(_mapped(self.function, _joined(pieces), self.reader, cells, by_cell, self.step))


def _mapped(
    function: Callable[..., Result],
    matrix: Matrix,
    reader: BlockReader,
    cells: pd.Index,
    by_cell: Mapping[str, np.ndarray],
    step: int,
    n_threads: int = 1,
) -> Iterator[tuple[slice, Result]]:
    def apply(block: tuple[slice, Matrix]) -> tuple[slice, Result]:
        rows, stored = block
        return rows, function(reader(stored, cells[rows]), **{name: values[rows] for name, values in by_cell.items()})

    return map_in_threads(apply, ((rows, matrix[rows]) for rows in blocks(len(cells), step)), n_threads)


def _default_step(matrix: Matrix) -> int:
    return min(rows_per_chunk(matrix.shape[1]), _MAX_BLOCK_CELLS)


def _dask_rows(matrix: Matrix) -> Iterator[tuple[slice, list[Any]]]:
    """Each run of rows, with its delayed chunks from left to right."""
    bounds = np.cumsum([0, *matrix.chunks[0]]).tolist()
    for start, stop, pieces in zip(bounds, bounds[1:], matrix.to_delayed(), strict=False):
        if stop > start:
            yield slice(start, stop), list(pieces)


def _joined(pieces: list[Matrix]) -> Matrix:
    if not sparse.issparse(pieces[0]):
        return pieces[0] if len(pieces) == 1 else np.hstack(pieces)
    return pieces[0].tocsr() if len(pieces) == 1 else sparse.hstack(pieces, format="csr")


def _pick(pieces: list[Matrix], reader: BlockReader, cells: pd.Index, rows: np.ndarray) -> sparse.csr_matrix:
    return reader(_joined(pieces)[rows], cells)
