"""Samples' mean antibody levels, free of how strongly each sample was stained or how deeply it was sequenced."""

from dataclasses import dataclass

import numpy as np

from tmtl.arrays import SMALL_PANEL, blocks, group_sums, measured_mean

from ._estimates import Pseudobulks

_BLOCK_CELLS = 8192
_STEPS = 4
_MAX_STEP = 2
_STEADY_SHARE = 0.5
#: Under this mean level, an antibody has too few counts to show a sample's staining.
_MIN_LEVEL = 0.05


@dataclass(frozen=True, eq=False)
class AntibodyLevels:
    """(pseudobulks, antibodies) means of y = log(1 + count / d), and the variances of y between their cells.

    With a cell's geometric mean for d, y would be the CLR. But that mean follows any antibody that changes, and does
    not keep pace with the staining where counts are low. So a pseudobulk has one d: that which brings the steadier half
    of the antibodies to their mean level in its group.
    """

    means: np.ndarray
    variances: np.ndarray


def antibody_levels(counts: np.ndarray, bulks: Pseudobulks, has_antibody: np.ndarray) -> AntibodyLevels:
    """From (cells, antibodies) counts, by Newton's method. NaN outside the (pseudobulks, antibodies) mask."""
    logs = _moments(counts, bulks, np.ones(len(bulks)), has_antibody)[0]
    log_divisors = measured_mean(bulks.mean_by_group(logs), axis=1)[bulks.groups]
    if counts.shape[1] > SMALL_PANEL:
        log_divisors += measured_mean(logs - bulks.mean_by_group(logs)[bulks.groups], axis=1)
        for _ in range(_STEPS):
            means, _, slopes = _moments(counts, bulks, np.exp(log_divisors), has_antibody)
            log_divisors += _newton_step(means, slopes, bulks)
    means, squares, _ = _moments(counts, bulks, np.exp(log_divisors), has_antibody)
    return AntibodyLevels(means, np.maximum(squares - means**2, 0))


def _newton_step(means: np.ndarray, slopes: np.ndarray, bulks: Pseudobulks) -> np.ndarray:
    """The change of each log d. An antibody that differs between conditions is unsteady, and so plays no part."""
    usual = bulks.mean_by_group(means)[bulks.groups]
    usual_slopes = bulks.mean_by_group(slopes)[bulks.groups]
    shifts = (means - usual) / np.where(usual > _MIN_LEVEL, usual_slopes, np.nan)  # each antibody's own estimate
    is_known = ~np.isnan(shifts)
    if not is_known.any():
        return np.zeros(len(means))
    steps = _row_medians(shifts)
    for _ in range(3):
        scatter = measured_mean((shifts - steps[:, None]) ** 2, axis=0)
        is_steady = scatter <= np.quantile(scatter[is_known.any(axis=0)], _STEADY_SHARE)
        has_steady = is_known[:, is_steady].any(axis=1)
        steps = np.where(has_steady, measured_mean(shifts[:, is_steady], axis=1), steps)
    return steps.clip(-_MAX_STEP, _MAX_STEP)


def _row_medians(values: np.ndarray) -> np.ndarray:
    """Zero for a row of nothing but NaN."""
    return np.nanmedian(np.where(np.isnan(values).all(axis=1, keepdims=True), 0, values), axis=1)


def _moments(counts: np.ndarray, bulks: Pseudobulks, divisors: np.ndarray, has_antibody: np.ndarray) -> np.ndarray:
    """(3, pseudobulks, antibodies): the means of y, of y^2, and of the slope -dy / d log d = count / (count + d)."""
    sums = np.zeros((4, *has_antibody.shape))
    cells = np.flatnonzero(bulks.codes >= 0)
    cells = cells[np.argsort(bulks.codes[cells], kind="stable")]  # so that a block touches few pseudobulks
    for block in blocks(len(cells), _BLOCK_CELLS):
        codes = bulks.codes[cells[block]]
        ratios = counts[cells[block]] / divisors[codes, None]
        is_measured = ~np.isnan(ratios)
        ratios[~is_measured] = 0
        y = np.log1p(ratios)
        touched = slice(codes[0], codes[-1] + 1)
        for total, summand in zip(sums, (y, y**2, ratios / (1 + ratios), is_measured.astype(np.float64)), strict=True):
            total[touched] += group_sums(codes - codes[0], summand, touched.stop - touched.start)
    return sums[:3] / np.where(has_antibody & (sums[3] > 0), sums[3], np.nan)
