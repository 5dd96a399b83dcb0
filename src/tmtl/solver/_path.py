"""Warm-started solves of one loss, shared between the domains that serve as its target."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ._admm import solve_working_set
from ._coordinate import solve_taskwise
from ._loss import Loss, row_norms
from ._paper import solve_paper
from ._precision import rounding_allowance
from ._solution import Point, Solution, Stopping

_ROW_WISE_SOLVERS = {"working_set": solve_working_set, "paper": solve_paper}
_FEW_TARGETS = 4
_PREVIEW_ITERATIONS = 6
# Further below the penalty that gives zero, float32 cannot resolve a correlation against its threshold.
_FLOAT32_RANGE = 1e-4


class Path:
    """Solves a loss at one set of penalties after another.

    A *unit* is a set of tasks with one penalty: all tasks under the row-wise penalty, or each task if `taskwise`.
    Penalties are on the paper's scale, with shape (blocks, units).
    """

    def __init__(
        self,
        loss: Loss,
        stopping: Stopping,
        *,
        solver: str,
        taskwise: bool = False,
        start: Point | None = None,
        exact_gaps: bool = False,
    ) -> None:
        """With `exact_gaps`, every gap is computed in float64, even where a bound from float32 would do."""
        self._exact_gaps = exact_gaps
        self._loss, self._stopping, self._solver, self._taskwise = loss, stopping, solver, taskwise
        self._shared = Solution(start or Point.zero(loss), np.inf, 0, False)
        self._own: dict[int, Solution] = {}
        shared = loss.cross[: loss.p]
        self._float32_floor = _FLOAT32_RANGE * (np.abs(shared).max(axis=0) if taskwise else row_norms(shared).max())

    @property
    def is_costly(self) -> bool:
        """Whether the targets go on alone, with more contrast rows than there are features."""
        heavy = (np.count_nonzero(own.point.rows >= self._loss.p) > self._loss.p for own in self._own.values())
        return self._solver == "working_set" and not self._taskwise and any(heavy)

    def preview(self, penalties: np.ndarray, live: Mapping[int, np.ndarray]) -> list[tuple[int, Solution]]:
        """`advance` for only a few iterations. An `advance` to the same penalties goes on from there."""
        stopping = self._stopping
        self._stopping = replace(stopping, max_iter=min(_PREVIEW_ITERATIONS, stopping.limit(_PREVIEW_ITERATIONS)))
        solutions = list(self.advance(penalties, live))
        self._stopping = stopping
        return solutions

    def advance(self, penalties: np.ndarray, live: Mapping[int, np.ndarray]) -> Iterator[tuple[int, Solution]]:
        """Yield the solution for each target in `live`, which maps it to a mask of the units that it needs.

        With every contrast free, a solution whose contrast for a domain is zero is also the solution with that
        domain as the target. So that problem is solved once, and the other targets start from it. When only a few
        targets are left and none can use it, each goes on from its own last solution.
        """
        if not live:
            return
        loss = self._loss
        thresholds = penalties * penalty_scale(loss, taskwise=self._taskwise)
        few = len(live) <= _FEW_TARGETS and not self._taskwise
        names_target = self._solver == "paper" and not self._taskwise  # its variables belong to one target
        if loss.n_blocks > 1 and (names_target or len(live) == 1 or (few and live.keys() <= self._own.keys())):
            for target, units in live.items():
                self._own[target] = self._solve(self._own.get(target, self._shared), _pin(thresholds, target), units)
                yield target, self._own[target]
            return
        users = np.sum(list(live.values()), axis=0)
        if loss.n_blocks > 1 and self._taskwise:  # a task that one target needs is solved for that target at once
            thresholds = np.broadcast_to(thresholds, (loss.n_blocks, loss.n_tasks)).copy()
            for target, units in live.items():
                thresholds[1 + target, units & (users == 1)] = np.inf
        shared = self._shared = self._solve(self._shared, thresholds, users > 0)
        blocks, self._own = shared.point.rows // loss.p, {}
        for target, units in live.items():
            if shared.point.values[blocks == 1 + target].any(where=units):
                own = self._solve(shared, _pin(thresholds, target), units)
                if few:  # each holds a whole gradient
                    self._own[target] = own
                yield target, replace(own, n_iter=own.n_iter + shared.n_iter)
            else:
                yield target, shared

    def _solve(self, previous: Solution, thresholds: np.ndarray, units: np.ndarray) -> Solution:
        """Solve in the precision of `previous`, and go on in float64 where float32 does not certify the result."""
        stopping = self._stopping
        if (units & (thresholds.min(axis=0) < self._float32_floor)).any():
            previous = self._widened(previous)
        if previous.point.loss.dtype == np.float64:
            return self._run_solver(previous, thresholds, units, stopping)

        def allowance(point: Point, gap: float) -> float:
            return float(rounding_allowance(point, thresholds, gap, taskwise=self._taskwise)[units].max())

        # A few more iterations cost less than float64, so leave room for the allowance that the start suggests.
        rough = self._run_solver(previous, thresholds, units, stopping.leaving(1.1 * allowance(previous.point, 0)))
        gap = rough.gap + allowance(rough.point, rough.gap)
        if stopping.max_iter is not None:
            stopping = replace(stopping, max_iter=stopping.max_iter - rough.n_iter)
        if not self._exact_gaps and (gap <= stopping.tol or (stopping.max_iter == 0 and not rough.converged)):
            return replace(rough, gap=gap, converged=gap <= stopping.tol)
        precise = self._run_solver(self._widened(rough), thresholds, units, stopping)
        if precise.n_iter == 0:  # float32 was right, and the path can stay in it
            return replace(precise, point=rough.point, n_iter=rough.n_iter)
        return replace(precise, n_iter=rough.n_iter + precise.n_iter)

    def _widened(self, solution: Solution) -> Solution:
        if solution.point.loss.dtype == np.float64:
            return solution
        return replace(solution, point=solution.point.under(self._loss.in_float64))

    def _run_solver(
        self, previous: Solution, thresholds: np.ndarray, units: np.ndarray, stopping: Stopping
    ) -> Solution:
        if self._taskwise:
            thresholds = np.broadcast_to(thresholds, (len(thresholds), self._loss.n_tasks))
            return solve_taskwise(previous, thresholds, stopping, units)
        return _ROW_WISE_SOLVERS[self._solver](previous, thresholds[:, 0], stopping)


def _pin(thresholds: np.ndarray, target: int) -> np.ndarray:
    pinned = thresholds.copy()
    pinned[1 + target] = np.inf
    return pinned


def penalty_scale(loss: Loss, *, taskwise: bool) -> float:
    """The threshold that stands for a penalty of one: the paper divides the loss by ``N K``, or ``N`` for one task."""
    return float(loss.sizes.sum() * (1 if taskwise else loss.n_tasks))


def zeroing_penalty(loss: Loss, weights: np.ndarray, *, taskwise: bool) -> np.ndarray:
    """For each unit, the smallest penalty at which the solution is zero, given each block's weight."""
    if taskwise:
        largest = np.abs(loss.cross).reshape(loss.n_blocks, loss.p, -1).max(axis=1)
    else:
        largest = loss.cross_norms.reshape(loss.n_blocks, -1).max(axis=1, keepdims=True)
    return (largest / weights[:, None]).max(axis=0) / penalty_scale(loss, taskwise=taskwise)
