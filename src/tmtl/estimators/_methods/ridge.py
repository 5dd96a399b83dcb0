"""Ridge regression of the target's own cells: the baseline that transfer has to beat."""

from collections.abc import Sequence

import numpy as np

from ...solver import Moments, Whitener, observed_patterns
from .._cells import Cells
from .._fit import Fit, Trial
from .._problem import Method, Problem

# Penalties, as multiples of the features' mean sum of squares. The first is as good as infinite.
_STEPS = np.r_[1e8, np.logspace(3.5, -3, 27)]


def _fit(problem: Problem) -> dict[int, Fit]:
    """One penalty for all responses, tuned and refitted like the paper's methods."""
    return {target: _tune(problem, target) for target in problem.targets}


def _tune(problem: Problem, target: int) -> Fit:
    train = [stage.train[target] for stage in problem.stages]
    penalties = _STEPS * (float(np.vdot(train[0].X, train[0].X)) / train[0].X.shape[1] or 1.0)
    errors, null = np.zeros(len(penalties)), 0.0
    for cells, fold in zip(train[:-1], problem.folds, strict=True):
        for tasks in observed_patterns([cells.Y, fold.validation[target].Y]):
            design, Y = cells.measuring(tasks)
            held_out, Y_held_out = fold.validation[target].measuring(tasks)
            if design.n and held_out.n:
                errors += _validation_errors(cells.moments(tasks), Y, held_out.X, Y_held_out, penalties)
                null += float(np.vdot(Y_held_out, Y_held_out))
    best = int(errors.argmin())
    path = [Trial("", float(penalties[i]), errors[i] / (null or 1.0), i == best) for i in range(1, len(penalties))]
    return Fit(problem.linear(target, _coefs(train, penalties[best])), penalty=float(penalties[best]), path=path)


def _validation_errors(
    moments: Moments, Y: np.ndarray, X_new: np.ndarray, Y_new: np.ndarray, penalties: np.ndarray
) -> np.ndarray:
    """The sum of squared errors on new samples at every penalty, from one eigendecomposition."""
    design = moments.design
    X, wide = design.X, design.n < design.p
    values, vectors = design.spectrum
    kept = values > 10 * np.finfo(X.dtype).eps * values[-1]
    values, vectors = values[kept], vectors[:, kept]
    scores = (X_new @ X.T if wide else X_new) @ vectors
    loadings = vectors.T @ (Y if wide else moments.cross)
    gains = 1 / (values + penalties[:, None])
    linear = np.vecdot(scores.T @ Y_new, loadings)
    quadratic = (scores.T @ scores) * (loadings @ loadings.T)
    return float(np.vdot(Y_new, Y_new)) - 2 * gains @ linear + np.vecdot(gains @ quadratic, gains)


def _coefs(stages: Sequence[Cells], penalty: float) -> list[np.ndarray]:
    """For each of `stages`, the minimiser of ``||Y - X B||^2 + penalty * ||B||^2``."""
    coefs = [np.zeros((cells.X.shape[1], cells.Y.shape[1]), cells.X.dtype) for cells in stages]
    for cells, coef in zip(stages, coefs, strict=True):
        for tasks in observed_patterns([cells.Y]):
            coef[:, tasks] = _solve(cells, tasks, penalty)
    return coefs


def _solve(cells: Cells, tasks: np.ndarray, penalty: float) -> np.ndarray:
    design, Y = cells.measuring(tasks)
    X = design.X
    if design.n >= design.p:
        return Whitener(design.gram.copy(), penalty)(cells.moments(tasks).cross.copy())
    return X.T @ (Whitener(X @ X.T, penalty)(Y.copy()) if design.n else Y)


RIDGE = Method("ridge", _fit, borrows=False, baseline=None, description="A dense model of the cell type's own cells")
