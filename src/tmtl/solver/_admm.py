"""The default solver: ADMM on a working set of rows, stopped by the duality gap.

Each round certifies the current point on all rows, picks the rows that matter, factorises once and iterates. ADMM
runs in its Douglas-Rachford form, whose one variable ``w`` is the sparse iterate plus the scaled dual. Each row's
rho is near its threshold over its norm, which is the penalty's curvature. With over-relaxation and Anderson
acceleration, a penalty takes 10 to 30 iterations.
"""

import numpy as np

from ._linear import LinearSolver, factorise
from ._loss import row_norms
from ._precision import has_stalled
from ._solution import NEAR_THRESHOLD, Point, Solution, Stopping, group_gap, relative_gap

_MAX_ITER = 5_000
_ROUND_LENGTH = 40  # iterations before the working set and rho are chosen again
_RELAXATION = 1.8
_ANDERSON_MEMORY = 5
_MIN_NEW_ROWS = 200
_RHO_CAP = 6  # in units of the row's curvature


def solve_working_set(previous: Solution, thresholds: np.ndarray, stopping: Stopping) -> Solution:
    """Minimise the loss plus the row-wise penalty with one threshold a block, starting from `previous`."""
    point = previous.point.without(np.isinf(thresholds))
    max_iter = stopping.limit(_MAX_ITER)
    gaps, n_iter = [group_gap(point, thresholds)], 0
    while gaps[-1] > stopping.goal and n_iter < max_iter and not has_stalled(gaps, point.loss.dtype):
        # A round stops on an estimate of the gap. Each time that it was too hopeful, ask for more.
        n_rounds = len(gaps) - 1
        goal = stopping.goal * 0.6 ** min(n_rounds, 10)
        # Pinning a contrast jolts the gradient of every gene that correlates with it, but the solution moves little.
        guide = previous.point if n_rounds == 0 and previous.converged else point
        point, used = _run_round(point, guide, thresholds, goal, min(_ROUND_LENGTH + 10 * n_rounds, max_iter - n_iter))
        gaps.append(group_gap(point, thresholds))
        n_iter += used
    return Solution(point, gaps[-1], n_iter, gaps[-1] <= stopping.tol)


def _working_set(point: Point, thresholds: np.ndarray) -> np.ndarray:
    """The active rows, and the strongest of those near or past their threshold."""
    strength = point.gradient.strengths(thresholds, NEAR_THRESHOLD)
    strength[point.rows] = 0
    entering = np.flatnonzero(strength > NEAR_THRESHOLD)
    room = max(_MIN_NEW_ROWS, 3 * len(point.rows))
    if len(entering) > room:
        entering = entering[np.argpartition(strength[entering], -room)[-room:]]
    return np.sort(np.concatenate([point.rows, entering]))


def _factorise_safely(point: Point, rows: np.ndarray, rho: np.ndarray) -> tuple[LinearSolver, np.ndarray]:
    """Any rho gives the same solution, so raise it when rounding breaks the factorisation."""
    for _ in range(5):
        try:
            return factorise(point.loss, rows, rho), rho
        except np.linalg.LinAlgError:
            rho = 10 * rho
    return factorise(point.loss, rows, rho), rho


def _run_round(
    point: Point, guide: Point, block_thresholds: np.ndarray, goal: float, max_iter: int
) -> tuple[Point, int]:
    """Iterate from `point`, with rho and the dual variable taken from the gradient at `guide`."""
    from . import _kernels  # numba is slow to import

    loss = point.loss
    rows = _working_set(point, block_thresholds)
    thresholds = block_thresholds[rows // loss.p].astype(loss.dtype)
    anchor, dual = point.on(rows), guide.gradient.on(rows)
    gradient_norms = row_norms(dual)
    curvature = loss.diagonal[rows]
    curvature = np.maximum(curvature, 1e-12 * curvature.max())

    # At a row of norm r the penalty has curvature threshold / r in all directions but one. With that as rho, ADMM
    # is exact in those directions after one step. The row's norm is guessed by one coordinate step.
    norms = np.maximum(gradient_norms - thresholds, 0) / curvature
    norms[rows.searchsorted(point.rows)] += point.norms
    rho = 1 / (norms / thresholds + 1 / (_RHO_CAP * curvature))
    solve, rho = _factorise_safely(point, rows, np.maximum(rho, np.finfo(loss.dtype).eps ** 0.5 * curvature))

    # The linear step solves for x - anchor, so that its rounding error shrinks from round to round.
    offset = point.gradient.on(rows) - rho[:, None] * anchor
    w = anchor + dual * (thresholds / np.maximum(gradient_norms, thresholds) / rho)[:, None]
    shrink, rhs = np.empty_like(rho), np.empty_like(w)
    iterates, residuals = np.empty((2, _ANDERSON_MEMORY, *w.shape), w.dtype)
    history = (iterates.reshape(_ANDERSON_MEMORY, -1), residuals.reshape(_ANDERSON_MEMORY, -1))
    products, count = np.zeros((_ANDERSON_MEMORY, _ANDERSON_MEMORY)), 0
    squares, total_squares = point.products[0], float(loss.total_squares.sum())

    _kernels.reflect(w, rho, thresholds, offset, shrink, rhs)
    n_iter, estimate = 0, np.inf
    while estimate > goal and n_iter < max_iter:
        slot = count % _ANDERSON_MEMORY
        inner, penalty, violation = _kernels.relax(
            w, shrink, solve(rhs), anchor, rho, curvature, thresholds, _RELAXATION, iterates[slot], residuals[slot]
        )
        count = _kernels.extrapolate(*history, products, count, w.reshape(-1))
        _kernels.reflect(w, rho, thresholds, offset, shrink, rhs)
        n_iter, estimate = n_iter + 1, relative_gap(squares, inner, penalty, violation, total_squares)
    return point.moved(rows, shrink[:, None] * w), n_iter
