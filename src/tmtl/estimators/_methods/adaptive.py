"""A linear model that learns how much to borrow from each source."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...solver._arrays import observed_patterns
from .._bayes import Compressed, Prior, fit_sharp_and_dense
from .._borrowing import borrow, nonnegative_solution
from .._cells import Cells
from .._problem import Fit, Problem
from .baselines import target_only
from .transfer import debiased

_OWN_SHARE = 0.2  # of the dense model, taken from the target's own: their errors differ, so the mean beats both
# Weights of the dense model, `debiased` and `target_only` before any held-out cell is seen, and how sure they are.
_BLEND = np.array([0.85, 0.1, 0.05])
_BLEND_SD = 0.25


def adaptive(problem: Problem) -> dict[int, Fit]:
    """Blend a dense transfer model with the sparse methods, by their errors on held-out cells."""
    final = [list(_regressions(cells)) for cells in problem.final.train]
    own = np.array([_own_model(cells, parts) for cells, parts in zip(problem.final.train, final, strict=True)])
    fits = {}
    for target in problem.targets:
        sparse = [problem.fit(method)[target] for method in (debiased, target_only)]
        dense = [_transfer_model(list(_regressions(fold.train[target])), own, target)[0] for fold in problem.folds]
        coef, source_weights = _transfer_model(final[target], own, target)
        dense.append((1 - _OWN_SHARE) * coef + _OWN_SHARE * own[target])

        members = [np.array(stage) for stage in zip(dense, *(fit.coefs for fit in sparse), strict=True)]
        blend = _blend([fold.validation[target] for fold in problem.folds], members[:-1]).astype(coef.dtype)
        measured = problem.final.train[target].observed.any(axis=0)  # the others can only come from the sources
        coefs = [np.where(measured, np.tensordot(blend, stage, 1), stage[1]) for stage in members]
        fits[target] = Fit(coefs, effort=sparse[0].effort.plus(sparse[1].effort), source_weights=source_weights)
    return fits


def _regressions(cells: Cells) -> Iterator[tuple[np.ndarray, Compressed]]:
    for tasks in observed_patterns([cells.Y]):
        design, Y = cells.measuring(tasks)
        if design.n > 1:
            yield tasks, Compressed.of(design, Y)


def _own_model(cells: Cells, regressions: Sequence[tuple[np.ndarray, Compressed]]) -> np.ndarray:
    coef = np.zeros((cells.X.shape[1], cells.Y.shape[1]), cells.X.dtype)
    for tasks, data in regressions:
        coef[:, tasks] = fit_sharp_and_dense(data, Prior(data.X, np.ones(len(coef), coef.dtype)))
    return coef


def _transfer_model(
    regressions: Sequence[tuple[np.ndarray, Compressed]], own: np.ndarray, target: int
) -> tuple[np.ndarray, np.ndarray]:
    """The dense model's coefficients, and the weight that it gives each source."""
    is_source = np.arange(len(own)) != target
    coef, weights = np.zeros_like(own[0]), np.where(is_source, 0.0, np.nan)
    for tasks, data in regressions:
        loan = borrow(data, own if len(tasks) == own.shape[2] else own.take(tasks, axis=2), is_source)
        left = data.minus(loan.coef)
        coef[:, tasks] = loan.coef + fit_sharp_and_dense(left, loan.prior, expected=data.Y - left.Y)
        weights += loan.weights * len(tasks) / own.shape[2]
    return coef, weights


def _blend(validation: Sequence[Cells], members: Sequence[np.ndarray]) -> np.ndarray:
    """Convex weights that minimise the held-out error, pulled toward `_BLEND` as far as that error is noisy."""
    errors = np.concatenate(
        [
            [np.nan_to_num(cells.Y - cells.predict(coef)) for coef in coefs]
            for cells, coefs in zip(validation, members, strict=True)
        ],
        axis=1,
        dtype=np.float64,
    )
    residual = np.tensordot(_BLEND, errors, 1)
    moves = errors - residual
    flat = moves.reshape(len(moves), -1)
    gram, slopes = flat @ flat.T, np.vecdot(moves, residual)
    if not gram.any():
        return _BLEND
    # A cell's proteins are correlated, so the noise is measured with cells as the units.
    pull = (slopes**2).sum() / gram.trace() / _BLEND_SD**2
    stiff = 100 * (gram.trace() + pull)  # holds the sum at one
    system = gram + pull * np.eye(len(gram))
    weights = nonnegative_solution(system + stiff, pull * _BLEND - slopes.sum(axis=1) + stiff)
    return weights / weights.sum()
