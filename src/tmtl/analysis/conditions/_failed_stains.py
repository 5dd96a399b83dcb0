"""Which samples to leave out of an antibody's test, because its stain failed or was not measured in them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from tmtl._text import sample, warn
from tmtl.arrays import group_sums, judge_stains

from ._cite_seq import AntibodyCounts
from ._design import Design
from ._estimates import Pseudobulks

#: A failed stain keeps less than this share of the level that it should have, and an absent antigen less than that.
_FAILED_SHARE = 0.8
_ABSENT_SHARE = 0.5
#: An antibody without a count was not measured, if so many cells were due to have one.
_DUE_CELLS = 10
_LISTED = 5


@dataclass(frozen=True, eq=False)
class Stains:
    """(units, antibodies) masks. The first two are the verdicts of the rule that `evaluate` and `train` use."""

    design: Design
    antibodies: pd.Index
    is_working: np.ndarray
    is_blank: np.ndarray
    is_unmeasured: np.ndarray

    @classmethod
    def judge(cls, panel: AntibodyCounts, design: Design, has_counts: np.ndarray) -> Self:
        """From the counts of all of a unit's cells."""
        n_units = len(design.unit_levels)
        rows = np.flatnonzero(has_counts & (design.units >= 0))
        if not len(rows):
            raise ValueError("No cell has any antibody counts. Check the modality and the layer.")
        counts = panel.counts if len(rows) == len(panel.counts) else panel.counts[rows]
        is_judged, is_blank = np.zeros((2, n_units, len(panel.antibodies)), bool)
        units, codes = np.unique(design.units[rows], return_inverse=True)
        is_judged[units], is_blank[units] = judge_stains(counts, codes)
        is_unmeasured = _is_unmeasured(counts, design.units[rows], n_units)
        is_judged &= ~panel.is_isotype & ~is_unmeasured
        return cls(design, panel.antibodies, is_judged & ~is_blank, is_judged & is_blank, is_unmeasured)

    def without_failed(self, means: np.ndarray, bulks: Pseudobulks) -> np.ndarray:
        """The (pseudobulks, antibodies) means, with NaN for failed stains, which a warning names.

        A blank stain is no fault in a sample that lacks the antigen's cell type, and is a result where most of a
        condition is blank. So it has failed only if it works in half of its condition, and is dimmer than there.
        """
        levels = self.design.unit_levels
        n_working = group_sums(levels, self.is_working.astype(np.float64), levels.max() + 1)
        n_blank = group_sums(levels, self.is_blank.astype(np.float64), levels.max() + 1)
        working = pd.DataFrame(np.where(self.is_working[bulks.units], means, np.nan))
        in_own_level = working.groupby([bulks.groups, levels[bulks.units]]).transform("mean").to_numpy()
        is_dimmer = self._share_kept(means, in_own_level, bulks) < _FAILED_SHARE
        has_failed = self.is_unmeasured | (self.is_blank & is_dimmer & (n_working >= n_blank)[levels])
        self._warn_of_failed(has_failed)

        in_any_level = working.groupby(bulks.groups).transform("mean").to_numpy()
        is_lost = self.is_blank & ~has_failed & (self._share_kept(means, in_any_level, bulks) < _ABSENT_SHARE)
        n_lost = group_sums(levels, is_lost.astype(np.float64), levels.max() + 1)
        self._warn_of_absent((n_lost > (n_working + n_blank) / 2) & (n_working > n_blank).any(axis=0))
        return np.where(has_failed[bulks.units], np.nan, means)

    def _share_kept(self, means: np.ndarray, usual: np.ndarray, bulks: Pseudobulks) -> np.ndarray:
        """(units, antibodies): the mean over the usual one, in the unit's group that is usually brightest."""
        usual = np.nan_to_num(usual)
        brightest = np.zeros(self.is_blank.shape)
        np.maximum.at(brightest, bulks.units, usual)
        rows, antibodies = np.nonzero((usual > 0) & (usual == brightest[bulks.units]))
        shares = np.full(brightest.shape, np.nan)
        shares[bulks.units[rows], antibodies] = means[rows, antibodies] / usual[rows, antibodies]
        return shares

    def _warn_of_failed(self, has_failed: np.ndarray) -> None:
        """Those that failed in the fewest samples come first, since a stain that is always weak fails in many."""
        failed = sorted(np.flatnonzero(has_failed.any(axis=0)), key=lambda k: has_failed[:, k].sum())
        units = (map(self.design.unit_name, np.flatnonzero(has_failed[:, k]).tolist()) for k in failed)
        listed = [f"{self.antibodies[k]!r} in {sample(own, _LISTED)}" for k, own in zip(failed, units, strict=True)]
        if listed:
            warn(
                f"Left out the stains that failed or were not measured in some samples: {_some(listed)}. The columns "
                "n_samples and n_reference count the samples that remain."
            )

    def _warn_of_absent(self, is_absent: np.ndarray) -> None:
        listed = [f"{self.antibodies[k]!r} in {self.design.levels[level]!r}" for level, k in np.argwhere(is_absent)]
        if listed:
            warn(
                f"Some stains show nothing in most samples of one condition, and work in another: {_some(listed)}. "
                "They are tested, but counts cannot tell an absent antigen from a stain that failed in those samples."
            )


def _is_unmeasured(counts: np.ndarray, units: np.ndarray, n_units: int) -> np.ndarray:
    """An antibody that a sample's panel lacked has not even the background counts that all others have of it."""
    sizes = np.bincount(units, minlength=n_units)[:, None]
    n_counted = np.column_stack([np.bincount(units, column > 0, n_units) for column in counts.T])
    lowest_share = np.where(n_counted > 0, n_counted / np.maximum(sizes, 1), 1).min(axis=0) * n_counted.any(axis=0)
    return (n_counted == 0) & (sizes * lowest_share > _DUE_CELLS)


def _some(phrases: list[str]) -> str:
    return "; ".join(phrases[:_LISTED]) + (f"; and {len(phrases) - _LISTED} more" if len(phrases) > _LISTED else "")
