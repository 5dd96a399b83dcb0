"""Problems built from raw arrays: tuned on one validation set, or by cross-validation."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ._cells import Cells, Centre
from ._options import FitOptions
from ._problem import Problem, Stage


def cells_by_label(labels: np.ndarray) -> dict[str, np.ndarray]:
    """The positions that hold each label, keyed by its text. Numbers are sorted as numbers, and come first."""
    cells: dict[Any, list[int]] = {}
    for position, label in enumerate(labels):
        cells.setdefault(label, []).append(position)
    ordered = sorted(cells, key=lambda label: (0, label) if isinstance(label, Real) else (1, str(label)))
    return {str(label): np.array(cells[label]) for label in ordered}


def _own_centred(X: np.ndarray, Y: np.ndarray, index: np.ndarray, fit_intercept: bool, dtype: np.dtype) -> Cells:
    X, Y = X[index], Y[index]
    centre = Centre.of(X, Y, fit_intercept=fit_intercept)
    X -= centre.x
    return Cells(X, Y - centre.y, centre, dtype)


def holdout_problem(
    X: np.ndarray,
    Y: np.ndarray,
    train: Mapping[str, np.ndarray],
    validation: Mapping[str, np.ndarray],
    targets: Sequence[int],
    options: FitOptions,
) -> Problem:
    """The paper's protocol: tune on the `validation` rows, then refit on both, always centred on the `train` rows."""
    trained, held_out, both = [], [], []
    for label, index in train.items():
        rows, n = np.concatenate([index, validation[label]]), len(index)
        X_both, Y_both = X[rows], Y[rows]
        centre = Centre.of(X_both[:n], Y_both[:n])
        X_both -= centre.x
        Y_both -= centre.y
        both.append(Cells(X_both, Y_both, centre))
        trained.append(both[-1].head(n))
        held_out.append(Cells(X_both[n:], Y_both[n:], centre))
    return Problem(list(train), targets, [Stage(trained, {t: held_out[t] for t in targets})], Stage(both), options)


def cross_validation_problem(
    X: np.ndarray,
    Y: np.ndarray,
    domains: Mapping[str, np.ndarray],
    folds: Sequence[Mapping[int, tuple[np.ndarray, np.ndarray]]],
    options: FitOptions,
    *,
    targets: Sequence[int] | None = None,
    fit_intercept: bool = True,
) -> Problem:
    """Tune over `folds`, which give the training and held-out rows of some domains. The others stay whole.

    The `targets` are by default the domains that the folds name.
    """
    targets = list(folds[0] if targets is None else targets)
    members = list(domains.values())
    whole = [_own_centred(X, Y, index, fit_intercept, options.dtype) for index in members]
    stages = []
    for fold in folds:
        train, validation = list(whole), {}
        for domain, (kept, held_out) in fold.items():
            if not np.array_equal(kept, members[domain]):
                train[domain] = _own_centred(X, Y, kept, fit_intercept, options.dtype)
            if domain in targets:
                validation[domain] = Cells.centred(X[held_out], Y[held_out], train[domain].centre, options.dtype)
        stages.append(Stage(train, validation))
    return Problem(list(domains), targets, stages, Stage(whole), options)


def intercept_of(problem: Problem, target: int, coef: np.ndarray) -> np.ndarray:
    """The final intercept. For a response that the target never measured, the other domains' mean stands in."""
    domains = problem.final.train
    intercept = domains[target].centre.intercept(coef)
    unknown = np.isnan(intercept)
    if unknown.any():
        counts = np.array([cells.observed.sum(axis=0) for cells in domains])
        others = np.nan_to_num([cells.centre.intercept(coef) for cells in domains])
        total = counts.sum(axis=0)
        intercept[unknown] = ((counts * others).sum(axis=0) / np.where(total, total, np.nan))[unknown]
    return intercept
