"""scikit-learn's ways to give folds, as the folds of a problem."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold, KFold, check_cv

from .._checks import check_count

Fold = dict[int, tuple[np.ndarray, np.ndarray]]


def target_folds(
    cv: Any, X: np.ndarray, domains: Sequence[np.ndarray], target: int, groups: Any, random_state: Any
) -> list[Fold]:
    """For each fold that can score the target, the kept and held-out rows of each of the `domains`."""
    cells = domains[target]
    group_of = None if groups is None else _group_numbers(groups)
    own_groups = None if group_of is None else group_of[cells]
    splitter = _counted(cv, len(cells), own_groups, random_state) if isinstance(cv, Integral) else check_cv(cv)
    pairs = [(_positions(train), _positions(test)) for train, test in splitter.split(X[cells], groups=own_groups)]
    last = max((rows.max(initial=0) for pair in pairs for rows in pair), default=0)
    if last >= len(X):
        raise ValueError(f"cv names row {last}, and X has {len(X)} rows.")
    if last >= len(cells):  # made beforehand, over all rows
        folds = [
            {d: (np.intersect1d(rows, train), np.intersect1d(rows, test)) for d, rows in enumerate(domains)}
            for train, test in pairs
        ]
    else:
        folds = [_across_domains(cells[train], cells[test], domains, target, group_of) for train, test in pairs]
    folds = [fold for fold in folds if all(len(rows) for rows in fold[target])]
    if not folds:
        raise ValueError("No fold of cv both trains and tests on samples of the target. Choose other folds.")
    return folds


def _positions(rows: Any) -> np.ndarray:
    rows = np.asarray(rows)
    return np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp)


def _group_numbers(groups: Any) -> np.ndarray:
    labels = np.asarray(groups, dtype=object)
    if labels.ndim != 1 or pd.isna(labels).any():
        raise ValueError("groups needs one label for each sample. Leave out the samples that have none.")
    return pd.factorize(labels)[0]


def _counted(n_folds: Any, n_samples: int, groups: np.ndarray | None, seed: Any) -> Any:
    check_count("cv", n_folds, minimum=2)
    if n_samples < max(n_folds, 3):
        raise ValueError(f"The target has n_samples={n_samples}, too few for cv={n_folds}. Add samples or lower cv.")
    if groups is not None:
        if (n_groups := len(np.unique(groups))) < n_folds:
            raise ValueError(f"The target has {n_groups} of the groups, too few for cv={n_folds}. Lower cv.")
        return GroupKFold(n_folds)
    if seed is None or isinstance(seed, np.random.Generator):  # scikit-learn would use the global state
        seed = int(np.random.default_rng(seed).integers(2**32))
    return KFold(n_folds, shuffle=True, random_state=seed)


def _across_domains(
    train: np.ndarray, test: np.ndarray, domains: Sequence[np.ndarray], target: int, group_of: np.ndarray | None
) -> Fold:
    """A fold of the target, with the groups that it holds out whole held out of the sources too."""
    if group_of is None:
        return {target: (train, test)}
    out = np.isin(group_of, np.setdiff1d(group_of[test], group_of[train]))
    return {d: (rows[~out[rows]], rows[out[rows]]) for d, rows in enumerate(domains)} | {target: (train, test)}
