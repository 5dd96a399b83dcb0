"""The desparsified estimates of some genes, and the terms that their tests are made of."""

from dataclasses import dataclass

import numpy as np

from ._cells import column_squares
from ._first_fit import FirstFit

# The least that a direction must be worth, in cells: by its length, and by how evenly it is spread over them.
_MIN_CELLS_WORTH = 3
_MAX_LEVERAGE = 0.95


@dataclass(frozen=True)
class Scores:
    """Each array has a column, or a row, for each of the `genes`."""

    genes: np.ndarray
    #: (cells, genes): the directions z, scaled so that z'x = 1. An estimate's error is then about z' noise.
    directions: np.ndarray
    #: (cells, genes): the genes' residuals u on the other selected genes. Changing a coefficient by c moves the first
    #: fit's residuals by -u c.
    unexplained: np.ndarray
    #: (genes, proteins): the first fit's coefficients, and the desparsified ones.
    first: np.ndarray
    estimates: np.ndarray
    #: (cells,): 1 / (1 - leverage), which gives a squared residual the size of the squared noise.
    inflation: np.ndarray
    #: (genes,): the cells that a direction rests on, (sum z^2)^2 / sum z^4.
    n_effective: np.ndarray


class Desparsifier:
    """``b_j = B_j + z_j'(Y - X B) / z_j'x_j``, for the first fit B and a z_j without the other selected genes."""

    def __init__(self, X: np.ndarray, fit: FirstFit, directions: np.ndarray, leverage: np.ndarray) -> None:
        self._X = X
        self._fit = fit
        self._directions = directions
        self._selected = X[:, fit.selected]
        # Column s is the residual of selected gene s on the others, over its sum of squares.
        self._duals = self._selected @ fit.inverse_gram
        self._inflation = 1 / (1 - np.minimum(leverage + np.vecdot(self._duals, self._selected), _MAX_LEVERAGE))

    def scores(self, genes: np.ndarray) -> Scores:
        """The scores of those `genes` that can be told apart from the others."""
        X = self._X[:, genes]
        Z = self._without_other_selected(self._X @ self._directions[genes].T, genes)
        own = np.einsum("ij,ij->j", Z, X)
        squares = column_squares(Z)
        fourth_powers = column_squares(Z * Z)
        is_distinct = own**2 > _MIN_CELLS_WORTH * np.maximum(squares, 1)
        kept = is_distinct & (squares**2 > _MIN_CELLS_WORTH * fourth_powers)

        genes = genes[kept]
        Z = Z[:, kept] / own[kept]
        first = self._fit.coefs[genes]
        return Scores(
            genes=genes,
            directions=Z,
            unexplained=self._without_other_selected(X[:, kept], genes),
            first=first,
            estimates=first + Z.T @ self._fit.residuals,
            inflation=self._inflation,
            n_effective=squares[kept] ** 2 / fourth_powers[kept],
        )

    def _without_other_selected(self, columns: np.ndarray, genes: np.ndarray) -> np.ndarray:
        """Each column's residual on the selected genes, but for its own gene."""
        residuals = columns - self._duals @ (self._selected.T @ columns)
        _, among_genes, among_selected = np.intersect1d(genes, self._fit.selected, return_indices=True)
        duals = self._duals[:, among_selected]
        slopes = np.einsum("ij,ij->j", duals, columns[:, among_genes]) / column_squares(duals)
        residuals[:, among_genes] += duals * slopes
        return residuals
