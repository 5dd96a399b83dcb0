"""Gating a batch's antibody counts: where each stain's background ends, and whether it has a second mode."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...arrays import measured_mean, pearson

_BIN_WIDTH, _N_BINS = 1 / 8, 96  # of log(1 + count), up to 160,000 counts
_CENTRES = ((np.arange(_N_BINS) + 0.5) * _BIN_WIDTH).astype(np.float32)
_EM_STEPS = 15
_MIN_SEPARATION = 3.0  # in SDs; one normal mode that is cut in two gives 2.65
_MIN_FOLD = np.log(4)  # large cells have up to three times as much of an antigen that all cells carry
# Correlations with the prediction. A mode of aggregates or of unstained cells does not reach the second.
_MIN_AGREEMENT, _MIN_MODE_AGREEMENT = 0.3, 0.5
_DIMMEST_SHARE = 0.25
_BRIGHTEST_SHARE = 0.05
# How far above the background the gate of a stain with one mode lies.
_MIN_GATE_SDS = 1.0
_MAX_GATE_SDS = 2.5
_CONTROL_FOLD, _BRIGHT_FOLD = np.log(3), np.log(30)  # sticky antibodies reach 20 times the usual background
_LARGE_PANEL = 30
_MIN_TESTED_CELLS = 100


@dataclass(frozen=True, eq=False)
class Stains:
    """The verdicts on one batch's stains, by protein."""

    #: (held-out cells, proteins): one above the gate, zero below it, and NaN if not measured.
    positive: np.ndarray
    has_two_modes: np.ndarray
    #: Whether the counts follow the prediction at all.
    varies: np.ndarray
    #: Whether they do not, and are at the level of the isotype controls.
    is_background: np.ndarray

    @classmethod
    def gate(cls, counts: np.ndarray, controls: np.ndarray, predicted: np.ndarray) -> Self:
        """Gate some cells' counts. The first of the cells were held out, and `predicted` is what they were given."""
        backgrounds = _cell_backgrounds(np.log1p(counts), controls)
        values = np.log1p(counts * np.exp(-backgrounds)[:, None])
        tested = values[: len(predicted)]
        measured = ~np.isnan(tested)
        significant = np.maximum(_MIN_AGREEMENT, 3 / np.sqrt(np.maximum(measured.sum(axis=0), 1)))
        varies = pearson(predicted, tested) > significant

        # The cells with the lowest predictions shows the background, however the stain is spread.
        dimmest = np.where(predicted <= np.quantile(predicted, _DIMMEST_SHARE, axis=0), tested, np.float32(np.nan))
        level = measured_mean(dimmest, axis=0)
        spread = np.sqrt(np.maximum(measured_mean((dimmest - level) ** 2, axis=0), _counting_variance(level)))
        usual = float(np.median(level[measured.any(axis=0)])) if measured.any() else 0.0
        control = usual if np.isnan(controls).all() else float(np.nanmean(controls))

        # A weak stain's positive cells overlap its background, so its gate lies halfway to the brightest cells. An
        # antibody that only sticks to the cells that bind all antibodies must not pass for such a stain.
        is_brightest = predicted >= np.quantile(predicted, 1 - _BRIGHTEST_SHARE, axis=0)
        halfway = (measured_mean(np.where(is_brightest, tested, np.float32(np.nan)), axis=0) - level) / 2
        is_specific = _partial_pearson(predicted, tested, backgrounds[: len(predicted)]) > significant
        margins = np.where(is_specific, halfway / spread, _MAX_GATE_SDS).clip(_MIN_GATE_SDS, _MAX_GATE_SDS)
        gates = np.where(level > max(usual, control) + _BRIGHT_FOLD, -1, level + margins * spread)

        cuts, are_apart = _two_modes(_histograms(values / _BIN_WIDTH, _N_BINS), max(usual, control))
        agreement = pearson(predicted, np.where(measured, tested > cuts, np.nan))
        has_two_modes = are_apart & (agreement > np.maximum(significant, _MIN_MODE_AGREEMENT))
        positive = np.where(measured, tested > np.where(has_two_modes, cuts, gates), np.float32(np.nan))
        varies |= has_two_modes
        return cls(positive, has_two_modes, varies, ~varies & (measured_mean(tested, axis=0) < control + _CONTROL_FOLD))


def held_out_groups(batches: np.ndarray, studies: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each cell's batch, except that a study's batches with few of the held-out `rows` form one group."""
    is_large = np.bincount(batches[rows], minlength=batches.max() + 1) >= _MIN_TESTED_CELLS
    return np.where(is_large[batches], batches, -1 - studies)


def _histograms(positions: np.ndarray, n_bins: int) -> np.ndarray:
    """(columns, bins): how many of each column's values, which are in units of a bin, fall in each. NaN is skipped."""
    n_columns = positions.shape[1]
    bins = np.fmin(positions.clip(0, n_bins - 1), n_bins).astype(np.intp) + (n_bins + 1) * np.arange(n_columns)
    sums = np.bincount(bins.ravel(), minlength=(n_bins + 1) * n_columns)
    return sums.reshape(n_columns, -1)[:, :n_bins].astype(np.float32)


def _cell_backgrounds(logs: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """How much more than the average cell each binds of any antibody, on the log scale.

    A large panel shows it in the half of its stains that vary least. A small one shows it in its isotype controls, as
    far as the typical stain follows them.
    """
    centred = np.nan_to_num(logs - measured_mean(logs, axis=0))
    variances = np.einsum("ik,ik->k", centred, centred)
    if np.count_nonzero(variances) >= _LARGE_PANEL:
        return centred[:, (variances > 0) & (variances <= np.median(variances[variances > 0]))].mean(axis=1)
    levels = np.nan_to_num(controls - measured_mean(controls, axis=0))
    if not levels.any() or not variances.any():
        return np.zeros_like(levels)
    return levels * np.clip(np.median((levels @ centred)[variances > 0]) / (levels @ levels), 0, 1)


def _partial_pearson(first: np.ndarray, second: np.ndarray, covariate: np.ndarray) -> np.ndarray:
    """The correlation of each pair of columns, once a linear effect of each cell's covariate is taken from both."""
    centred = covariate - covariate.mean()
    direction = centred / max(np.linalg.norm(centred), 1e-6)

    def residuals(values: np.ndarray) -> np.ndarray:
        return values - np.outer(direction, direction @ np.nan_to_num(values - measured_mean(values, axis=0)))

    return pearson(residuals(first), residuals(second))


def _two_modes(counts: np.ndarray, background: float) -> tuple[np.ndarray, np.ndarray]:
    """The gate between two normal modes of each histogram, by EM from Otsu's cut, and whether they are apart."""
    powers = np.array([np.ones_like(_CENTRES), _CENTRES, _CENTRES**2])
    n_below, sums = np.cumsum(counts * powers[:2, None], axis=2, dtype=np.float64)
    n, total = n_below[:, -1:], sums[:, -1:]
    between = (total * n_below - n * sums) ** 2 / np.maximum(n_below * (n - n_below), 1)
    upper = (np.arange(_N_BINS) > between.argmax(axis=1)[:, None]).astype(np.float32)
    for _ in range(_EM_STEPS):
        sizes, sums, squares = np.moveaxis(np.array([counts * (1 - upper), counts * upper]) @ powers.T, 2, 0)
        sizes = np.maximum(sizes, 1e-3)
        means = sums / sizes
        variances = np.maximum(squares / sizes - means**2, _counting_variance(means))
        log_peaks = np.log(sizes) - np.log(variances) / 2
        lower, higher = log_peaks[..., None] - (_CENTRES - means[..., None]) ** 2 / (2 * variances[..., None])
        # Beyond a mode's centre a cell belongs to that mode, however wide the other is.
        is_between = (means[0, :, None] < _CENTRES) & (means[1, :, None] > _CENTRES)
        upper = np.where(is_between, 0.5 + 0.5 * np.tanh((higher - lower) / 2), means[0, :, None] < _CENTRES)
    distance = means[1] - means[0]
    are_apart = distance >= np.maximum(_MIN_SEPARATION * np.sqrt(variances.mean(axis=0)), _MIN_FOLD)
    are_apart &= distance > means[0] - background  # or else they are dim and bright cells, as of CD18
    return (upper > 0.5).argmax(axis=1) * _BIN_WIDTH, are_apart


def _counting_variance(levels: np.ndarray) -> np.ndarray:
    """About that of log(1 + a Poisson count), so that the zeros of a weak stain are not taken for a mode."""
    return 1 / (3 + np.exp(np.minimum(levels, 3)))
