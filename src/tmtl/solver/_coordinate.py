"""One lasso a task, by coordinate descent on working sets.

The tasks' supports differ, so ADMM's shared factorisation would cover nearly every row. Here only the gradient is
shared, as one matrix product a round.
"""

import numpy as np

from ._loss import CommonLoss
from ._precision import has_stalled
from ._solution import Point, Solution, Stopping, relative_gap

_MAX_SWEEPS = 100_000
_ROUND_LENGTH = 2_000
_NEAR_THRESHOLD = 0.95
_MIN_NEW_ROWS = 40
_MAX_GRAM_ROWS = 1_500  # tasks share a dense Gram matrix while their working sets together stay under this


def solve_taskwise(previous: Solution, thresholds: np.ndarray, stopping: Stopping, live: np.ndarray) -> Solution:
    """Minimise each `live` task's loss plus its entry-wise penalty; `thresholds` is (blocks, tasks).

    The other tasks keep their coefficients.
    """
    point = previous.point
    loss = point.loss
    pinned = np.isinf(thresholds)[point.rows // loss.p] & live & (point.values != 0)
    stale = pinned.any(axis=0)
    values = np.where(pinned, 0, point.values)
    gaps = _gaps(loss.cross, loss.total_squares, point.rows, values, point.correlation, thresholds)[0]
    pending = live & (stale | (gaps > stopping.goal))
    if not pending.any():
        return Solution(point, float(gaps[live].max()), 0, True)

    coefs, correlation = np.zeros_like(point.correlation), point.correlation.copy()
    coefs[point.rows] = values
    n_iter = 0
    for tasks, group in loss.groups:
        local = np.flatnonzero(pending[tasks])
        if len(local):
            columns = tasks[local]
            part, gradient = coefs.take(columns, axis=1), correlation.take(columns, axis=1)
            gaps[columns], sweeps = _solve_group(
                group, local, part, gradient, stale[columns].any(), thresholds[:, columns], stopping
            )
            coefs[:, columns], correlation[:, columns], n_iter = part, gradient, max(n_iter, sweeps)
    gap = float(gaps[live].max())
    return Solution(Point(loss, np.arange(len(coefs)), coefs, correlation), gap, n_iter, gap <= stopping.tol)


def _gaps(
    cross: np.ndarray,
    total_squares: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    correlation: np.ndarray,
    thresholds: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each task's relative duality gap and residual sum of squares."""
    blocks = correlation.reshape(len(thresholds), -1, correlation.shape[1])
    violation = (np.abs(blocks).max(axis=1) / thresholds).max(axis=0)
    inner = (values * correlation[rows]).sum(axis=0, dtype=np.float64)
    squares = np.maximum(total_squares - (values * cross[rows]).sum(axis=0, dtype=np.float64) - inner, 0)
    finite = np.where(np.isinf(thresholds), 0, thresholds)
    penalty = (np.abs(values) * finite[rows // blocks.shape[1]]).sum(axis=0)
    return relative_gap(squares, inner, penalty, violation, total_squares), squares


def _solve_group(
    loss: CommonLoss,
    tasks: np.ndarray,
    coefs: np.ndarray,
    correlation: np.ndarray,
    stale: bool,
    thresholds: np.ndarray,
    stopping: Stopping,
) -> tuple[np.ndarray, int]:
    """Solve `tasks`, updating their dense `coefs` and `correlation` in place. Returns their gaps and the sweeps."""
    from . import _kernels  # numba is slow to import

    cross, total_squares = loss.cross.take(tasks, axis=1), loss.total.total_squares[tasks]
    limits = np.repeat(thresholds.astype(coefs.dtype), loss.total.design.p, axis=0)
    max_sweeps = stopping.limit(_MAX_SWEEPS)
    changed, sweeps = np.arange(len(tasks) if stale else 0), 0
    history: list[float] = []
    while True:
        rows = np.flatnonzero(coefs.any(axis=1))
        values = coefs[rows]
        if len(changed):
            correlation[:, changed] = loss.correlation(rows, values.take(changed, axis=1), tasks[changed])
        gaps, squares = _gaps(cross, total_squares, rows, values, correlation, thresholds)
        changed = np.flatnonzero(gaps > stopping.goal)
        history.append(gaps.max())
        if not len(changed) or sweeps >= max_sweeps or has_stalled(history, coefs.dtype):
            return gaps, sweeps
        chosen = _working_sets(coefs[:, changed].T, np.abs(correlation[:, changed] / limits[:, changed]).T)
        budget, used = min(_ROUND_LENGTH, max_sweeps - sweeps), 1
        for batch in _batches(chosen, np.arange(len(changed))):
            rows, columns = np.flatnonzero(chosen[batch].any(axis=0)), changed[batch]
            mask = np.ascontiguousarray(chosen[batch][:, rows])
            limit, part, gradient = (np.ascontiguousarray(a[rows][:, columns].T) for a in (limits, coefs, correlation))
            goal = 0.25 * stopping.goal * total_squares[columns]
            gram, blocks = loss.dense_gram(rows), rows // loss.total.design.p
            used = max(
                used, _kernels.descend(gram, blocks, mask, limit, part, gradient, squares[columns], goal, budget)
            )
            coefs[np.ix_(rows, columns)] = part.T
        sweeps += used


def _working_sets(coefs: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """A (tasks, rows) mask of each task's active rows, and the strongest of those near or past their threshold."""
    active = coefs != 0
    entering = (strength > _NEAR_THRESHOLD) & ~active
    room = np.maximum(_MIN_NEW_ROWS, 2 * active.sum(axis=1))
    for task in np.flatnonzero(entering.sum(axis=1) > room):
        rows = np.flatnonzero(entering[task])
        entering[task, rows[np.argpartition(strength[task, rows], -room[task])[: -room[task]]]] = False
    return active | entering


def _batches(chosen: np.ndarray, tasks: np.ndarray) -> list[np.ndarray]:
    if len(tasks) == 1 or chosen[tasks].any(axis=0).sum() <= _MAX_GRAM_ROWS:
        return [tasks]
    return [batch for half in np.array_split(tasks, 2) for batch in _batches(chosen, half)]
