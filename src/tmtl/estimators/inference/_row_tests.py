"""The test of each gene against all proteins at once, which asks whether its row of coefficients is zero."""

import numpy as np
from scipy import special

from ._cells import column_squares
from ._scores import Scores

# The robust test costs a covariance matrix a gene and can only raise a p-value, so larger ones go without it.
_WORTH_CHECKING = 0.1


def whitener_of(Y: np.ndarray, df: int) -> np.ndarray:
    """A matrix that makes the proteins nearly uncorrelated. Their correlations are shrunk by ``K / (K + df)``."""
    n_proteins = Y.shape[1]
    sd = np.sqrt(column_squares(Y) / df)
    shrinkage = n_proteins / (n_proteins + df)
    values, vectors = np.linalg.eigh(Y.T @ Y / np.outer(sd, sd) / df)
    return vectors / np.sqrt((1 - shrinkage) * values + shrinkage) / sd[:, None]


class RowTest:
    """Tests the squared length Q of a whitened row of estimates, which is ``|sum_i z_i e_i|^2`` without an effect."""

    def __init__(self, residuals: np.ndarray, whitener: np.ndarray, df: int) -> None:
        self._whitener = whitener
        self._residuals = (residuals @ whitener).astype(np.float32)
        covariance = self._residuals.T.astype(np.float64) @ self._residuals / df
        # Q's cumulants if z points anywhere among the df directions of the residuals.
        self._mean = np.trace(covariance)
        excess = np.linalg.eigvalsh(covariance)[::-1][:df] - self._mean / df
        rest = df - len(excess)
        self._second, self._third = (np.sum(excess**k) + rest * (-self._mean / df) ** k for k in (2, 3))

    def pvalues(self, scores: Scores) -> np.ndarray:
        """The larger of two p-values: for cells that are all alike, and for cells with noise of their own."""
        lengths = column_squares(scores.directions)
        statistics = column_squares((scores.estimates @ self._whitener).T) / lengths
        pvalues = self._tail(statistics - self._mean, self._second, self._third)
        first = (scores.first @ self._whitener).astype(np.float32)
        for j in np.flatnonzero(pvalues < _WORTH_CHECKING):
            terms = np.outer(scores.unexplained[:, j].astype(np.float32), first[j])
            terms += self._residuals  # the residuals without gene j
            terms *= (scores.directions[:, j] * np.sqrt(scores.inflation / lengths[j])).astype(np.float32)[:, None]
            pvalues[j] = max(pvalues[j], self._under_sign_flips(statistics[j], terms))
        return pvalues

    def _under_sign_flips(self, statistic: float, terms: np.ndarray) -> float:
        """Q against ``|sum_i +-v_i|^2``, whose cumulants are those of the products v_i'v_l of different cells."""
        covariance = terms.T @ terms
        own = np.vecdot(terms, terms).astype(np.float64)
        with_all = np.vecdot(terms @ covariance, terms)
        wide = covariance.astype(np.float64)
        second = np.vdot(wide, wide) - own @ own
        third = np.vdot(wide @ wide, wide) - 3 * own @ with_all + 2 * np.sum(own**3)
        return float(self._tail(np.array([statistic - own.sum()]), second, third)[0])

    def _tail(self, excess: np.ndarray, second: float, third: float) -> np.ndarray:
        """The tail of ``s (chi^2(f) - f)`` with the variance ``2 second`` and the third cumulant ``8 third``."""
        if not second > 0:
            return np.ones(len(excess))
        scale = max(third / second, np.sqrt(second / len(self._whitener)))  # so that f is at most K
        df = second / scale**2
        return special.chdtrc(df, np.maximum(excess / scale + df, 0))
