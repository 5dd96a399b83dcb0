"""A linear model for each cell type: of its own cells, and with the other types' models as sources."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...arrays import Features
from ...estimators import DomainRegression
from ...solver import observed_patterns
from .._clusters import group_means
from .._reference import TrainingCells

_MIN_CELLS = 3
# Further genes and sources cost more time than they add; the components still carry every gene.
_N_GENES = 750
_N_SOURCES = 3


@dataclass(frozen=True, eq=False)
class TypeModel:
    """y = x coef + intercept, for the proteins that were `measured` in the type."""

    coef: np.ndarray
    intercept: np.ndarray
    measured: np.ndarray
    #: The variance of each feature within the type.
    variances: np.ndarray


def read_features(features: Features) -> np.ndarray:
    """The positions of the features that a type's model reads."""
    return np.r_[: min(features.n_genes, _N_GENES), features.n_genes : features.size]


class TypeRegression:
    """One type's cells, as a regression for each panel of proteins, and the type's `own` model."""

    def __init__(self, cells: TrainingCells, domain: int, features: Features | None = None) -> None:
        """With `features`, only the first of its genes are read."""
        rows = np.flatnonzero(cells.domains == domain)
        X = cells.X[rows]
        Y = cells.Y[rows]
        self._domain = domain
        self._shape = (X.shape[1], Y.shape[1])
        self._variances = X.var(axis=0) if len(X) else np.zeros(X.shape[1], np.float32)
        self._read = np.arange(X.shape[1]) if features is None else read_features(features)
        X = X if len(self._read) == X.shape[1] else X.take(self._read, axis=1)
        self._parts = []
        for proteins, x, y, groups in _panels(X, Y, np.unique(cells.batches[rows], return_inverse=True)[1]):
            # A batch needs a few cells before it can afford an intercept of its own.
            groups = np.where(np.bincount(groups)[groups] >= 2 * _MIN_CELLS, groups + 1, 0)
            centred = (values - group_means(groups, values, groups.max() + 1)[groups] for values in (x, y))
            self._parts.append((proteins, x.mean(axis=0), y.mean(axis=0), DomainRegression(*centred)))
        self.own = self._model(lambda regression, _: regression.alone)

    def transfer(self, sources: np.ndarray) -> TypeModel:
        """The model that borrows from the (S, p, K) `sources`, in the features that are read.

        They begin with every type's own model.
        """
        allowed = np.arange(len(sources)) != self._domain

        def fit(regression: DomainRegression, proteins: np.ndarray) -> np.ndarray:
            known = sources if len(proteins) == self._shape[1] else sources.take(proteins, axis=2)
            return regression.with_sources(known, allowed, _N_SOURCES)[0]

        return self._model(fit)

    def _model(self, fit: Callable[[DomainRegression, np.ndarray], np.ndarray]) -> TypeModel:
        coef = np.zeros(self._shape, np.float32)
        intercept = np.zeros(self._shape[1], np.float32)
        measured = np.zeros(self._shape[1], bool)
        for proteins, x_mean, y_mean, regression in self._parts:
            coef[np.ix_(self._read, proteins)] = part = fit(regression, proteins)
            intercept[proteins] = y_mean - x_mean @ part
            measured[proteins] = True
        return TypeModel(coef, intercept, measured, self._variances)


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
