"""The test and the interval of each gene and protein."""

import numpy as np
from scipy import special

from ._cells import column_squares
from ._scores import Scores

_LEVEL = 0.95


def pair_tests(scores: Scores, residuals: np.ndarray, df: int, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The p-values and the intervals' half-widths: the more cautious of two t-tests.

    The ordinary variance fails if the cells that show a gene are noisier, or if one of them is an outlier. The sandwich
    fails if they agree by chance, as in a protein that is mostly zero. Both use the residuals at the gene's own
    estimate, ``r - u (b - B)``. `floor` is each protein's least noise variance.
    """
    U = scores.unexplained
    step = scores.estimates - scores.first
    squares = scores.directions**2

    def weighted_squares(weights: np.ndarray) -> np.ndarray:
        """``sum_i w_ij (r_ik - u_ij step_jk)^2``."""
        along = weights * U
        own = np.einsum("ij,ij->j", along, U)[:, None]
        return weights.T @ residuals**2 - 2 * step * (along.T @ residuals) + step**2 * own

    total = column_squares(residuals) - 2 * step * (U.T @ residuals) + step**2 * column_squares(U)[:, None]
    ordinary_df = df - 1
    ordinary = squares.sum(axis=0)[:, None] * np.maximum(total / ordinary_df, floor)

    n_effective = scores.n_effective[:, None]
    sandwich_df = np.minimum(n_effective - 1, ordinary_df)
    sandwich = weighted_squares(squares * scores.inflation[:, None]) * n_effective / (n_effective - 1)
    sandwich = np.maximum(sandwich, np.finfo(float).eps * ordinary)

    ordinary_p, ordinary_width = _t_test(scores.estimates, ordinary, ordinary_df)
    sandwich_p, sandwich_width = _t_test(scores.estimates, sandwich, sandwich_df)
    return np.maximum(ordinary_p, sandwich_p), np.maximum(ordinary_width, sandwich_width)


def _t_test(estimates: np.ndarray, variances: np.ndarray, df: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    errors = np.sqrt(variances)
    return 2 * special.stdtr(df, -np.abs(estimates) / errors), errors * special.stdtrit(df, (1 + _LEVEL) / 2)
