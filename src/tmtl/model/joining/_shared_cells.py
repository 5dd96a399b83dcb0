"""Cells that stand in two studies, as in an atlas and one of its sources. Each would predict its own copy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse

from ..._text import warn
from ...arrays import CountRows, blocks, read_rows, with_values
from .._reference import MIN_DOMAIN_CELLS, Reference

_MAX_ANTIBODIES = 64  # more would not narrow the candidates further
_MIN_DETECTED_GENES = 10  # cells that show fewer may agree by chance
_READ_CELLS = 4096


def without_shared_cells(references: Mapping[str, Reference]) -> dict[str, Reference]:
    """The studies with each cell once, and a warning for any that two had. The smaller study keeps them."""
    kept = dict(references)
    by_size = sorted(references, key=lambda name: references[name].counts.shape[0])
    for smaller, larger in combinations(by_size, 2):
        is_copy = _copies(kept[smaller], kept[larger])
        if not is_copy.any():
            continue
        if (~is_copy).sum() < MIN_DOMAIN_CELLS:
            raise ValueError(f"The studies {smaller!r} and {larger!r} hold the same cells. Leave one of them out.")
        warn(
            f"The studies {smaller!r} and {larger!r} share {is_copy.sum():,} cells. These are left out of {larger!r}, "
            "since a copy of a held-out cell would inflate the scores."
        )
        kept[larger] = _some_cells(kept[larger], np.flatnonzero(~is_copy))
    return kept


def _copies(first: Reference, second: Reference) -> np.ndarray:
    """The mask of the cells of `second` that equal one of `first`, in the antibodies and genes that both have.

    The antibodies are in memory, so they are compared first, and RNA is read only for the cells that agree in them.
    """
    is_copy = np.zeros(second.counts.shape[0], bool)
    pair = (first, second)
    antibodies = _shared_columns(first.proteins, second.proteins)
    if not len(antibodies[0]):  # then neither study's model is scored on the other's cells
        return is_copy
    prints = [
        _fingerprints(np.nan_to_num(study.protein_counts[:, columns[:_MAX_ANTIBODIES]]))
        for study, columns in zip(pair, antibodies, strict=True)
    ]
    candidates = [np.flatnonzero(np.isin(own, other)) for own, other in (prints, prints[::-1])]
    if not len(candidates[0]):
        return is_copy
    genes = _shared_columns(first.genes, second.genes)
    telling = []
    for study, rows, columns, own in zip(pair, candidates, genes, prints, strict=True):
        of_rna, n_detected = _rna_fingerprints(study.counts, rows, columns)
        telling.append(pd.Series(31 * own[rows] + of_rna, rows)[n_detected >= _MIN_DETECTED_GENES])
    is_copy[telling[1].index[telling[1].isin(telling[0])]] = True
    return is_copy


def _shared_columns(first: Sequence[str], second: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    _, in_first, in_second = np.intersect1d(np.array(first, str), np.array(second, str), return_indices=True)
    return in_first, in_second


def _fingerprints(counts: np.ndarray | sparse.csr_matrix) -> np.ndarray:
    """A number that equal rows share. It is a sum of integers, which no order of the terms can round differently."""
    weights = np.random.default_rng(0).integers(2**63, size=counts.shape[1], dtype=np.uint64)
    if isinstance(counts, sparse.csr_matrix):
        return with_values(counts, _bits(counts.data)) @ weights
    return _bits(counts) @ weights


def _bits(values: np.ndarray) -> np.ndarray:
    return np.asarray(values, np.float32).view(np.uint32).astype(np.uint64)


def _rna_fingerprints(counts: CountRows, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Also how many of the genes each cell shows."""
    prints = np.empty(len(rows), np.uint64)
    n_detected = np.empty(len(rows), np.intp)
    for block in blocks(len(rows), _READ_CELLS):
        cells = read_rows(counts, rows[block], columns)
        prints[block] = _fingerprints(cells)
        n_detected[block] = np.diff(cells.indptr)
    return prints, n_detected


def _some_cells(reference: Reference, rows: np.ndarray) -> Reference:
    def of_rows(labels: Sequence[str] | None) -> list[str] | None:
        return None if labels is None else [labels[row] for row in rows]

    return replace(
        reference,
        counts=_SomeRows(reference.counts, rows),
        protein_counts=reference.protein_counts[rows],
        control_counts=None if reference.control_counts is None else reference.control_counts[rows],
        domains=of_rows(reference.domains),
        batches=of_rows(reference.batches),
        samples=of_rows(reference.samples),
    )


@dataclass(frozen=True, eq=False)
class _SomeRows:
    """Ascending rows of counts that may be on disk."""

    counts: CountRows
    rows: np.ndarray
    picks_rows = True

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.counts.shape[1]

    def __getitem__(self, rows: slice | np.ndarray) -> sparse.csr_matrix:
        return read_rows(self.counts, self.rows[rows])
