"""Prediction intervals from quantiles of held-out errors.

They are not split-conformal: the errors are those of models fitted on most of a target's cells, and the intervals go
with the final model of all. They come with no guarantee, and their coverage is checked by simulation.
"""

import numpy as np

INTERVAL_LEVELS = np.arange(50, 100) / 100
#: With this many held-out cells, a protein has quantiles of its own. With fewer, proteins share them.
MANY_CELLS = 100
#: A split tests a quarter of the cells, so a target below this size may not reach that.
SMALL_TARGET = 4 * MANY_CELLS
#: With fewer held-out cells, the coverage for one reference is often over 3 points off its level.
_FEW_CELLS = 40


def cells_needed(level: float) -> int:
    """The fewest held-out cells that support a level: one of them must be expected outside the interval."""
    return max(_FEW_CELLS, int(np.ceil(round(1 / (1 - level), 6))))


def interval_radii(errors: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
    """(K, Q) half-widths from (errors, K) held-out errors, of which each protein's stem from `n_cells` cells."""
    radii = _quantiles(np.abs(errors.T), n_cells)
    few = n_cells < MANY_CELLS
    if few.any():
        radii[few] = _shared_radii(errors, n_cells)[few]
    return radii


def refit_factor(before: float, after: float) -> float:
    """How much smaller the final model's errors are than the held-out ones, which came from fewer cells.

    `before` and `after` are the squared test errors of models of half and of three quarters of the cells. Learning
    flattens, so the last quarter is taken to gain half as much again on the log scale: ``(after / before)^(1/2)`` in
    squared error.
    """
    return (after / before) ** 0.25 if after < before else 1.0


def _quantiles(sizes: np.ndarray, n_distinct: np.ndarray) -> np.ndarray:
    """Each row's quantiles at ``level * (1 + 1 / n)``, the rank below which a new error falls that often.

    Splits test the same cells again, so ``n`` counts distinct cells.
    """
    ordered = np.sort(sizes, axis=1)  # NaN goes last
    n = np.isfinite(ordered).sum(axis=1, keepdims=True)
    rank = np.clip(INTERVAL_LEVELS * (1 + 1 / np.maximum(n_distinct[:, None], 1)) * n - 1, 0, np.maximum(n - 1, 0))
    below, above = (np.take_along_axis(ordered, f(rank).astype(np.intp), axis=1) for f in (np.floor, np.ceil))
    return below + (rank % 1) * (above - below)


def _shared_radii(errors: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
    """``s_k q``, where ``s_k`` is a protein's root mean square error and ``q`` a quantile of all ``|e_ik| / s_k(-i)``.

    Each error is scaled by the protein's other errors, as a new cell's would be. So the quantile also pays for the
    noise in ``s_k``, as Student's t does.
    """
    squares = errors.astype(np.float64) ** 2
    n, total = np.isfinite(squares).sum(axis=0), np.nansum(squares, axis=0)
    others = (total - squares) / np.where(n > 1, n - 1, np.nan)
    scaled = np.sqrt(squares / np.where(others > 0, others, np.nan)).reshape(1, -1)
    scales = np.sqrt(total / np.where(n > 1, n, np.nan))[:, None]
    return np.where(scales == 0, 0, scales * _quantiles(scaled, n_cells[total > 0].sum(keepdims=True)))
