"""A linear model for each cell type: of its own cells, and with the other types' models as sources."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..estimators import fit_alone, fit_with_sources
from ..solver import observed_patterns
from ._clusters import group_means
from ._reference import Cells

_MIN_CELLS = 3


@dataclass(frozen=True, eq=False)
class TypeModel:
    """y = x coef + intercept, for the proteins that were `measured` in the type."""

    coef: np.ndarray
    intercept: np.ndarray
    measured: np.ndarray
    #: The variance of each feature within the type.
    variances: np.ndarray


def fit_type(cells: Cells, domain: int, alone: TypeModel | None = None, sources: np.ndarray | None = None) -> TypeModel:
    """The type's own model or, given that as `alone`, the one that borrows from the (S, p, K) `sources`."""
    rows = np.flatnonzero(cells.domains == domain)
    X, Y = cells.X[rows], cells.Y[rows]
    batches = np.unique(cells.batches[rows], return_inverse=True)[1]
    coef, intercept = np.zeros((X.shape[1], Y.shape[1]), np.float32), np.zeros(Y.shape[1], np.float32)
    measured = np.zeros(Y.shape[1], bool)
    for proteins, x, y, groups in _panels(X, Y, batches):
        x_mean, y_mean = x.mean(axis=0), y.mean(axis=0)
        # A batch needs a few cells before it can afford an intercept of its own.
        groups = np.where(np.bincount(groups)[groups] >= 2 * _MIN_CELLS, groups + 1, 0)
        x, y = (values - group_means(groups, values, groups.max() + 1)[groups] for values in (x, y))
        if alone is None or sources is None:
            coef[:, proteins] = fit_alone(x, y)
        else:
            known = sources if len(proteins) == Y.shape[1] else sources.take(proteins, axis=2)
            coef[:, proteins] = fit_with_sources(x, y, alone.coef[:, proteins], known)[0]
        intercept[proteins], measured[proteins] = y_mean - x_mean @ coef[:, proteins], True
    if alone is not None:
        return TypeModel(coef, intercept, measured, alone.variances)
    return TypeModel(coef, intercept, measured, X.var(axis=0) if len(X) else np.zeros(X.shape[1], np.float32))


def _panels(
    X: np.ndarray, Y: np.ndarray, batches: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Proteins that the same batches measured, with those batches' features, values and codes."""
    if len(X) < _MIN_CELLS:
        return
    missing = np.isnan(Y)
    if not missing.any():
        yield np.arange(Y.shape[1]), X, Y, batches
        return
    # Stray gaps take their batch's mean: a regression for each pattern of gaps would cost too much.
    n_batches = batches.max() + 1
    seen = group_means(batches, (~missing).astype(np.float32), n_batches)
    means = group_means(batches, np.nan_to_num(Y), n_batches) / np.where(seen > 0, seen, np.float32(np.nan))
    Y = np.where(missing, means[batches], Y)
    for proteins in observed_patterns([Y]):
        rows = ~np.isnan(Y[:, proteins[0]])
        if rows.sum() >= _MIN_CELLS:
            yield proteins, X[rows], Y[np.ix_(rows, proteins)], batches[rows]
