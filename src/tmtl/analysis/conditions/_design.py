"""The design of a comparison of conditions: which cells make which sample, and what is adjusted for."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from tmtl._text import sample, warn
from tmtl.analysis import labels_of

from ._columns import covariate, indicators, mean_rows, reference_first
from ._regression import Contrasts, contrasts

logger = logging.getLogger(__name__)

MIN_SAMPLES = 2
_FEW_SAMPLES = 3
_LISTED = 10


@dataclass(frozen=True)
class DesignKeys:
    """What the user asked for: the arguments of `differential`."""

    condition: str
    reference: Any
    sample_key: str
    groupby: str | None
    covariates: Sequence[str]
    min_cells: int


@dataclass(frozen=True, eq=False)
class LevelSet:
    """Levels that are compared with the reference in one regression, which has a mean for each sample if paired."""

    levels: np.ndarray
    is_paired: bool


@dataclass(frozen=True, eq=False)
class Design:
    """A *unit* is the cells of one sample in one condition."""

    keys: DesignKeys
    #: The reference first.
    levels: list[str]
    samples: pd.Index
    #: Each cell's unit, or -1, and each unit's level and sample.
    units: np.ndarray
    unit_levels: np.ndarray
    unit_samples: np.ndarray
    #: (cells, columns) for each covariate.
    covariates: dict[str, sparse.csr_matrix]
    level_sets: list[LevelSet]

    @classmethod
    def read(cls, cells: AnnData, keys: DesignKeys) -> Self:
        """Read the design from `.obs`, and refuse one that cannot compare any level."""
        conditions = labels_of(cells, keys.condition)
        samples = labels_of(cells, keys.sample_key)
        if keys.condition == keys.sample_key or keys.condition in keys.covariates:
            role = "sample_key" if keys.condition == keys.sample_key else "among the covariates"
            raise ValueError(f"{keys.condition!r} is the condition, so it cannot also be {role}. Name another column.")
        covariates = {key: covariate(cells, key) for key in keys.covariates}
        is_missing = {keys.condition: conditions.isna(), keys.sample_key: samples.isna()}
        is_missing |= {key: ~np.isfinite(matrix @ np.ones(matrix.shape[1])) for key, matrix in covariates.items()}
        used = _complete_cells(is_missing)

        levels = list(conditions[used].remove_unused_categories().categories)
        levels = reference_first(levels, keys.reference, keys.condition)
        pairs = samples.codes.astype(np.int64) * len(levels) + conditions.set_categories(levels).codes
        units = np.full(len(used), -1)
        pairs, units[used] = np.unique(pairs[used], return_inverse=True)
        unit_samples, unit_levels = np.divmod(pairs, len(levels))
        level_sets = _level_sets(unit_levels, unit_samples)
        design = cls(keys, levels, samples.categories, units, unit_levels, unit_samples, covariates, level_sets)
        design._check_pairs()
        design._require_replicates()
        design._require_unconfounded()
        return design

    def regressions(
        self, means: np.ndarray, units: np.ndarray, covariates: Sequence[sparse.csr_matrix]
    ) -> Iterator[tuple[np.ndarray, Contrasts]]:
        """For rows of means and covariates, each of one of `units`: some levels at a time, and their contrasts."""
        levels = self.unit_levels[units]
        sizes = np.bincount(levels, minlength=len(self.levels))
        rows_of_level = np.split(np.argsort(levels, kind="stable"), sizes.cumsum()[:-1])
        for level_set in self.level_sets:
            present = level_set.levels[sizes[level_set.levels] > 0]
            if not sizes[0] or not len(present):
                continue
            fitted = [0, *present]
            rows = np.concatenate([rows_of_level[level] for level in fitted])
            columns = [matrix[rows] for matrix in covariates]
            if level_set.is_paired:
                columns.append(indicators(pd.Categorical(self.unit_samples[units[rows]])))
            yield present, contrasts(means[rows], np.repeat(np.arange(len(fitted)), sizes[fitted]), columns)

    def confounded_with(self, labels: pd.Categorical) -> list[str]:
        """The levels whose difference from the reference cannot be told from differences between these labels."""
        shares = mean_rows(indicators(labels), self.units, len(self.unit_levels))
        fit = contrasts(np.empty((len(self.unit_levels), 0)), self.unit_levels, [shares])
        return [self.levels[1 + position] for position in np.flatnonzero(np.isnan(fit.leverages))]

    def unit_name(self, unit: int) -> str:
        """Its sample's name, and its condition if the sample has several."""
        name = str(self.samples[self.unit_samples[unit]])
        is_repeated = (self.unit_samples == self.unit_samples[unit]).sum() > 1
        return f"{name} ({self.levels[self.unit_levels[unit]]})" if is_repeated else name

    def _check_pairs(self) -> None:
        """A few samples with two conditions are more likely to be mislabelled than to be their own controls."""
        is_repeated = np.bincount(self.unit_samples)[self.unit_samples] > 1
        if not is_repeated.any():
            return
        n_repeated = np.bincount(self.unit_levels, is_repeated)
        repeated = self.samples[np.unique(self.unit_samples[is_repeated])]
        single = self.samples[self.unit_samples[~is_repeated & (n_repeated > 0)[self.unit_levels]]]
        is_follow_up = (n_repeated >= MIN_SAMPLES) & (n_repeated > np.bincount(self.unit_levels) / 2)
        if len(repeated) < len(single) and not is_follow_up.any():
            raise ValueError(
                f"Most samples in {self.keys.sample_key!r} have one condition, but these have several in "
                f"{self.keys.condition!r}: {sample(repeated, _LISTED)}. Correct their labels, or keep one condition "
                "of each."
            )
        for level_set in self.level_sets:
            if level_set.is_paired:
                names = sample((self.levels[level] for level in level_set.levels), _LISTED)
                logger.info("In %s, each sample is compared with itself in %r.", names, self.levels[0])
                is_idle = ~is_repeated & np.isin(self.unit_levels, [0, *level_set.levels])
                if is_idle.any():
                    idle = sample(self.samples[self.unit_samples[is_idle]], _LISTED)
                    warn(f"The design is paired, so these samples with one condition add nothing: {idle}.")

    def _require_replicates(self) -> None:
        key = self.keys.sample_key
        sizes = np.bincount(self.unit_levels)
        fewest = np.sort(np.argsort(sizes, kind="stable")[:_LISTED])
        listed = ", ".join(f"{self.levels[level]!r} has {sizes[level]}" for level in fewest)
        if min(sizes[0], sizes[1:].max()) < MIN_SAMPLES:
            raise ValueError(
                f"There are too few samples in {key!r}: {listed}. A condition needs at least {MIN_SAMPLES}, "
                "since cells of one sample are not replicates. sample_key names the donors or animals."
            )
        if len(self.unit_levels) > np.count_nonzero(self.units >= 0) / 2:
            raise ValueError(
                f"Most samples in {key!r} are single cells. A test of cells is not valid, since they are not "
                "replicates: sample_key names the donors or animals."
            )
        if sizes.min() < _FEW_SAMPLES:
            warn(f"There are few samples in {key!r}: {listed}. Expect to find little or nothing.")

    def _require_unconfounded(self) -> None:
        if not self.covariates:
            return
        n_units = len(self.unit_levels)
        columns = {key: mean_rows(matrix, self.units, n_units) for key, matrix in self.covariates.items()}

        def fits(keys: Sequence[str]) -> list[tuple[np.ndarray, Contrasts]]:
            return list(self.regressions(np.empty((n_units, 0)), np.arange(n_units), [columns[key] for key in keys]))

        def confounded(keys: Sequence[str]) -> list[str]:
            return [self.levels[level] for levels, fit in fits(keys) for level in levels[np.isnan(fit.leverages)]]

        if levels := confounded(list(columns)):
            causes = [key for key in columns if confounded([key])] or list(columns)
            identifiers = [key for key in causes if len(np.unique(columns[key].indices)) >= n_units]
            message = self._of_identifiers(identifiers) if identifiers else self._of_confounders(causes, levels)
            if len(levels) == len(self.levels) - 1:
                raise ValueError(message)
            warn(message)
        if not any(fit.df for _, fit in fits(list(columns))):
            raise ValueError(
                f"{n_units} samples are too few for the covariates {sample(columns, _LISTED)}: none is left to show "
                "how samples vary. Use fewer covariates."
            )

    def _of_identifiers(self, keys: list[str]) -> str:
        return (
            f"The condition {self.keys.condition!r} is confounded with {sample(keys, _LISTED)}: that covariate has a "
            "level for each sample, and a different mean for every sample leaves nothing to compare. If it holds "
            "numbers or dates as text, convert it with pd.to_numeric or pd.to_datetime, so that it gets one slope. "
            "Otherwise leave it out."
        )

    def _of_confounders(self, keys: list[str], levels: list[str]) -> str:
        return (
            f"The condition {self.keys.condition!r} is confounded with {sample(keys, _LISTED)}: no test can tell the "
            f"difference of {sample(levels)} from {self.levels[0]!r} apart from theirs. If you leave them out of the "
            "covariates, any difference that you find may be due to them. Donors belong in sample_key, even if they "
            "gave several samples."
        )


def _complete_cells(is_missing: dict[str, np.ndarray]) -> np.ndarray:
    for key, mask in is_missing.items():
        if mask.all():
            raise ValueError(f"No cell has a value in {key!r}. Fill in that column, or name another.")
        if mask.any():
            warn(f"Left out {mask.sum():,} cells that have no value in {key!r}.")
    return ~np.any(list(is_missing.values()), axis=0)


def _level_sets(unit_levels: np.ndarray, unit_samples: np.ndarray) -> list[LevelSet]:
    """Levels that shared samples link to the reference are paired. No other regression holds a sample twice.

    So patients before and after treatment are each compared with the controls on their own.
    """
    from scipy.sparse.csgraph import connected_components

    n_levels = unit_levels.max() + 1
    n_nodes = n_levels + unit_samples.max() + 1
    links = sparse.coo_matrix((np.ones(len(unit_levels)), (unit_levels, n_levels + unit_samples)), (n_nodes, n_nodes))
    components = connected_components(links, directed=False)[1][:n_levels]
    is_paired = components == components[0]
    is_independent = np.bincount(components)[components] == 1
    others = np.arange(1, n_levels)
    sets = [LevelSet(others[is_paired[1:]], True), LevelSet(others[is_independent[1:]], False)]
    sets += [LevelSet(np.array([level]), False) for level in np.flatnonzero(~is_paired & ~is_independent)]
    return [level_set for level_set in sets if len(level_set.levels)]
