"""The design of a comparison of conditions: which cells make which sample, and what is adjusted for."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import linalg, sparse

from tmtl._text import sample, suggest, warn
from tmtl.analysis._access import labels_of
from tmtl.arrays import group_sums
from tmtl.data import labels_as_text

logger = logging.getLogger(__name__)

MIN_SAMPLES = 2
_FEW_SAMPLES = 3
_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Least-squares differences of each level from the reference. NaN for a level that the design cannot tell."""

    effects: np.ndarray
    #: An effect's variance is this times the variance between samples: 1/n + 1/n', without covariates.
    leverages: np.ndarray
    residual_variance: np.ndarray
    df: int


def contrasts(means: np.ndarray, levels: np.ndarray, n_levels: int, covariates: np.ndarray) -> Contrasts:
    """Regress (samples, proteins) on the samples' levels, of which 0 is the reference, and on their covariates."""
    indicators = levels[:, None] == np.arange(1, n_levels)
    scaled = (covariates - covariates.mean(axis=0)) / np.maximum(np.abs(covariates).max(axis=0), 1e-300)
    design = np.column_stack([indicators, np.ones(len(levels)), scaled])
    inverse, rank = linalg.pinv(design, rtol=_TOLERANCE, return_rank=True)
    coefs, df = inverse @ means, len(levels) - rank
    # Covariates may repeat each other. A level's coefficient is determined if it lies in the design's row space.
    is_known = np.abs(np.diag(inverse @ design)[: n_levels - 1] - 1) < 1e-6
    return Contrasts(
        effects=np.where(is_known[:, None], coefs[: n_levels - 1], np.nan),
        leverages=np.where(is_known, (inverse[: n_levels - 1] ** 2).sum(axis=1), np.nan),
        residual_variance=((means - design @ coefs) ** 2).sum(axis=0) / (df or np.nan),
        df=df,
    )


@dataclass(frozen=True, eq=False)
class Design:
    """A *unit* is the cells of one sample in one condition."""

    condition: str
    #: The reference first.
    levels: list[str]
    #: Each cell's unit, or -1, and each unit's level.
    units: np.ndarray
    unit_levels: np.ndarray
    #: (cells, columns) for each covariate: its numbers, or an indicator of each of its labels.
    covariates: dict[str, sparse.csr_matrix]

    @classmethod
    def read(
        cls, predicted: AnnData, condition: str, reference: Any, sample_key: str, covariates: Sequence[str]
    ) -> Self:
        """Read the design from `.obs`, and refuse one that cannot compare any level."""
        conditions, samples = labels_of(predicted, condition), labels_of(predicted, sample_key)
        if condition == sample_key or condition in covariates:
            role = "sample_key" if condition == sample_key else "among the covariates"
            raise ValueError(f"{condition!r} is the condition, so it cannot also be {role}. Name another column.")
        columns = {key: _covariate(predicted, key) for key in covariates}
        is_missing = {condition: conditions.isna(), sample_key: samples.isna()}
        is_missing |= {key: ~np.isfinite(matrix @ np.ones(matrix.shape[1])) for key, matrix in columns.items()}
        for key, mask in is_missing.items():
            if mask.all():
                raise ValueError(f"No cell has a value in {key!r}. Fill in that column, or name another.")
            if mask.any():
                warn(f"Left out {mask.sum():,} cells that have no value in {key!r}.")
        used = ~np.any(list(is_missing.values()), axis=0)

        levels = _reference_first(list(conditions[used].remove_unused_categories().categories), reference, condition)
        pairs = samples.codes.astype(np.int64) * len(levels) + conditions.set_categories(levels).codes
        units = np.full(len(used), -1)
        pairs, units[used] = np.unique(pairs[used], return_inverse=True)
        if _is_paired(pairs // len(levels), samples.categories, sample_key, condition):
            columns[sample_key] = _indicators(samples)
        design = cls(condition, levels, units, pairs % len(levels), columns)
        design._require_replicates(sample_key)
        design._require_unconfounded()
        return design

    def covariate_means(self, codes: np.ndarray, n_groups: int) -> np.ndarray:
        """(groups, columns) for cells' codes, or -1. A sample that spans two batches gets its share of each."""
        matrix = sparse.hstack([sparse.csr_matrix((len(codes), 0)), *self.covariates.values()], format="csr")
        return _means(matrix, codes, n_groups)

    def confounded_with(self, labels: pd.Categorical) -> list[str]:
        """The levels whose difference from the reference cannot be told from differences between these labels."""
        return self._confounded([_indicators(labels)])

    def _confounded(self, covariates: list[sparse.csr_matrix]) -> list[str]:
        leverages = self._of_units(covariates).leverages
        return [level for level, leverage in zip(self.levels[1:], leverages, strict=True) if np.isnan(leverage)]

    def _of_units(self, covariates: list[sparse.csr_matrix]) -> Contrasts:
        n_units = len(self.unit_levels)
        means = _means(sparse.hstack(covariates, format="csr"), self.units, n_units)
        return contrasts(np.empty((n_units, 0)), self.unit_levels, len(self.levels), means)

    def _require_replicates(self, sample_key: str) -> None:
        sizes = np.bincount(self.unit_levels)
        listed = ", ".join(f"{level!r} has {size}" for level, size in zip(self.levels, sizes, strict=True))
        if min(sizes[0], sizes[1:].max()) < MIN_SAMPLES:
            raise ValueError(
                f"There are too few samples in {sample_key!r}: {listed}. A condition needs at least {MIN_SAMPLES}, "
                "since cells of one sample are not replicates. sample_key names the donors or animals."
            )
        if len(self.unit_levels) > np.count_nonzero(self.units >= 0) / 2:
            raise ValueError(
                f"Most samples in {sample_key!r} are single cells. A test of cells is not valid on predictions: "
                "sample_key names the donors or animals."
            )
        if sizes.min() < _FEW_SAMPLES:
            warn(f"There are few samples in {sample_key!r}: {listed}. Expect to find little or nothing.")

    def _require_unconfounded(self) -> None:
        if not self.covariates:
            return
        if confounded := self._confounded(list(self.covariates.values())):
            alone = [key for key, matrix in self.covariates.items() if self._confounded([matrix])]
            message = (
                f"The condition {self.condition!r} is confounded with {sample(alone or self.covariates, 10)}: no test "
                f"can tell the difference of {sample(confounded)} from {self.levels[0]!r} apart from theirs. If you "
                "leave them out of the covariates, any difference that you find may be due to them."
            )
            if len(confounded) == len(self.levels) - 1:
                raise ValueError(message)
            warn(message)
        if not self._of_units(list(self.covariates.values())).df:
            raise ValueError(
                f"{len(self.unit_levels)} samples are too few for the covariates {sample(self.covariates, 10)}: none "
                "is left to show how samples vary. Use fewer covariates."
            )


def _reference_first(levels: list[str], reference: Any, condition: str) -> list[str]:
    name = labels_as_text(pd.Series([reference]))[0]
    if name not in levels:
        raise ValueError(f"reference={reference!r} is not a level of {condition!r}. {suggest(name, levels)}")
    if len(levels) < 2:
        raise ValueError(f"{condition!r} has only the level {name!r}, so there is nothing to compare it with.")
    return [name, *(level for level in levels if level != name)]


def _is_paired(unit_samples: np.ndarray, names: pd.Index, sample_key: str, condition: str) -> bool:
    """Whether samples are their own controls. A few with two conditions are more likely to be mislabelled."""
    codes, n_conditions = np.unique(unit_samples, return_counts=True)
    repeated, single = names[codes[n_conditions > 1]], names[codes[n_conditions == 1]]
    if len(repeated) and len(repeated) < len(single):
        raise ValueError(
            f"Most samples in {sample_key!r} have one condition, but these have several in {condition!r}: "
            f"{sample(repeated, 10)}. Correct their labels, or keep one condition of each."
        )
    if len(repeated):
        logger.info("Samples in %r have several conditions, so each is compared with itself.", sample_key)
        if len(single):
            warn(f"The design is paired, so these samples with one condition add nothing: {sample(single, 10)}.")
    return len(repeated) > 0


def _covariate(predicted: AnnData, key: str) -> sparse.csr_matrix:
    column = predicted.obs.get(key)
    if column is not None and pd.api.types.is_numeric_dtype(column):
        return sparse.csr_matrix(column.to_numpy(dtype=np.float64, na_value=np.nan)[:, None])
    return _indicators(labels_of(predicted, key))


def _indicators(labels: pd.Categorical) -> sparse.csr_matrix:
    """A row of zeros with a one for each cell, or with NaN if it has no label."""
    entries = (np.where(labels.isna(), np.nan, 1), (np.arange(len(labels)), np.maximum(labels.codes, 0)))
    return sparse.csr_matrix(entries, shape=(len(labels), max(len(labels.categories), 1)))


def _means(matrix: sparse.csr_matrix, codes: np.ndarray, n_groups: int) -> np.ndarray:
    sizes = np.bincount(codes + 1, minlength=n_groups + 1)
    return (group_sums(codes + 1, matrix, n_groups + 1) / np.maximum(sizes, 1)[:, None])[1:]
