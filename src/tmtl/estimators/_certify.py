"""The radii of the target-certified projection, given or chosen by the plug-in rule."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..solver import ConfidenceSets, check_radii
from ._cells import Cells, loss_of
from ._fit import Fit, Linear
from ._methods import METHODS
from ._problem import Problem

PLUGIN = "plugin"
# The plug-in's candidates, loosest first so that a tie leaves the estimate alone: multiples of the penalty that
# `target_only` chose, and the constant in kappa = C K s lam.
_LAMBDA_MULTIPLES = (8.0, 4.0, 2.0, 1.0)
_KAPPA_CONSTANTS = (4.0, 1.0, 0.25)
_TUNING_TOL = 1e-4


@dataclass(frozen=True)
class Certified:
    """A projected estimate."""

    coef: np.ndarray
    radii: tuple[float, float]
    converged: bool


def check_projection(projection: Any) -> None:
    """Refuse anything but None, ``"plugin"`` and a pair of radii."""
    if projection is None or (isinstance(projection, str) and projection == PLUGIN):
        return
    if np.shape(projection) != (2,):
        raise ValueError(f"projection must be None, 'plugin' or the radii (lam, kappa), not {projection!r}.")
    check_radii(*projection)


def certify(problem: Problem, target: int, fit: Fit, projection: Any) -> Certified:
    """Project `fit` onto the confidence set of the target's final cells."""
    sets = _confidence_sets(problem.final.train[target])
    if isinstance(projection, str):
        lam, constant = _tune_plugin(problem, target, fit)
        radii = (lam, _plugin_kappa(sets, lam, constant))
    else:
        radii = (float(projection[0]), float(projection[1]))
    coef, converged = sets.project(fit.coefs[-1].astype(np.float64), *radii)
    return Certified(coef, radii, converged)


def _confidence_sets(cells: Cells) -> ConfidenceSets:
    return ConfidenceSets(loss_of([cells.in_float64()]))


def _plugin_kappa(sets: ConfidenceSets, lam: float, constant: float) -> float:
    return constant * sets.pilot(lam).values.size * lam  # the size is K times the number of active rows


def _tune_plugin(problem: Problem, target: int, fit: Fit) -> tuple[float, float]:
    base = float(problem.fit(METHODS["target_only"])[target].penalty)
    candidates = [(multiple * base, constant) for multiple in _LAMBDA_MULTIPLES for constant in _KAPPA_CONSTANTS]
    errors = np.zeros(len(candidates))
    for fold, coef in zip(problem.folds, fit.coefs[:-1], strict=True):
        sets = _confidence_sets(fold.train[target])
        for i, (lam, constant) in enumerate(candidates):
            projected, _ = sets.project(coef.astype(np.float64), lam, _plugin_kappa(sets, lam, constant), _TUNING_TOL)
            errors[i] += fold.validation[target].squared_errors(Linear.of(fold.train[target], projected)).sum()
    return candidates[int(errors.argmin())]
