"""The weighted mean of the studies' own models.

A single network of all studies' cells learns to tell the studies apart by their platforms, and then trusts whichever
a query resembles. Models that are fitted apart and averaged cannot do that, and predict new studies better.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...arrays import blocks, spread_rows
from .._cell_types import shares_by_group
from .._clusters import group_means
from .._imputer import Imputer
from .._reference import TrainingCells, balanced_rows
from ..parts import weights_by_agreement

_PREDICTED_CELLS = 2048
_JUDGED_CELLS = 8000  # of all studies together
_MIN_JUDGED_CELLS = 200
_RARE_SHARE = 0.003  # of a study's cells: so many may be given a wrong type
_OFFSET_CELLS = 3000
_OFFSET_STEPS = 8


@dataclass(frozen=True, eq=False)
class Consensus:
    """For a cell of type t, y_k = sum_s w_sk r_st (f_sk(x) - o_sk) / sum_s w_sk r_st, over the studies' models f.

    A study of T cells knows nothing of CD3 in NK cells, so r is low for types that a study hardly has. Since the
    weights then differ between types, each panel's offset o must be taken out.
    """

    models: Sequence[Imputer]
    #: For each study, where its proteins stand among all.
    columns: Sequence[np.ndarray]
    #: w and o are (studies, proteins), with zero where a study lacks the protein, and r is (studies, types).
    weights: np.ndarray
    relevance: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(
        cls, models: Sequence[Imputer], columns: Sequence[np.ndarray], weights: np.ndarray, cells: TrainingCells
    ) -> Self:
        """With r = a study's share of the type over the median study's, and at most one."""
        type_shares = shares_by_group(cells.studies, cells.domains, (len(models), cells.n_domains)) + _RARE_SHARE
        relevance = np.minimum(type_shares / np.median(type_shares, axis=0), 1)
        rows = balanced_rows(cells.domains, np.random.default_rng(0), _OFFSET_CELLS)
        X = cells.X[rows]
        type_means = np.zeros((len(models), cells.n_domains, weights.shape[1]))
        for means, model, own in zip(type_means, models, columns, strict=True):
            means[:, own] = group_means(cells.domains[rows], model.proteins(X), cells.n_domains)
        trust = weights[:, None] * (relevance * np.sqrt(type_shares))[:, :, None]
        return cls(models, columns, weights, relevance, _offsets(type_means, trust))

    def without(self, studies: np.ndarray | int) -> Self:
        """The consensus of the other studies."""
        is_kept = ~np.isin(np.arange(len(self.models)), studies)
        return replace(self, weights=self.weights * is_kept[:, None])

    @cached_property
    def shares(self) -> np.ndarray:
        """(studies, types, proteins): the weights w r, summing to one over the studies."""
        weights = self.weights[:, None] * self.relevance[:, :, None]
        return (weights / np.maximum(weights.sum(axis=0), 1e-30)).astype(np.float32)

    def __call__(self, X: np.ndarray, domains: np.ndarray) -> np.ndarray:
        """The proteins of cells of these types. NaN is what no study with a weight has."""
        values = -(self.shares * self.offsets[:, None]).sum(axis=0)[domains]
        for model, columns, shares in zip(self.models, self.columns, self.shares, strict=True):
            if shares.any():
                own_shares = shares[:, columns]
                for rows in blocks(len(X), _PREDICTED_CELLS):
                    values[rows, columns] += own_shares[domains[rows]] * model.proteins(X[rows])
        values[:, ~self.weights.any(axis=0)] = np.nan
        return np.maximum(values, 0)

    def agreement(self, cells: TrainingCells) -> np.ndarray:
        """(studies, proteins): the weight of each study's stains, judged on its cells against the other studies."""
        agreement = np.ones_like(self.weights)
        n_each = max(_JUDGED_CELLS // len(self.models), _MIN_JUDGED_CELLS)
        for study, (model, columns) in enumerate(zip(self.models, self.columns, strict=True)):
            rows = np.flatnonzero(cells.studies == study)
            rows = rows[spread_rows(len(rows), n_each)]
            by_others = self.without(study)(cells.X[rows], cells.domains[rows])[:, columns]
            agreement[study, columns] = weights_by_agreement(model.proteins(cells.X[rows]), by_others)
        return agreement


def _offsets(means: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """The o of argmin sum_st trust_stk (means_stk - level_tk - o_sk)^2, by alternating least squares from o = 0."""

    def average(values: np.ndarray, axis: int) -> np.ndarray:
        total = np.maximum(trust.sum(axis, keepdims=True), 1e-30)
        return (trust * values).sum(axis, keepdims=True) / total

    offsets = np.zeros_like(means[:, :1])
    for _ in range(_OFFSET_STEPS):
        levels = average(means - offsets, axis=0)
        offsets = average(means - levels, axis=1)
    return offsets[:, 0].astype(np.float32)
