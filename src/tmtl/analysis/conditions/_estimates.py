"""From cells to pseudobulks, and from their means to each group's effects."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from anndata import AnnData

from tmtl.analysis import labels_of
from tmtl.arrays import group_sums

from ._columns import mean_rows
from ._design import MIN_SAMPLES, Design

ALL_CELLS = "all cells"


def groups_of(cells: AnnData, groupby: str | None) -> pd.Categorical:
    """Each cell's group."""
    if groupby is None:
        return pd.Categorical.from_codes(np.zeros(cells.n_obs, np.int8), [ALL_CELLS])
    groups = labels_of(cells, groupby)
    if groups.isna().all():
        raise ValueError(f"No cell has a label in {groupby!r}. Fill in that column, or name another.")
    return groups


@dataclass(frozen=True, eq=False)
class Pseudobulks:
    """The cells of one unit in one group, where they are enough. They are ordered by group."""

    group_names: pd.Index
    #: Each cell's pseudobulk, or -1.
    codes: np.ndarray
    #: Each pseudobulk's group and unit.
    groups: np.ndarray
    units: np.ndarray

    @classmethod
    def of(cls, design: Design, groups: pd.Categorical, is_usable: np.ndarray) -> Self:
        """Those of the usable cells."""
        used = is_usable & (design.units >= 0) & (groups.codes >= 0)
        pairs = groups.codes.astype(np.int64) * len(design.unit_levels) + design.units
        pairs, positions, sizes = np.unique(pairs[used], return_inverse=True, return_counts=True)
        is_kept = sizes >= design.keys.min_cells
        codes = np.full(len(used), -1)
        codes[used] = np.where(is_kept, is_kept.cumsum() - 1, -1)[positions]
        return cls(groups.categories, codes, *np.divmod(pairs[is_kept], len(design.unit_levels)))

    def __len__(self) -> int:
        return len(self.groups)

    def mean_by_group(self, values: np.ndarray) -> np.ndarray:
        """(groups, columns): the mean of the pseudobulks' values that are not NaN."""
        is_known = ~np.isnan(values)
        sums = group_sums(self.groups, np.where(is_known, values, 0), len(self.group_names))
        counts = group_sums(self.groups, is_known.astype(np.float64), len(self.group_names))
        return sums / np.where(counts > 0, counts, np.nan)


@dataclass(frozen=True, eq=False)
class Estimates:
    """(groups, levels after the reference, proteins) results of least squares. See `Contrasts`."""

    effect: np.ndarray
    leverage: np.ndarray
    residual_variance: np.ndarray
    df: np.ndarray
    n_samples: np.ndarray
    n_reference: np.ndarray

    @classmethod
    def fit(cls, design: Design, bulks: Pseudobulks, means: np.ndarray) -> Self:
        """From (pseudobulks, proteins) means, in which NaN leaves a sample out for that protein."""
        shape = (len(bulks.group_names), len(design.levels), means.shape[1])
        effect, leverage, residual_variance = np.full((3, *shape), np.nan)
        df, sizes = np.zeros((2, *shape), np.int64)
        covariates = [mean_rows(matrix, bulks.codes, len(bulks)) for matrix in design.covariates.values()]
        for group, rows, proteins in _complete_blocks(bulks, means):
            units = bulks.units[rows]
            sizes[group][:, proteins] = np.bincount(design.unit_levels[units], minlength=shape[1])[:, None]
            columns = [matrix[rows] for matrix in covariates]
            for levels, fit in design.regressions(means[np.ix_(rows, proteins)], units, columns):
                place = (group, levels[:, None], proteins)
                effect[place] = fit.effects
                leverage[place] = fit.leverages[:, None]
                residual_variance[place] = fit.residual_variance
                df[place] = fit.df
        n_reference = np.broadcast_to(sizes[:, :1], shape)
        is_short = np.minimum(sizes, n_reference) < MIN_SAMPLES
        effect[is_short] = np.nan
        df[is_short] = 0
        return cls(*(array[:, 1:] for array in (effect, leverage, residual_variance, df, sizes, n_reference)))

    @property
    def variance(self) -> np.ndarray:
        """The effects' variance that comes from how samples vary."""
        return self.leverage * self.residual_variance

    def obstacles(self, design: Design) -> dict[str, np.ndarray]:
        """Reasons why least squares gives no test, and where. The first that applies is the cause."""
        is_short = np.minimum(self.n_samples, self.n_reference) < MIN_SAMPLES
        reasons = {f"too few samples with {design.keys.min_cells} cells": is_short}
        if not design.covariates:
            return reasons | {"too few paired samples": np.isnan(self.variance)}
        return reasons | {
            "confounded with the covariates": np.isnan(self.leverage),
            "too few samples for the covariates": self.df == 0,
        }


def _complete_blocks(bulks: Pseudobulks, means: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """A group, some of its pseudobulks, and the proteins that have a mean in just those."""
    groups, starts = np.unique(bulks.groups, return_index=True)
    for group, rows in zip(groups, np.split(np.arange(len(bulks)), starts[1:]), strict=False):
        is_known = ~np.isnan(means[rows])
        proteins_by_pattern: dict[bytes, list[int]] = {}
        for protein, pattern in enumerate(is_known.T):
            proteins_by_pattern.setdefault(pattern.tobytes(), []).append(protein)
        for proteins in proteins_by_pattern.values():
            yield group, rows[is_known[:, proteins[0]]], np.array(proteins)
