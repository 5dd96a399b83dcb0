"""What a query's own antibodies add: where a count departs from its prediction, other proteins' errors follow it.

With u the standardised departures of the measured antibodies and e the errors of all predictions, the update is the
ridge regression u (Cov(u, u) + penalty)^-1 Cov(u, e). Both covariances come from the reference's held-out cells.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ...arrays import group_sums, measured_mean, pearson
from .._evidence import Evidence
from .._layout import Layout
from ._modes import held_out_groups

_PENALTY = 0.2
_PRIOR_CELLS = 200  # without correlation, so that a few held-out cells teach little
_TYPE_PRIOR_CELLS = 5
_MAX_DEPARTURE = 4  # in SDs; beyond it are aggregates of antibody
_SOUND_SHARE = 0.7
_MIN_AGREEMENT = 0.3


@dataclass(frozen=True, eq=False)
class Departures:
    """Takes from some columns what their predictions and the cells' types explain, and scales the rest to unit SD."""

    slopes: np.ndarray
    #: (types, columns)
    intercepts: np.ndarray
    sds: np.ndarray

    @classmethod
    def fit(cls, values: np.ndarray, predicted: np.ndarray, types: np.ndarray, n_types: int) -> Self:
        """By least squares, on the cells of one batch. NaN is skipped."""
        measured = ~np.isnan(values)
        predicted = np.where(measured, predicted, np.float32(np.nan))
        x, y = (np.nan_to_num(array - measured_mean(array, axis=0)) for array in (predicted, values))
        slopes = np.maximum((x * y).sum(axis=0) / np.maximum((x * x).sum(axis=0), 1e-6), 0)
        sizes = group_sums(types, measured.astype(np.float32), n_types)
        offsets = group_sums(types, y - slopes * x, n_types) / (sizes + _TYPE_PRIOR_CELLS)
        intercepts = offsets + measured_mean(values - slopes * predicted, axis=0)
        sds = np.sqrt(measured_mean((values - slopes * predicted - intercepts[types]) ** 2, axis=0))
        return cls(slopes, intercepts, np.maximum(sds, 1e-3))

    def __call__(self, values: np.ndarray, predicted: np.ndarray, types: np.ndarray) -> np.ndarray:
        """The departures, which are zero where nothing was measured."""
        departures = (values - self.slopes * predicted - self.intercepts[types]) / self.sds
        return np.nan_to_num(departures.clip(-_MAX_DEPARTURE, _MAX_DEPARTURE))


@dataclass(frozen=True, eq=False)
class AntibodyUpdate:
    """What the antibodies of one batch of a query add to its predictions."""

    #: The antibodies' positions among the proteins.
    columns: np.ndarray
    departures: Departures
    #: From one for a stain that follows its prediction as in the reference, to zero for a failed one.
    weights: np.ndarray
    #: (antibodies, proteins)
    coefs: np.ndarray

    def __call__(self, counts: np.ndarray, predicted: np.ndarray, types: np.ndarray) -> np.ndarray:
        """What to add to these cells' predictions."""
        return self.departures(np.log1p(counts), predicted[:, self.columns], types) @ self.coefs


@dataclass(frozen=True, eq=False)
class Residuals:
    """The covariances, as (antibodies, proteins) matrices. They are zero for pairs that no cell measured together."""

    LAYOUT: ClassVar[Layout] = {
        "among_counts": "proteins proteins",
        "with_errors": "proteins proteins",
        "agreement": "proteins",
    }

    among_counts: np.ndarray
    with_errors: np.ndarray
    #: The correlation of each antibody's log counts with its held-out prediction.
    agreement: np.ndarray

    @classmethod
    def fit(cls, evidence: Evidence, base: Self | None) -> Self:
        """Pool the batches' covariances, with little weight on failed stains. A base's fill in for few cells."""
        cells = evidence.cells
        held_out = evidence.of_cells
        n = len(evidence.proteins)
        groups = held_out_groups(cells.batches, cells.studies, held_out.rows)[held_out.rows]
        logs = np.log1p(cells.protein_counts[held_out.rows], dtype=np.float32)
        logs[np.isnan(held_out.observed)] = np.nan
        weights = (evidence.stain_weights[cells.batches[held_out.rows]] * ~np.isnan(logs)).astype(np.float32)
        u = np.zeros_like(logs)
        e = np.zeros_like(logs)
        agreement = np.zeros(n)
        for group in np.unique(groups):
            rows = np.flatnonzero(groups == group)
            given = held_out.predicted[rows], held_out.routed[rows]
            u[rows] = Departures.fit(logs[rows], *given, cells.n_domains)(logs[rows], *given)
            errors = Departures.fit(held_out.observed[rows], *given, cells.n_domains)
            e[rows] = errors(held_out.observed[rows], *given) * errors.sds
            agreement += np.nan_to_num(pearson(given[0], logs[rows])) * weights[rows].sum(axis=0)
        u = u * weights
        e = e * weights
        sums = [u.T @ u, u.T @ e, agreement]
        sizes = [weights.T @ weights] * 2 + [weights.sum(axis=0)]
        arrays = []
        for name, total, size in zip(cls.LAYOUT, sums, sizes, strict=True):
            prior = 0 if base is None else np.pad(getattr(base, name), (0, n - len(base.agreement)))
            mean = (total + _PRIOR_CELLS * prior) / (size + _PRIOR_CELLS)
            arrays.append(mean.astype(np.float16).astype(np.float32))  # which halves the file
        return cls(*arrays)

    def update(
        self, columns: np.ndarray, counts: np.ndarray, predicted: np.ndarray, types: np.ndarray, n_types: int
    ) -> AntibodyUpdate:
        """Learn a batch's update from some of its cells, whose `counts` are of the proteins at `columns`.

        A stain of weight w is taken for w parts of the reference's departure, and noise that makes up its variance.
        """
        logs = np.log1p(counts)
        own = predicted[:, columns]
        chance = 2 / np.sqrt(np.maximum((~np.isnan(logs)).sum(axis=0), 1))
        expected = _SOUND_SHARE * np.maximum(self.agreement[columns], _MIN_AGREEMENT)
        weights = np.clip((np.nan_to_num(pearson(own, logs)) - chance) / expected, 0, 1)
        covariance = self.among_counts[np.ix_(columns, columns)] * np.outer(weights, weights)
        np.fill_diagonal(covariance, 1)
        departures = Departures.fit(logs, own, types, n_types)
        trust = _likeness(departures(logs, own, types) * (weights > 0), covariance)
        # Pairs that come from different studies can give negative eigenvalues.
        eigenvalues, axes = np.linalg.eigh(covariance)
        inverse = axes / (np.abs(eigenvalues) + _PENALTY) @ axes.T
        coefs = trust * inverse @ (weights[:, None] * self.with_errors[columns])
        return AntibodyUpdate(columns, departures, weights, coefs.astype(np.float32))


def _likeness(departures: np.ndarray, covariance: np.ndarray) -> float:
    """The squared cosine between the antibodies' correlations in the query and in the reference.

    Where they go together in another way, as in a leukaemia, the other proteins will too. Correlations within sampling
    noise are no evidence of that.
    """
    pairs = np.triu_indices(len(covariance), 1)
    here = (departures.T @ departures / len(departures))[pairs]
    there = covariance[pairs]
    noise = (len(here) + 1) / len(departures)
    return float(max(here @ there + noise, 0) ** 2 / ((here @ here + noise) * (there @ there + noise)))
