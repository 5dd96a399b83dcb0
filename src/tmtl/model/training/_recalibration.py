"""Putting a base model's predictions on the scale of a pilot's antibodies."""

import numpy as np

from ...arrays import group_sums, measured_mean
from .._reference import TrainingCells

_GAIN_SD = 0.4  # how far an antibody's signal is expected to differ in size from the base's
_MIN_GAIN = 0.25
_TYPE_SD = 0.2  # how far a type's level is expected to lie off the line through the others


def recalibration(predicted: np.ndarray, cells: TrainingCells) -> tuple[np.ndarray, np.ndarray]:
    """The (types, proteins) gains and offsets that take the base's `predicted` values to the pilot's.

    One line for each protein goes through the means of the pilot's types. It serves the types that the pilot lacks, so
    that they keep their places beside the others. The pilot's types also get a level and a gain of their own.
    """
    measured = ~np.isnan(cells.Y)
    sizes = group_sums(cells.domains, measured.astype(np.float32), cells.n_domains)

    def split(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means = group_sums(cells.domains, np.where(measured, values, 0), cells.n_domains) / np.maximum(sizes, 1)
        return means, np.where(measured, values - means[cells.domains], 0)

    base_means, f = split(predicted)
    pilot_means, y = split(cells.Y)
    freedom = np.maximum(sizes.sum(axis=0) - np.count_nonzero(sizes, axis=0), 1)
    noise = ((y - f) ** 2).sum(axis=0) / freedom + 1e-8

    slopes, intercepts = _line(base_means, pilot_means, sizes / (sizes * _TYPE_SD**2 + noise))
    on_line = intercepts + slopes * base_means
    levels = on_line + _shrunken(pilot_means - on_line, sizes, noise)
    own_gains = _gain(f, y, 1 / noise).clip(0)
    gains = np.where(sizes > 0, own_gains, slopes)
    offsets = np.where(sizes > 0, levels - own_gains * base_means, intercepts)
    return gains.astype(np.float32), offsets.astype(np.float32)


def _gain(x: np.ndarray, y: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Each column's argmin_g sum_i precision_i (y_i - g x_i)^2 + (g - 1)^2 / sd^2."""
    return 1 + (precisions * x * (y - x)).sum(axis=0) / ((precisions * x * x).sum(axis=0) + _GAIN_SD**-2)


def _line(x: np.ndarray, y: np.ndarray, precisions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's slope, which is drawn toward one, and intercept."""
    shares = precisions / np.maximum(precisions.sum(axis=0), 1e-12)
    x_mean = (shares * x).sum(axis=0)
    y_mean = (shares * y).sum(axis=0)
    slopes = _gain(x - x_mean, y - y_mean, precisions).clip(_MIN_GAIN)
    return slopes, y_mean - slopes * x_mean


def _shrunken(gaps: np.ndarray, sizes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The (types, proteins) gaps, drawn toward zero as far as the noise of so few cells explains them."""
    excess = np.where(sizes > 0, gaps**2 - noise / np.maximum(sizes, 1), np.nan)
    between = measured_mean(excess, axis=0).clip(0)
    between += 0.1 * between.mean()
    return gaps * between * sizes / (between * sizes + noise)
