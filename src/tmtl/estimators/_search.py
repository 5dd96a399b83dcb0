"""One target's view of a path of penalties: its held-out errors, its best step so far, and when to stop.

A *unit* is a set of responses with one penalty: all of them, or each one in a taskwise method.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..solver import Loss, Point, Solution
from ._cells import Cells
from ._fit import Convergence, Linear, Trial
from ._stopping import Curve, has_levelled_off, has_passed_minimum, has_stopped_paying, is_clearly_worse


class Validation:
    """A target's held-out cells in each fold."""

    def __init__(self, folds: Sequence[Cells], loss: Loss, *, taskwise: bool) -> None:
        self._folds, self._taskwise = folds, taskwise
        self._scored = np.any([cells.observed.any(axis=0) for cells in folds], axis=0)
        #: Each unit's error with no coefficients.
        self.null = self.errors([Point.zero(loss)] * len(folds))

    def errors(self, points: Sequence[Point]) -> np.ndarray:
        """Each unit's sum of squared errors, given each fold's solution."""
        pairs = zip(self._folds, points, strict=True)
        errors = np.sum([cells.squared_errors(Linear.of(cells, point.fused)) for cells, point in pairs], axis=0)
        # A response that no held-out cell has follows the others.
        return np.where(self._scored, errors, errors.sum()) if self._taskwise else errors.sum(keepdims=True)


@dataclass(frozen=True, eq=False)
class Choice:
    """Each unit's best step so far."""

    errors: np.ndarray
    families: np.ndarray  # of weights
    penalties: np.ndarray  # (blocks, units)
    coefs: Sequence[np.ndarray]  # one for each fold
    #: The first fold's rows and values at the last step that improved any unit.
    start: tuple[np.ndarray, np.ndarray]

    @classmethod
    def none(cls, loss: Loss, n_units: int, n_folds: int) -> "Choice":
        """A choice that any step improves."""
        zero = Point.zero(loss)
        errors, families = np.full(n_units, np.inf), np.full(n_units, "", dtype=object)
        penalties = np.zeros((loss.n_blocks, n_units))
        return cls(errors, families, penalties, [zero.fused] * n_folds, (zero.rows, zero.values))

    def replaced(
        self, units: np.ndarray, errors: np.ndarray, family: str, penalties: np.ndarray, points: Sequence[Point]
    ) -> "Choice":
        """The choice with a new step for the masked `units`."""
        coefs = [
            point.fused if units.all() else np.where(units, point.fused, old)
            for point, old in zip(points, self.coefs, strict=True)
        ]
        return Choice(
            np.where(units, errors, self.errors),
            np.where(units, family, self.families),
            np.where(units, penalties, self.penalties),
            coefs,
            (points[0].rows, points[0].values),
        )

    def warm_start(self, loss: Loss, *, taskwise: bool) -> Point:
        """The first fold's chosen solution, as a start for the refit."""
        rows, values = (np.arange(loss.p), self.coefs[0]) if taskwise else self.start
        return Point(loss, rows, values.astype(loss.dtype, copy=False))


class Search:
    """Feeds each step's errors to the choice and to the stopping rules."""

    def __init__(self, folds: Sequence[Cells], loss: Loss, *, taskwise: bool) -> None:
        self._validation, self._taskwise = Validation(folds, loss, taskwise=taskwise), taskwise
        self._trials: list[Trial] = []
        self._chosen = 0
        self.choice = Choice.none(loss, len(self._validation.null), len(folds))
        self.convergence = Convergence()
        self.restart()

    def restart(self) -> None:
        """Begin another grid."""
        self.live = np.ones(len(self._validation.null), bool)
        self._curve = Curve.begin(self._validation.null)
        self._points: Sequence[Point] = ()

    @property
    def path(self) -> list[Trial]:
        """The steps taken. A taskwise search has one path for each response, and reports none."""
        return [replace(trial, chosen=i == self._chosen) for i, trial in enumerate(self._trials)]

    def screen(self, family: str, penalties: np.ndarray, previews: Sequence[Solution]) -> None:
        """End the path if the folds' unfinished solutions are already clearly worse than the best."""
        self.convergence += Convergence(sum(preview.n_iter for preview in previews))
        errors = self._validation.errors([preview.point for preview in previews])
        if is_clearly_worse(self._curve, errors):
            self._log(family, penalties, errors)
            self.live = np.zeros_like(self.live)

    def record(self, family: str, penalties: np.ndarray, solutions: Sequence[Solution], *, may_stop: bool) -> None:
        """Score the folds' solutions at `penalties`, and end the units that have passed their best."""
        points = [solution.point for solution in solutions]
        for solution in solutions:
            self.convergence += solution
        errors = self._curve.last if points == self._points else self._validation.errors(points)
        better = self.live & (errors < self.choice.errors)
        if better.any():
            self.choice, self._chosen = (
                self.choice.replaced(better, errors, family, penalties, points),
                len(self._trials),
            )
        self._log(family, penalties, errors)
        self._curve, self._points = self._curve.extended(penalties[0], errors), points
        if may_stop:
            self.live = self.live & ~has_passed_minimum(self._curve, taskwise=self._taskwise)
            if self._taskwise:
                self.live &= ~has_levelled_off(self._curve, np.count_nonzero(points[0].values, axis=0))
            else:
                self.live &= ~has_stopped_paying(self._curve, points[0].block_sizes()[1:], points[0].loss.p)

    def _log(self, family: str, penalties: np.ndarray, errors: np.ndarray) -> None:
        if not self._taskwise:
            relative_mse = errors[0] / max(self._validation.null[0], 1e-300)
            self._trials.append(Trial(family, float(penalties[0, 0]), float(relative_mse)))
