"""One domain's cells, and the removal of what must not be taken for an effect: offsets and covariates."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

#: A gene or a protein is tested only if this many cells show it.
MIN_CELLS_SHOWING = 10
#: A sum of squares this far below the one that it came from is rounding.
ROUNDING = 1e-12


@dataclass(frozen=True)
class DomainCells:
    """Genes `X` and proteins `Y`, with NaN where a protein was not measured."""

    X: np.ndarray
    Y: np.ndarray
    #: A whole number for each cell. Each group, such as a donor, has its own intercepts.
    groups: np.ndarray
    #: (cells, covariates): they are adjusted for, and not tested.
    covariates: np.ndarray

    def measuring(self, proteins: np.ndarray) -> "DomainCells":
        """Only these proteins, which are missing in the same cells, and only the cells that have them."""
        measured = ~np.isnan(self.Y[:, proteins[0]])
        rows = slice(None) if measured.all() else measured
        return DomainCells(self.X[rows], self.Y[rows][:, proteins], self.groups[rows], self.covariates[rows])


class Nuisance:
    """The least-squares projection on the groups' intercepts and the covariates."""

    def __init__(self, groups: np.ndarray, covariates: np.ndarray) -> None:
        _, self._codes, sizes = np.unique(groups, return_inverse=True, return_counts=True)
        shares = 1 / sizes[self._codes]
        self._averaging = sparse.csr_array((shares, (self._codes, np.arange(len(groups)))))
        self._basis = np.empty((len(groups), 0))  # so that the next line removes only the intercepts
        varying = self.remove(covariates)
        lengths = np.linalg.norm(varying, axis=0)
        if lengths.any():
            self._basis = linalg.orth(varying[:, lengths > 0] / lengths[lengths > 0], rcond=ROUNDING**0.5)
        #: The diagonal of the projection.
        self.leverage = shares + np.vecdot(self._basis, self._basis)
        #: The degrees of freedom that it leaves.
        self.df = len(groups) - len(sizes) - self._basis.shape[1]

    def remove(self, values: np.ndarray) -> np.ndarray:
        """The residuals of each column, in float64. A column that does not vary otherwise is exactly zero."""
        residuals = values.astype(np.float64)
        before = column_squares(residuals)
        residuals -= (self._averaging @ residuals)[self._codes]
        if self._basis.size:
            residuals -= self._basis @ (self._basis.T @ residuals)
        residuals[:, column_squares(residuals) <= ROUNDING * before] = 0
        return residuals


def column_squares(values: np.ndarray) -> np.ndarray:
    """Each column's sum of squares."""
    return np.einsum("ij,ij->j", values, values)


def inverse_or_zero(values: np.ndarray) -> np.ndarray:
    """One over each positive value, and zero for the others."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)


def is_shown(values: np.ndarray) -> np.ndarray:
    """Whether enough cells differ from each column's ends. A count of zero is its lowest value, on any scale."""
    above_lowest = np.count_nonzero(values > values.min(axis=0), axis=0)
    below_highest = np.count_nonzero(values < values.max(axis=0), axis=0)
    return np.minimum(above_lowest, below_highest) >= MIN_CELLS_SHOWING
