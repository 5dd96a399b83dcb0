"""The genes that compete for a place, and the proteins that they are to explain, on the scale of the fit."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from tmtl.arrays import column_sums, group_sums, row_sums, with_values

from ._cells import Cells

#: Added to each gene's sum of squares, so that a gene seen in a few cells cannot win by luck.
RIDGE = 30.0
_N_CANDIDATES = 2000


@dataclass(frozen=True, eq=False)
class Contrasts:
    """A matrix with a row for each cell, as the sum of its two parts."""

    #: Each cell less the mean of its group, which is its type in its batch.
    within: np.ndarray
    #: (groups, columns): each group's mean less the mean of its batch.
    between: np.ndarray
    groups: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, cells: Cells, weights: np.ndarray) -> Self:
        """NaN, which was not measured, becomes zero in both parts. `weights` apply to the batches' means."""
        groups = cells.groups
        first_cells = np.unique(groups, return_index=True)[1]
        group_means = _means(values, groups, np.ones_like(weights))
        batch_means = _means(values, cells.batches, weights)
        within = values - group_means[groups]
        between = group_means - batch_means[cells.batches[first_cells]]
        return cls(np.nan_to_num(within, copy=False), np.nan_to_num(between), groups)

    def columns(self, columns: np.ndarray) -> Self:
        """Some of the columns."""
        return type(self)(self.within[:, columns], self.between[:, columns], self.groups)

    def whole(self) -> np.ndarray:
        """Each cell less the mean of its batch."""
        return self.within + self.between[self.groups]


@dataclass(frozen=True, eq=False)
class Candidates:
    """The candidates' log-normalised counts, and the proteins in units of their spread within types."""

    #: Each candidate's column in the reference. The kept genes come first.
    columns: np.ndarray
    n_kept: int
    genes: Contrasts
    proteins: Contrasts
    types: np.ndarray
    #: How much each cell counts. The mean is one.
    weights: np.ndarray

    @classmethod
    def of(
        cls,
        cells: Cells,
        proteins: np.ndarray,
        weights: np.ndarray,
        *,
        kept: np.ndarray,
        allowed: np.ndarray,
        n_genes: int,
    ) -> Self:
        """The `kept` columns, and the most promising of the `allowed` ones: enough for a panel of `n_genes`."""
        responses = _standardised(Contrasts.of(cells.protein_values(proteins), cells, weights))
        values = _log_normalised(cells.counts)
        ranks = _promise_ranks(values, responses, weights)
        ranked = allowed[np.argsort(ranks[allowed], kind="stable")]
        columns = np.r_[kept, ranked[: max(_N_CANDIDATES, 2 * (n_genes - len(kept)))]]
        genes = Contrasts.of(values[:, columns].toarray(), cells, weights)
        return cls(columns, len(kept), genes, responses, cells.types, weights)


def _means(values: np.ndarray, groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each group's weighted mean of what is not NaN, or NaN."""
    members = sparse.csr_matrix((weights, (groups, np.arange(len(groups)))))
    is_missing = np.isnan(values)
    if is_missing.any():
        totals = members @ (~is_missing).astype(np.float32)
        values = np.nan_to_num(values)
    else:
        totals = np.asarray(members.sum(axis=1))
    return (members @ values) / np.where(totals > 0, totals, np.float32(np.nan))


def _standardised(proteins: Contrasts) -> Contrasts:
    """Each protein counts alike, whatever its brightness. One that is constant within types does not count."""
    n_measured = np.maximum(np.count_nonzero(proteins.within, axis=0), 1).astype(np.float32)
    spreads = np.sqrt((proteins.within**2).sum(axis=0) / n_measured)
    spreads[spreads < 1e-4] = np.inf
    return Contrasts(proteins.within / spreads, proteins.between / spreads, proteins.groups)


def _log_normalised(counts: sparse.csr_matrix) -> sparse.csr_matrix:
    totals = np.maximum(row_sums(counts.data, counts.indptr), 1)
    factors = np.repeat(np.median(totals) / totals, np.diff(counts.indptr))
    return with_values(counts, np.log1p(counts.data * factors, dtype=np.float32))


def _promise_ranks(values: sparse.csr_matrix, proteins: Contrasts, weights: np.ndarray) -> np.ndarray:
    """Each gene's better rank, by what it alone explains of the proteins within types, and between them."""
    groups = proteins.groups
    group_weights = np.bincount(groups, weights)
    weighted = with_values(values, values.data * np.repeat(weights, np.diff(values.indptr)))
    sums = group_sums(groups, weighted, len(group_weights))
    squares = column_sums(values, weighted.data * values.data)
    within_squares = squares - (sums**2 / group_weights[:, None]).sum(axis=0)
    within = ((weighted.T @ proteins.within) ** 2).sum(axis=1) / (within_squares.clip(0) + RIDGE)
    between = ((sums.T @ proteins.between) ** 2).sum(axis=1) / (squares + RIDGE)
    return np.minimum(*(np.argsort(np.argsort(-gains, kind="stable")) for gains in (within, between)))
