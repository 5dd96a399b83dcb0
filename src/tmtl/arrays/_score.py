"""The score of a predicted protein: its correlation with the antibody's log counts, beyond the cell's background.

For cell i and antibody k, with l = log(1 + count) and q_k the antibody's lower quartile of l in the cell's batch,

    background_ik = the mean of the lower half of {l_ij - q_j : j is not k}
    score_k       = the partial correlation of prediction_k and l_k, given background_k and the batch.

The background comes from the measurement alone, so no protein's prediction enters another's score.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ._sparse import blocks, group_sums
from ._statistics import SMALL_PANEL

#: A correlation of fewer cells is mostly noise.
MIN_SCORED_CELLS = 10
_BLOCK_VALUES = 2**18
_FLAT = 1e-10  # the share of a column's squares that rounding leaves of a constant


@dataclass(frozen=True, eq=False)
class Measurement:
    """Antibody counts, to score predictions against. Arrays are (cells, antibodies), and NaN was not measured."""

    counts: np.ndarray
    background: np.ndarray
    #: Each cell's batch, as a code from zero.
    batches: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray, batches: np.ndarray | None = None, columns: np.ndarray | None = None) -> Self:
        """From the raw counts of a whole panel, without its hashtags. `columns` are the antibodies to keep."""
        counts = np.asarray(counts, np.float32)
        batches = np.zeros(len(counts), np.intp) if batches is None else np.unique(batches, return_inverse=True)[1]
        background = _background(counts, batches, np.arange(counts.shape[1]) if columns is None else columns)
        return cls(counts if columns is None else counts.take(columns, axis=1), background, batches)

    def take(self, rows: np.ndarray | slice = slice(None), columns: np.ndarray | slice = slice(None)) -> Self:
        """Some cells and antibodies. Their background remains that of the whole panel."""
        return type(self)(self.counts[rows][:, columns], self.background[rows][:, columns], self.batches[rows])

    def score(self, predicted: np.ndarray, types: np.ndarray | None = None) -> np.ndarray:
        """Each column's score: zero for a constant, and NaN for too few cells. With `types`, the score within those."""
        groups = self.groups(types)
        scores = np.empty(self.counts.shape[1])
        for columns in self._column_blocks():
            x, y = self.take(columns=columns).residuals(predicted[:, columns], groups)
            n_cells = np.isfinite(x).sum(axis=0)
            x, y = np.nan_to_num(x, copy=False), np.nan_to_num(y, copy=False)
            spread = np.sqrt(_products(x, x) * _products(y, y))
            correlations = _products(x, y) / np.where(spread > 0, spread, np.inf)
            scores[columns] = np.where(n_cells >= MIN_SCORED_CELLS, correlations, np.nan)
        return scores

    def residuals(self, predicted: np.ndarray, groups: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The two sides whose correlation is the score: the predictions and the log counts, less the background."""
        is_known = np.isfinite(predicted) & np.isfinite(self.counts)
        regression = _Regression.on(self.background, is_known, self.batches if groups is None else groups)
        return regression.residuals(predicted), regression.residuals(np.log1p(self.counts))

    def values(self) -> np.ndarray:
        """The log counts less their batch's mean and their regression on the background: what there is to predict."""
        values = np.empty(self.counts.shape, np.float32)
        for columns in self._column_blocks():
            counts = self.counts[:, columns]
            regression = _Regression.on(self.background[:, columns], np.isfinite(counts), self.batches)
            values[:, columns] = regression.residuals(np.log1p(counts))
        return values

    def variances(self, types: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each antibody's variance of `values`, within any `types`, and the part of it that counting noise explains.

        For a Poisson count c, the variance of f(c) is close to the mean of c (f(c) - f(c - 1))^2.
        """
        groups = self.groups(types)
        total, noise = np.empty((2, self.counts.shape[1]))
        for columns in self._column_blocks():
            counts = self.counts[:, columns]
            regression = _Regression.on(self.background[:, columns], np.isfinite(counts), groups)
            residuals = np.nan_to_num(regression.residuals(np.log1p(counts)), copy=False)
            n_cells = regression.sizes.sum(axis=0)
            freedom = n_cells - np.count_nonzero(regression.sizes, axis=0)
            total[columns] = _products(residuals, residuals) / np.where(freedom > 0, freedom, np.nan)
            steps = np.log1p(1 / np.maximum(counts, 1))
            noise[columns] = np.nansum(counts * steps**2, axis=0, dtype=np.float64) / np.maximum(n_cells, 1)
        return total, noise

    def groups(self, types: np.ndarray | None) -> np.ndarray:
        """A code for each pair of batch and type."""
        if types is None:
            return self.batches
        names, codes = np.unique(types, return_inverse=True)
        return np.unique(self.batches * len(names) + codes, return_inverse=True)[1]

    def _column_blocks(self) -> list[slice]:
        return blocks(self.counts.shape[1], max(_BLOCK_VALUES // max(len(self.counts), 1), 1))


def rows_of_groups(codes: np.ndarray) -> list[np.ndarray]:
    """The ascending rows of each code from zero to the largest."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def column_quantiles(values: np.ndarray, share: float) -> np.ndarray:
    """Each column's value at this share of its ranks, leaving out NaN. Many times faster than `numpy.nanquantile`."""
    ordered = np.array(values.T, order="C")
    ordered.sort(axis=1)  # NaN goes last
    ranks = share * np.maximum(np.isfinite(ordered).sum(axis=1) - 1, 0)
    return ordered[np.arange(len(ordered)), ranks.astype(np.intp)]


def _background(counts: np.ndarray, batches: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Zero in a cell with so few antibodies that their dimmer half would be signal."""
    background = np.zeros((len(counts), len(columns)), np.float32)
    for rows in filter(len, rows_of_groups(batches)):
        own = counts if len(rows) == len(counts) else counts[rows]
        is_counted = (own > 0).any(axis=0)
        if is_counted.sum() > SMALL_PANEL:
            quartiles = np.where(is_counted, np.log1p(column_quantiles(own, 0.25)), np.float32(np.nan))
            for block in blocks(len(rows), 2048):
                background[rows[block]] = _lower_half_of_others(np.log1p(own[block]) - quartiles)[:, columns]
    return background


def _lower_half_of_others(levels: np.ndarray) -> np.ndarray:
    """The h lowest of a cell's other values are its h + 1 lowest, less its own or else less the last of those."""
    n_measured = np.isfinite(levels).sum(axis=1, keepdims=True)
    half = n_measured // 2
    ordered = np.sort(levels, axis=1)
    total = np.take_along_axis(ordered.cumsum(axis=1), half, axis=1)
    last = np.take_along_axis(ordered, half, axis=1)
    return np.where(n_measured > SMALL_PANEL, (total - np.fmin(levels, last)) / np.maximum(half, 1), 0)


@dataclass(frozen=True, eq=False)
class _Regression:
    """Least squares of each column on its background, with an intercept for each group, over the known entries."""

    is_known: np.ndarray
    groups: np.ndarray
    #: (groups, columns): the numbers of known entries.
    sizes: np.ndarray
    #: The background, centred in each group and of unit length.
    direction: np.ndarray

    @classmethod
    def on(cls, background: np.ndarray, is_known: np.ndarray, groups: np.ndarray) -> Self:
        sizes = group_sums(groups, is_known.astype(np.float64), groups.max(initial=0) + 1)
        centred = _centred(np.where(is_known, background, 0).astype(np.float64), is_known, groups, sizes)
        return cls(is_known, groups, sizes, centred / np.maximum(np.sqrt(_products(centred, centred)), 1e-6))

    def residuals(self, values: np.ndarray) -> np.ndarray:
        known = np.where(self.is_known, values, 0).astype(np.float64)
        left = _centred(known, self.is_known, self.groups, self.sizes)
        left -= self.direction * _products(self.direction, left)
        left *= _products(left, left) > _FLAT * _products(known, known)
        left[~self.is_known] = np.nan
        return left


def _centred(values: np.ndarray, is_known: np.ndarray, groups: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    means = group_sums(groups, values, len(sizes)) / np.maximum(sizes, 1)
    return (values - means[groups]) * is_known


def _products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ik,ik->k", a, b)
