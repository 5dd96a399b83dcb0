"""The one rule for a failed stain: one antibody in one sample. It reads the counts alone, and no prediction."""

import numpy as np

from ._score import Measurement, column_quantiles, rows_of_groups
from ._sparse import spread_rows
from ._statistics import SMALL_PANEL

# A stain shows nothing if less of its variance than this share is real, or if less than this much of it is.
_MIN_SIGNAL = 0.2
_MIN_VARIANCE = 0.01
_BRIGHT_SHARE = 0.99
_DIM_FOLD = 8
_MIN_CELLS = 30
_MAX_CELLS = 20_000  # of a sample


def stain_signal(total: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The share of `Measurement.variances` that is not counting noise. Its root is the highest possible score."""
    return np.maximum(total - noise, 0) / np.maximum(total, 1e-12)


def shows_nothing(total: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Whether stains with these `Measurement.variances` hold little but counting noise and background."""
    return (stain_signal(total, noise) < _MIN_SIGNAL) | (total - noise < _MIN_VARIANCE)


def judge_stains(counts: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two (samples, antibodies) masks: the stains that have enough cells to be judged, and those that failed.

    `counts` is the whole panel, and `samples` has codes from zero. A stain has failed if it shows nothing, or if its
    bright cells are far dimmer than in the other samples: background can vary by more than counting noise.
    No count can tell a failure from a sample in which no cell carries the antigen.
    """
    members = rows_of_groups(samples)
    is_judged, is_empty = np.zeros((2, len(members), counts.shape[1]), bool)
    brightness = np.zeros(is_judged.shape)
    for sample, rows in enumerate(members):
        if len(rows) >= _MIN_CELLS:
            own = counts[rows[spread_rows(len(rows), _MAX_CELLS)]]
            is_judged[sample] = np.isfinite(own).sum(axis=0) >= _MIN_CELLS
            is_empty[sample] = shows_nothing(*Measurement.of(own).variances())
            brightness[sample] = np.log1p(column_quantiles(own, _BRIGHT_SHARE))
    return is_judged, is_judged & (is_empty | _is_dim(brightness, is_judged & ~is_empty))


def _is_dim(brightness: np.ndarray, shows_something: np.ndarray) -> np.ndarray:
    """Against the median sample, and beyond what a shallow sample loses in all its antibodies."""
    brightness = np.where(shows_something, brightness, np.nan)
    usual = -column_quantiles(-brightness, 0.5)  # of two samples, the brighter
    shortfall = usual - brightness
    if brightness.shape[1] > SMALL_PANEL:
        shortfall -= np.fmax(column_quantiles(shortfall.T, 0.5), 0)[:, None]
    return shortfall > np.log(_DIM_FOLD)
