"""The loss's negative gradient, computed only on the rows where it can matter.

In full it costs one product for each domain, and with every domain as a target in turn that is quadratic in the
domains. But most contrast rows lie far below their threshold, and a bound from an earlier point proves it.
"""

import numpy as np

from ._loss import Loss, row_norms

_MOST = 0.5  # beyond this share of the rows, picking them out costs more than computing all


class Gradient:
    """The negative gradient at the coefficients that are `values` on `rows`: some rows exact, the others bounded."""

    def __init__(self, loss: Loss, rows: np.ndarray, values: np.ndarray, bounds: np.ndarray) -> None:
        """`bounds` are at least the norms of its stacked rows."""
        self._loss, self._rows, self._values, self._bounds = loss, rows, values, bounds
        self._exact = np.empty((0, loss.n_tasks), loss.dtype)
        self._position = np.full(len(bounds), -1)  # of each stacked row in `_exact`

    @classmethod
    def known(cls, loss: Loss, rows: np.ndarray, values: np.ndarray, correlation: np.ndarray) -> "Gradient":
        """From all of its stacked rows."""
        gradient = cls(loss, rows, values, row_norms(correlation))
        gradient._exact, gradient._position = correlation, np.arange(len(correlation))
        return gradient

    def moved(self, rows: np.ndarray, values: np.ndarray) -> "Gradient":
        """The gradient at other coefficients, with nothing computed yet."""
        both = np.union1d(rows, self._rows)
        step = np.zeros((len(both), values.shape[1]), values.dtype)
        step[both.searchsorted(rows)] = values
        step[both.searchsorted(self._rows)] -= self._values
        return Gradient(self._loss, rows, values, self._bounds + self._loss.drift(both, step))

    def on(self, rows: np.ndarray) -> np.ndarray:
        """The sorted stacked `rows`."""
        self._compute(rows)
        return self._exact[self._position[rows]]

    def strengths(self, thresholds: np.ndarray, exact_above: float) -> np.ndarray:
        """Each row's norm over its block's threshold. Values up to `exact_above` may be upper bounds."""
        limits = np.repeat(thresholds, self._loss.p)
        wanted = self._bounds > exact_above * limits
        wanted[self._rows] = True  # the caller needs these next, and one product is cheaper than two
        self._compute(np.flatnonzero(wanted))
        return np.divide(self._bounds, limits, out=np.zeros(len(limits)), where=np.isfinite(limits))

    def _compute(self, rows: np.ndarray) -> None:
        new = rows[self._position[rows] < 0]
        if len(new) > _MOST * len(self._bounds):
            self._exact = self._loss.correlation(self._rows, self._values)
            self._position, self._bounds = np.arange(len(self._exact)), row_norms(self._exact)
        elif len(new):
            exact = self._loss.correlation_on(new, self._rows, self._values)
            self._position[new] = len(self._exact) + np.arange(len(new))
            self._exact = np.vstack([self._exact, exact]) if len(self._exact) else exact
            self._bounds[new] = row_norms(exact)
