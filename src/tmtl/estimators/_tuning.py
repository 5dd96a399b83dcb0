"""Choose the penalties of a lasso-type loss on held-out target cells, then refit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..solver import Loss, Path, Point, Solution
from ._cells import Cells, loss_of
from ._grids import Grid, make_grids
from ._options import CARTESIAN
from ._problem import Effort, Fit, Problem, Trial

# A path ends once the validation loss is rising, and either the penalty is this many times under the best one ...
_PATIENCE = 6.0
# ... or the loss is above the best by this share.
_CLEAR_RISE = 0.001
# The first genes to enter may hurt before the rest help, so a rise above the zero model must be larger.
_CLEAR_RISE_FROM_ZERO = 0.02
# The step that shows the rise is the dearest of a path. A costly one is abandoned if its preview rises by this share.
_PREVIEW_RISE = 0.005
# One response's loss is noisy, and drifts on long after it has levelled off. So once its solution has this many
# coefficients, each step must lower it by this share.
_MANY_COEFFICIENTS, _CLEAR_FALL = 150, 0.03


class _Search:
    """One target's best penalties so far, for each unit."""

    def __init__(self, validation: Sequence[Cells], loss: Loss, *, taskwise: bool) -> None:
        self._validation, self._taskwise = validation, taskwise
        self._scored = np.any([cells.observed.any(axis=0) for cells in validation], axis=0)
        zero = np.zeros((loss.p, loss.n_tasks), loss.dtype)
        self._null = self._errors([zero] * len(validation))
        self._best = np.full(len(self._null), np.inf)
        self._families = np.full(len(self._null), "", dtype=object)
        self._trials: list[Trial] = []
        self._chosen = 0
        self._seen: Sequence[Point] = ()
        self.penalties = np.zeros((loss.n_blocks, len(self._null)))
        self.coefs = [zero] * len(validation)
        self.start = (np.empty(0, np.intp), zero[:0])
        self.effort = Effort()
        self.restart()

    def restart(self) -> None:
        """Begin another grid."""
        self.live = np.ones(len(self._null), bool)
        self._last = self._lowest = np.full(len(self._null), np.inf)
        self._lowest_at = np.zeros(len(self._null))
        self._seen = ()

    def _errors(self, coefs: Sequence[np.ndarray]) -> np.ndarray:
        errors = np.sum([cells.squared_errors(c) for cells, c in zip(self._validation, coefs, strict=True)], axis=0)
        # A response that no held-out cell has follows the others.
        return np.where(self._scored, errors, errors.sum()) if self._taskwise else errors.sum(keepdims=True)

    def _note(self, family: str, penalties: np.ndarray, errors: np.ndarray) -> None:
        self._trials.append(Trial(family, float(penalties[0, 0]), float(errors[0] / max(self._null[0], 1e-300))))

    def screen(self, family: str, penalties: np.ndarray, previews: Sequence[Solution]) -> None:
        """End the path if the folds' unfinished solutions are already clearly worse than the best."""
        self.effort = self.effort.plus(Effort(sum(preview.n_iter for preview in previews)))
        errors = self._errors([preview.point.fused for preview in previews])
        if errors > self._lowest * (1 + _PREVIEW_RISE):
            self._note(family, penalties, errors)
            self.live = np.zeros_like(self.live)

    def record(self, family: str, penalties: np.ndarray, solutions: Sequence[Solution], *, may_stop: bool) -> None:
        """Score the folds' solutions at `penalties`, and end the units that have passed their best."""
        points = [solution.point for solution in solutions]
        for solution in solutions:
            self.effort = self.effort.plus(solution)
        errors = self._last if points == self._seen else self._errors([point.fused for point in points])
        better = self.live & (errors < self._best)
        if better.any():
            self._best[better], self._families[better], self._chosen = errors[better], family, len(self._trials)
            self.penalties = np.where(better, penalties, self.penalties)
            self.coefs = [np.where(better, p.fused, old) for p, old in zip(points, self.coefs, strict=True)]
            self.start = (points[0].rows, points[0].values)
        if not self._taskwise:
            self._note(family, penalties, errors)
        self._lowest_at = np.where(errors <= self._lowest, penalties[0], self._lowest_at)
        self._lowest = np.minimum(errors, self._lowest)
        if may_stop:
            rise = np.where((self._lowest < 0.9999 * self._null) | self._taskwise, _CLEAR_RISE, _CLEAR_RISE_FROM_ZERO)
            far = (penalties[0] * _PATIENCE <= self._lowest_at) | (errors > self._lowest * (1 + rise))
            self.live = self.live & ~(far & (errors > self._last)) & (self._null > 0)
            if self._taskwise:
                many = np.count_nonzero(points[0].values, axis=0) >= _MANY_COEFFICIENTS
                self.live &= ~(many & (errors > self._last * (1 - _CLEAR_FALL)))
        self._last, self._seen = errors, points

    def starting_point(self, loss: Loss) -> Point:
        """The first fold's chosen solution, as a start for the refit."""
        return Point(loss, np.arange(loss.p), self.coefs[0]) if self._taskwise else Point(loss, *self.start)

    def finish(self, target: int, refit: Solution) -> Fit:
        """The fit, given the solution on the final stage."""
        norms = refit.point.block_norms()[1:]
        return Fit(
            [*self.coefs, refit.point.fused],
            penalty=self.penalties[0] if self._taskwise else float(self.penalties[0, 0]),
            weights="+".join(sorted(set(self._families))),
            effort=self.effort.plus(refit),
            path=[replace(trial, chosen=i == self._chosen) for i, trial in enumerate(self._trials)],
            contrast_norms=np.where(np.arange(len(norms)) == target, np.nan, norms) if len(norms) else None,
        )


def tune(
    problem: Problem, losses: Sequence[Loss], validation: Mapping[int, Sequence[Cells]], *, taskwise: bool
) -> dict[int, Fit]:
    """Tune on each fold's loss and each target's `validation` cells, then refit on the last of `losses`."""
    options, final = problem.options, losses[-1]
    if options.weights == CARTESIAN and final.n_blocks > 1 and len(validation) > 1:  # each target has its own grid
        return {t: tune(problem, losses, {t: cells}, taskwise=taskwise)[t] for t, cells in validation.items()}

    def new_path(loss: Loss, start: Point | None = None) -> Path:
        return Path(loss, options.stopping, solver=options.solver, taskwise=taskwise, start=start)

    searches = {target: _Search(cells, final, taskwise=taskwise) for target, cells in validation.items()}
    for grid in make_grids(problem, losses[:-1], list(searches), taskwise=taskwise):
        _walk(grid, [new_path(loss) for loss in losses[:-1]], searches, early_stopping=options.early_stopping)

    # Targets share a refit if they chose the same penalties and had the same solution there.
    alike: dict[tuple[bytes, int], dict[int, np.ndarray]] = {}
    for target, search in searches.items():
        alike.setdefault((search.penalties.tobytes(), id(search.start[1])), {})[target] = np.ones_like(search.live)
    fits = {}
    for live in alike.values():
        first = searches[next(iter(live))]
        for target, solution in new_path(final, first.starting_point(final)).advance(first.penalties, live):
            fits[target] = searches[target].finish(target, solution)
    return {target: fits[target] for target in validation}


def _walk(grid: Grid, paths: Sequence[Path], searches: Mapping[int, _Search], *, early_stopping: bool) -> None:
    """Take all folds and targets down the grid in step, so that they share its solves."""

    def live() -> dict[int, np.ndarray]:
        return {target: search.live for target, search in searches.items() if search.live.any()}

    may_stop = early_stopping and grid.descending
    for search in searches.values():
        search.restart()
    for penalties in grid.penalties:
        if may_stop and all(path.is_costly for path in paths):
            for folds in zip(*(path.preview(penalties, live()) for path in paths), strict=True):
                searches[folds[0][0]].screen(grid.weights, penalties, [solution for _, solution in folds])
        for folds in zip(*(path.advance(penalties, live()) for path in paths), strict=True):
            searches[folds[0][0]].record(
                grid.weights, penalties, [solution for _, solution in folds], may_stop=may_stop
            )
        if not live():
            return


def tune_jointly(problem: Problem, losses: Sequence[Loss], *, taskwise: bool = False) -> dict[int, Fit]:
    """Tune one loss a stage, which all targets share."""
    validation = {target: [fold.validation[target] for fold in problem.folds] for target in problem.targets}
    return tune(problem, losses, validation, taskwise=taskwise)


def tune_on_target(
    problem: Problem, target: int, offsets: Sequence[np.ndarray] | None = None, *, taskwise: bool = False
) -> Fit:
    """Tune a lasso of the target's own cells, on what each stage's `offsets` leave unexplained."""
    train = [stage.train[target] for stage in problem.stages]
    validation = [fold.validation[target] for fold in problem.folds]
    if offsets is not None:
        train = [cells.minus(offset) for cells, offset in zip(train, offsets, strict=True)]
        validation = [cells.minus(offset) for cells, offset in zip(validation, offsets[:-1], strict=True)]
    return tune(problem, [loss_of([cells]) for cells in train], {target: validation}, taskwise=taskwise)[target]
