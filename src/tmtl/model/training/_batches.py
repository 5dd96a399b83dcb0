"""Each batch's own offsets and the strength of its stains, told apart from its mix of cell types."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...arrays import group_sums
from .._reference import TrainingCells

_GAIN_SD = 0.5  # how far a stain's strength is expected to differ between batches
_MAX_TYPE_CELLS = 50  # a type's mean differs between batches by more than its sampling error
_NOISE_PRIOR_CELLS = 20
_MIN_INFORMATION = 0.3  # of the usual: a type that only failed stains have seen is not magnified further
_GAIN_STEPS = 6


@dataclass(frozen=True, eq=False)
class BatchEffects:
    """A protein in batch b and type t is y = Y_b + level_t + (gain_b - 1) contrast_t + noise, and a feature x + X_b.

    The levels and their contrasts, which are centred, are those of the sound stains. A failed stain has a gain near
    zero. Arrays have a row for each batch or type, and a column for each protein or feature.
    """

    X: np.ndarray
    Y: np.ndarray
    #: The signal-to-noise ratio gain^2 / noise, relative to that of the better batches; zero where not measured.
    stain_weights: np.ndarray
    gains: np.ndarray | None = None
    levels: np.ndarray | None = None
    #: (batches, types, proteins): gain / noise, over the mean of gain^2 / noise among the type's cells.
    leverages: np.ndarray | None = None
    contrasts: np.ndarray | None = None

    @classmethod
    def fit(cls, cells: TrainingCells, n_batches: int) -> Self:
        """Estimate them from the cell types that batches share."""
        if n_batches == 1:
            measured = ~np.isnan(cells.Y).all(axis=0, keepdims=True)
            return cls(np.zeros_like(cells.X[:1]), np.zeros_like(cells.Y[:1]), measured.astype(np.float32))
        layout = (cells.domains, cells.batches, cells.n_domains, n_batches)
        return cls(additive_offsets(cells.X, *layout), *_stains(cells, additive_offsets(cells.Y, *layout)))

    def remove(self, cells: TrainingCells) -> TrainingCells:
        """The cells without their batches' offsets."""
        if len(self.X) == 1:
            return cells
        return replace(cells, X=cells.X - self.X[cells.batches], Y=cells.Y - self.Y[cells.batches])

    def for_fitting(self, cells: TrainingCells) -> TrainingCells:
        """Also with y = level + leverage x residual, whose least squares are those of weighting each stain."""
        cells = self.remove(cells)
        if self.gains is None or self.levels is None or self.leverages is None or self.contrasts is None:
            return cells
        levels = self.levels[cells.domains]
        residuals = cells.Y - levels - (self.gains - 1)[cells.batches] * self.contrasts[cells.domains]
        return replace(cells, Y=levels + self.leverages[cells.batches, cells.domains] * residuals)


def _stains(cells: TrainingCells, offsets: np.ndarray) -> list[np.ndarray]:
    """The fields from `Y` on, by alternating least squares on the means m_bt = o_b + gain_b level_t."""
    n_batches = len(offsets)
    values = np.nan_to_num(cells.Y)
    groups = cells.batches * cells.n_domains + cells.domains
    shape = (n_batches, cells.n_domains, -1)
    sizes, sums, squares = (
        group_sums(groups, terms, n_batches * cells.n_domains).reshape(shape).astype(np.float64)
        for terms in ((~np.isnan(cells.Y)).astype(np.float32), values, values**2)
    )

    def mean(terms: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
        return (weights * terms).sum(axis, keepdims=True) / np.maximum(weights.sum(axis, keepdims=True), 1e-12)

    means = sums / np.maximum(sizes, 1)
    totals = sizes.sum(1, keepdims=True)
    freedom = (sizes - 1).clip(0)
    scatter = (squares - sums * means).clip(0) / np.maximum(freedom, 1)
    own = mean(scatter, freedom, 1)
    freedom = freedom.sum(1, keepdims=True)
    # Halfway to the usual noise, or a stain without counts would pass for a precise one.
    noise = mean(own, freedom, 0) * (1 + _NOISE_PRIOR_CELLS / (freedom + _NOISE_PRIOR_CELLS)) / 2 + 1e-8
    noise = noise + own * freedom / (freedom + _NOISE_PRIOR_CELLS) / 2
    shared = sizes / (1 + sizes / _MAX_TYPE_CELLS) * ((sizes > 0).sum(0) > 1)

    gains = np.ones_like(noise)
    intercepts = offsets[:, None].astype(np.float64)
    for step in range(_GAIN_STEPS + 1):
        ratios = gains**2 / noise
        best = mean(ratios, totals * ratios**2, 0)
        weights = np.minimum(ratios / np.maximum(best, 1e-12), 1) * (totals > 0)
        gains = gains / np.maximum(mean(gains, totals * weights, 0), 1e-12) + (totals == 0).all(0)
        ratios = gains**2 / noise
        information = np.maximum(mean(ratios, sizes, 0), _MIN_INFORMATION * mean(ratios, totals, 0) + 1e-12)
        centre = mean(mean(means, sizes, 1), totals * weights, 0)
        contrasts = mean(gains / noise * (means - intercepts - centre), sizes, 0) / information
        if step < _GAIN_STEPS:
            x = contrasts - mean(contrasts, shared, 1)
            precision, product = ((shared * x * y).sum(1, keepdims=True) / noise for y in (x, means))
            gains = np.maximum((product + _GAIN_SD**-2) / (precision + _GAIN_SD**-2), 0.02)
            intercepts = mean(means - centre - gains * contrasts, sizes, 1)
    levels = centre + contrasts
    found = (intercepts[:, 0], weights[:, 0], gains[:, 0], levels[0], gains / noise / information, contrasts[0])
    return [array.astype(np.float32) for array in found]


def additive_offsets(
    values: np.ndarray, domains: np.ndarray, batches: np.ndarray, n_domains: int, n_batches: int
) -> np.ndarray:
    """The o of argmin sum_i (v_i - m[type i] - o[batch i])^2 + sum_b o_b^2, for each column, leaving out NaN.

    The ridge of one cell leaves a difference with the types where batches share none.
    """
    offsets = np.zeros((n_batches, values.shape[1]), np.float32)
    groups = batches * n_domains + domains
    shape = (n_batches, n_domains, -1)
    missing = np.isnan(values)
    sums = group_sums(groups, np.nan_to_num(values) if missing.any() else values, n_batches * n_domains).reshape(shape)
    if missing.any():
        counts = group_sums(groups, (~missing).astype(np.float32), n_batches * n_domains)
        patterns, pattern_of = np.unique(counts, axis=1, return_inverse=True)
    else:
        patterns = np.bincount(groups, minlength=n_batches * n_domains)[:, None]
        pattern_of = np.zeros(values.shape[1], np.intp)
    for pattern, sizes in enumerate(patterns.T.reshape(-1, n_batches, n_domains).astype(np.float64)):
        columns = pattern_of.ravel() == pattern
        shares = sizes / np.maximum(sizes.sum(axis=0), 1)
        system = np.diag(sizes.sum(axis=1) + 1) - shares @ sizes.T  # the types' means are profiled out
        part = sums[:, :, columns].astype(np.float64)
        solution = np.linalg.solve(system, part.sum(axis=1) - shares @ part.sum(axis=0))
        offsets[:, columns] = solution - sizes.sum(axis=1) @ solution / max(sizes.sum(), 1)
    return offsets
