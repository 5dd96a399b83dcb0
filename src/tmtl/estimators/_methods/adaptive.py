"""A linear model that learns how much to borrow from each source."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...solver import observed_patterns
from .._bayes import Compressed, Prior, fit_sharp_and_dense
from .._borrowing import borrow, nonnegative_solution
from .._cells import Cells
from .._problem import Fit, Problem
from .baselines import target_only
from .ridge import ridge
from .transfer import debiased

# The members are the transfer model, the target's own model, `debiased`, `target_only` and `ridge`. The prior on their
# weights has three modes: sources that help with many small effects, as in CITE-seq; a sparse truth; sources of no use.
_MODES = np.array([[0.64, 0.22, 0.1, 0.04, 0.0], [0.0, 0.0, 1.0, 0.0, 0.0], [0.0, 0.5, 0.0, 0.1, 0.4]])
_MODE_ODDS = np.array([0.8, 0.1, 0.1])
_MODE_SDS = np.array([0.25, 0.15, 0.25])


def adaptive(problem: Problem) -> dict[int, Fit]:
    """Blend two dense models with other methods' fits, by their errors on held-out cells."""
    final = [list(_regressions(cells)) for cells in problem.final.train]
    own = np.array([_own_model(cells, parts) for cells, parts in zip(problem.final.train, final, strict=True)])
    fits = {}
    for target in problem.targets:
        others = [problem.fit(method)[target] for method in (debiased, target_only, ridge)]
        transfer, alone = [], []
        for fold in problem.folds:
            regressions = list(_regressions(fold.train[target]))
            alone.append(_own_model(fold.train[target], regressions))
            transfer.append(_transfer_model(regressions, alone[-1], own, target)[0])
        coef, source_weights = _transfer_model(final[target], own[target], own, target)

        stages = zip([*transfer, coef], [*alone, own[target]], *(fit.coefs for fit in others), strict=True)
        members = [np.array(stage) for stage in stages]
        blend = _blend([fold.validation[target] for fold in problem.folds], members[:-1]).astype(coef.dtype)
        measured = problem.final.train[target].observed.any(axis=0)  # the others can only come from the sources
        coefs = [np.where(measured, np.tensordot(blend, stage, 1), stage[2]) for stage in members]
        fits[target] = Fit(coefs, effort=others[0].effort.plus(others[1].effort), source_weights=source_weights)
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
    regressions: Sequence[tuple[np.ndarray, Compressed]], alone: np.ndarray, own: np.ndarray, target: int
) -> tuple[np.ndarray, np.ndarray]:
    """The transfer model's coefficients, and the weight that it gives each source."""
    is_source = np.arange(len(own)) != target
    coef, weights = np.zeros_like(own[0]), np.where(is_source, 0.0, np.nan)
    for tasks, data in regressions:
        loan = borrow(data, alone[:, tasks], own if len(tasks) == own.shape[2] else own.take(tasks, axis=2), is_source)
        left = data.minus(loan.coef)
        coef[:, tasks] = loan.coef + fit_sharp_and_dense(left, loan.prior, expected=data.Y - left.Y)
        weights += loan.weights * len(tasks) / own.shape[2]
    return coef, weights


def _blend(validation: Sequence[Cells], members: Sequence[np.ndarray]) -> np.ndarray:
    """Convex weights that minimise the held-out error, pulled toward the prior as far as that error is noisy."""
    errors = np.concatenate(
        [
            [np.nan_to_num(cells.Y - cells.predict(coef)) for coef in coefs]
            for cells, coefs in zip(validation, members, strict=True)
        ],
        axis=1,
        dtype=np.float64,
    )
    residual = np.tensordot(_MODES[0], errors, 1)
    moves = errors - residual
    flat = moves.reshape(len(moves), -1)
    gram, slopes = flat @ flat.T, np.vecdot(moves, residual)
    # A cell's proteins are correlated, so the noise is measured with cells as the units.
    noise = slopes.var(axis=1).sum() * slopes.shape[1] / (gram.trace() or 1.0)
    if noise == 0:
        return _MODES[0]
    gram, slope = gram / noise, slopes.sum(axis=1) / noise
    blends, costs = [], []
    for mode, sd in zip(_MODES, _MODE_SDS, strict=True):
        system = gram + np.eye(len(gram)) / sd**2
        stiff = 100 * system.trace()  # holds the sum at one
        weights = nonnegative_solution(system + stiff, mode / sd**2 - slope + stiff)
        weights /= weights.sum()
        blends.append(weights)
        costs.append(weights @ gram @ weights / 2 + slope @ weights + ((weights - mode) ** 2).sum() / (2 * sd**2))
    return np.average(blends, axis=0, weights=_MODE_ODDS * np.exp(min(costs) - np.array(costs)))
