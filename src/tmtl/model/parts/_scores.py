"""How far a model can be trusted: scores and interval widths from cells that its fits did not see."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from ..._checks import check_number
from ...arrays import INTERVAL_LEVELS, Measurement, at_level, error_quantiles, group_sums, measured_mean
from .._evidence import Evidence, HeldOut
from .._layout import Layout

_VARIANCE_PRIOR_CELLS = 10  # a type's error variance starts from that of all types
_OWN_QUANTILE_CELLS = 300  # with fewer, the proteins share the shape of their errors
_OWN_DISTANCE = 0.1  # what sampling and donors give to cells like the reference's
_ERROR_GROWTH = 7  # from models of four studies on seven others
_UNTESTED_GROWTH = 2
_NOISE_GRID = np.geomspace(1e-4, 30, 120, dtype=np.float32)
_FAILED_STAIN_WEIGHT = 0.02


@dataclass(frozen=True, eq=False)
class HeldOutScores:
    """Held-out scores by protein (K) and by type and protein (T, K). NaN where too few cells were held out.

    The correlations are the score of `evaluate`. The errors are those of the values, on the model's CLR scale.
    """

    LAYOUT: ClassVar[Layout] = {
        "pearson": "proteins ~",
        "relative_mse": "proteins ~",
        "domain_pearson": "domains proteins ~",
        "domain_cells": "domains",
        "error_sds": "domains proteins ~",
        "quantiles": "levels proteins ~",
        "max_level": "",
        "distances": "? proteins",
        "max_distance": "?",
        "noise": "? proteins ~",
    }

    pearson: np.ndarray
    relative_mse: np.ndarray
    domain_pearson: np.ndarray
    domain_cells: np.ndarray
    #: An interval's half-width is ``error_sds[type] * quantiles[level]``.
    error_sds: np.ndarray
    quantiles: np.ndarray
    #: The highest coverage that so many held-out cells can support.
    max_level: float
    #: How far from the reference each protein's held-out cells were (root mean square), and the furthest of all.
    distances: np.ndarray | None = None
    max_distance: float = 0.0
    #: The e with which sqrt(v / (v + e)) best gives the held-out correlations, where v is the predictions' variance.
    noise: np.ndarray | None = None

    @classmethod
    def fit(cls, evidence: Evidence, base: Self | None) -> Self:
        """The scores of held-out groups, or else of held-out cells, or else those of the base model."""
        n_domains = evidence.cells.n_domains
        measurement = evidence.measurement_of(evidence.of_cells)
        scores = cls.of(evidence.of_cells, measurement, n_domains)
        noise = _noise(evidence.of_cells, measurement, evidence)
        if evidence.of_groups is not None:
            measurement = evidence.measurement_of(evidence.of_groups)
            scores = cls.of(evidence.of_groups, measurement, n_domains).filled_from(scores)
            # Held-out cells flatter the model, and held-out groups were predicted by one that had seen less.
            between = np.sqrt(noise * _noise(evidence.of_groups, measurement, evidence))
            noise = np.where(np.isnan(between), noise, between)
        scores = replace(scores, noise=noise)
        if base is not None:
            scores = scores.filled_from(base.extended(*scores.domain_pearson.shape))
        return scores.with_unscored_intervals(evidence.imputer.max_values)

    def extended(self, n_domains: int, n_proteins: int) -> Self:
        """With room for further types and proteins, which have no scores."""
        types, proteins = (0, n_domains - len(self.domain_cells)), (0, n_proteins - len(self.pearson))
        return replace(
            self,
            pearson=np.pad(self.pearson, proteins, constant_values=np.nan),
            relative_mse=np.pad(self.relative_mse, proteins, constant_values=np.nan),
            domain_pearson=np.pad(self.domain_pearson, (types, proteins), constant_values=np.nan),
            domain_cells=np.pad(self.domain_cells, types),
            error_sds=np.pad(self.error_sds, (types, proteins), constant_values=np.nanmax(self.error_sds)),
            quantiles=np.pad(self.quantiles, ((0, 0), proteins), constant_values=np.nan),
            distances=np.pad(self._distances, proteins),
            noise=np.pad(self._noise, proteins, constant_values=np.nan),
        )

    @classmethod
    def of(cls, held_out: HeldOut, measurement: Measurement, n_domains: int) -> Self:
        """Score the predictions against the `measurement` of the same cells."""
        observed = held_out.observed
        errors = held_out.predicted - observed
        null = measured_mean((observed - measured_mean(observed, axis=0)) ** 2, axis=0)
        of_type = (held_out.domains == domain for domain in range(n_domains))
        measured = ~np.isnan(errors)
        level = min(INTERVAL_LEVELS[-1], np.floor(100 * len(errors) / (len(errors) + 1)) / 100) if measured.any() else 0
        return cls(
            measurement.score(held_out.predicted).astype(np.float32),
            measured_mean(errors**2, axis=0) / np.where(null > 0, null, np.float32(np.nan)),
            np.array([measurement.take(rows).score(held_out.predicted[rows]) for rows in of_type], np.float32),
            np.bincount(held_out.domains, minlength=n_domains),
            *_interval_widths(errors, held_out.routed, n_domains),
            max_level=float(level),
            distances=np.sqrt(held_out.distances**2 @ measured / np.maximum(measured.sum(axis=0), 1), dtype=np.float32),
            max_distance=float(held_out.distances.max(initial=0)),
        )

    def filled_from(self, other: Self) -> Self:
        """These scores, and `other`'s for the proteins and types that have none."""
        unscored = np.isnan(self.domain_pearson).all(axis=1)
        names = ("pearson", "relative_mse", "domain_pearson", "error_sds", "quantiles")
        filled = {name: np.where(np.isnan(v := getattr(self, name)), getattr(other, name), v) for name in names}
        filled["distances"] = np.where(np.isnan(self.error_sds[0]), other._distances, self._distances)
        filled["noise"] = np.where(np.isnan(self._noise), other._noise, self._noise)
        return replace(self, domain_cells=np.where(unscored, other.domain_cells, self.domain_cells), **filled)

    def with_unscored_intervals(self, max_values: np.ndarray) -> Self:
        """A protein without held-out errors gets an interval that spans all its values."""
        unscored = np.isnan(self.error_sds + self.quantiles[0]).any(axis=0)
        widths = np.where(unscored, max_values, self.error_sds), np.where(unscored, np.float32(1), self.quantiles)
        return replace(self, error_sds=widths[0], quantiles=widths[1])

    def radii(self, level: float) -> np.ndarray:
        """The (T, K) half-widths of intervals with this coverage."""
        check_number("interval", level, INTERVAL_LEVELS[0], INTERVAL_LEVELS[-1])
        if level > self.max_level:
            raise ValueError(
                f"The model had too few held-out cells for interval={level}. "
                f"Ask for at most {self.max_level:g}, or train on more cells."
            )
        return self.error_sds * at_level(self.quantiles.T, level)

    def widening(self, distances: np.ndarray) -> np.ndarray:
        """(batches, K): how many times the held-out errors to expect at these distances, and at least one."""
        ratios = _error_variance(distances)[:, None] / _error_variance(self._distances)
        return np.sqrt(np.maximum(ratios, 1), dtype=np.float32)

    def is_untested(self, distances: np.ndarray) -> np.ndarray:
        """Whether each distance is well beyond that of every held-out cell."""
        return _error_variance(distances) > _UNTESTED_GROWTH * _error_variance(self.max_distance)

    def expected_pearson(self, variances: np.ndarray, widening: np.ndarray) -> np.ndarray:
        """The correlation sqrt(v / (v + e)) of predictions with variance v.

        Part of a distant query's added error is in the proteins' scales, which no correlation sees. So e grows with
        `widening`, and not with its square.
        """
        expected = np.sqrt(variances / np.maximum(variances + self._noise * widening, 1e-12))
        return np.where(np.isnan(self.pearson), np.nan, expected).astype(np.float32)

    @property
    def _noise(self) -> np.ndarray:
        if self.noise is None:  # in older files, the variance of the errors stands in
            return np.average(self.error_sds**2, axis=0, weights=self.domain_cells + 1e-6).astype(np.float32)
        return self.noise

    @property
    def _distances(self) -> np.ndarray:
        return np.zeros(len(self.pearson), np.float32) if self.distances is None else self.distances


def _error_variance(distances: np.ndarray | float) -> np.ndarray:
    """That of a query at each distance from the reference, relative to that of the reference's own cells."""
    return 1 + _ERROR_GROWTH * np.maximum(np.subtract(distances, _OWN_DISTANCE), 0)


def _noise(held_out: HeldOut, measurement: Measurement, evidence: Evidence) -> np.ndarray:
    """Each protein's argmin_e sum_s w_s (sqrt(v_s / (v_s + e)) - r_s)^2, over studies s.

    A study's predictions have the variance v_s and the score r_s, and its stains the weight w_s.
    """
    studies = evidence.cells.studies[held_out.rows]
    losses = np.zeros((len(_NOISE_GRID), len(evidence.proteins)))
    for study in np.unique(studies):
        rows = studies == study
        columns = np.flatnonzero(~np.isnan(held_out.observed[rows]).all(axis=0))
        predicted = held_out.predicted[rows][:, columns]
        variances = predicted.var(axis=0)
        expected = np.sqrt(variances / (variances + _NOISE_GRID[:, None]))
        misses = expected - measurement.take(rows, columns).score(predicted)
        weights = evidence.stain_weights[held_out.batches[rows]][:, columns].mean(axis=0) + _FAILED_STAIN_WEIGHT
        losses[:, columns] += weights * np.nan_to_num(misses) ** 2
    return np.where(losses.any(axis=0), _NOISE_GRID[losses.argmin(axis=0)], np.float32(np.nan))


def _interval_widths(errors: np.ndarray, domains: np.ndarray, n_domains: int) -> tuple[np.ndarray, np.ndarray]:
    """Each type's error SD, and the quantiles of |error| / SD, with each cell left out of its own SD."""
    measured, squares = ~np.isnan(errors), np.nan_to_num(errors).astype(np.float64) ** 2
    sums, counts = (group_sums(domains, values, n_domains) for values in (squares, measured.astype(np.float64)))
    total, n = sums.sum(axis=0), np.where(counts.sum(axis=0) > 1, counts.sum(axis=0), np.nan)
    sds = np.sqrt((sums + _VARIANCE_PRIOR_CELLS * total / n) / (counts + _VARIANCE_PRIOR_CELLS))
    left_out = sums[domains] - squares + _VARIANCE_PRIOR_CELLS * (total - squares) / (n - 1)
    ratios = np.abs(errors) / np.sqrt(np.maximum(left_out, 1e-12) / (counts[domains] - 1 + _VARIANCE_PRIOR_CELLS))
    quantiles = error_quantiles(ratios.T.astype(np.float32), counts.sum(axis=0)) if len(ratios) else np.nan
    quantiles = np.broadcast_to(quantiles, (len(n), len(INTERVAL_LEVELS))).astype(np.float32)
    if (few := n < _OWN_QUANTILE_CELLS).any():
        quantiles[few] = error_quantiles(ratios[~np.isnan(ratios)][None], np.array([len(errors)]))
    return sds.astype(np.float32), quantiles.T.copy()
