"""Negative controls: antigens that a cell type lacks, and that therefore should not differ between conditions."""

import logging
from dataclasses import dataclass
from typing import Self

import numpy as np

from tmtl._text import sample, warn

from ._estimates import Estimates

logger = logging.getLogger(__name__)

#: With fewer, a real change of one or two antigens would pass for a fault.
_MIN_PROTEINS = 5
#: A fault is notable from this many standard deviations between cells. Disease alone moves the controls a little.
_NOTABLE_SIZE = 0.3
#: It is beyond chance if the median control's t-value is this many times what chance gives.
_NOTABLE_INFLATION = 2


@dataclass(frozen=True, eq=False)
class ControlFindings:
    """For each level after the reference, how far its negative controls differ from those of the reference.

    A technical fault is taken to shift each protein by a random amount, whose standard deviation is `size` times the
    protein's between cells of one type. The size is the least that gives half of the controls a p-value over 0.5:

        size^2 = median((effect^2 / t^2 - variance) / cell variance),  where t is the upper quartile of Student's t.

    It is zero unless the controls differ clearly, so that sound data is tested as it would be without them.
    """

    size: np.ndarray

    @classmethod
    def of(
        cls, estimates: Estimates, is_control: np.ndarray, cell_variance: np.ndarray, model_variance: np.ndarray
    ) -> Self:
        """`is_control` and `cell_variance` are (groups, proteins). `model_variance` is shaped like the estimates."""
        from scipy import stats

        groups, proteins = np.nonzero(is_control & (cell_variance > 1e-12))
        place = (groups, slice(None), proteins)  # which gives (controls, levels)
        distinct, positions = np.unique(estimates.df[place], return_inverse=True)
        quartiles = stats.t.isf(0.25, np.where(distinct > 0, distinct, np.nan))
        squares = (estimates.effect[place] / quartiles[positions].reshape(estimates.df[place].shape)) ** 2
        variance = estimates.variance[place]
        excess = (squares - variance - model_variance[place]) / cell_variance[groups, proteins][:, None]
        inflation = squares / np.maximum(variance, 1e-24)

        size = np.zeros(excess.shape[1])
        n_unchecked = 0
        for level, is_known in enumerate(np.isfinite(excess).T):
            if len(np.unique(proteins[is_known])) < _MIN_PROTEINS:
                n_unchecked += 1
                continue
            found = np.sqrt(max(np.median(excess[is_known, level]), 0))
            is_beyond_chance = np.median(inflation[is_known, level]) > _NOTABLE_INFLATION**2
            if is_beyond_chance and found > _NOTABLE_SIZE:
                size[level] = found
        if n_unchecked:
            logger.info("%d of %d conditions have too few negative controls to be checked.", n_unchecked, len(size))
        return cls(size)

    def variance(self, cell_variance: np.ndarray) -> np.ndarray:
        """(groups, levels, proteins): what such a fault adds to the variance of each effect."""
        return self.size[:, None] ** 2 * np.nan_to_num(cell_variance)[:, None]

    def warn(self, levels: list[str], causes: str) -> None:
        """Say which levels are affected. `causes` holds sentences on the likely causes and their remedies."""
        if self.size.any():
            names = sample((levels[1 + level] for level in np.flatnonzero(self.size)), 10)
            warn(
                f"Negative controls, which are antigens that a cell type lacks, differ between {names} and "
                f"{levels[0]!r}, by up to {self.size.max():.1f} standard deviations between cells. "
                f"The test allows for an error of that size in every protein, and so finds less. {causes}"
            )
