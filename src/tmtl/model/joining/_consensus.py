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
from .._imputer import Imputer
from .._reference import TrainingCells
from ..parts import weights_by_agreement

_PREDICTED_CELLS = 2048
_JUDGED_CELLS = 8000  # of all studies together
_MIN_JUDGED_CELLS = 200


@dataclass(frozen=True, eq=False)
class Consensus:
    """y_k = sum_s w_sk f_sk(x) / sum_s w_sk, over the studies' models f in the shared features."""

    models: Sequence[Imputer]
    #: For each study, where its proteins stand among all.
    columns: Sequence[np.ndarray]
    #: (studies, proteins), with zero where a study lacks the protein.
    weights: np.ndarray

    def without(self, studies: np.ndarray | int) -> Self:
        """The consensus of the other studies."""
        is_kept = ~np.isin(np.arange(len(self.models)), studies)
        return replace(self, weights=self.weights * is_kept[:, None])

    @cached_property
    def shares(self) -> np.ndarray:
        """The weights, summing to one for each protein."""
        return (self.weights / np.maximum(self.weights.sum(axis=0), 1e-30)).astype(np.float32)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """The proteins. NaN is what no study with a weight has."""
        values = np.zeros((len(X), self.weights.shape[1]), np.float32)
        for rows in blocks(len(X), _PREDICTED_CELLS):
            for model, columns, shares in zip(self.models, self.columns, self.shares, strict=True):
                if shares.any():
                    values[rows, columns] += shares[columns] * model.proteins(X[rows])
        values[:, ~self.shares.any(axis=0)] = np.nan
        return values

    def agreement(self, cells: TrainingCells) -> np.ndarray:
        """(studies, proteins): the weight of each study's stains, judged on its cells against the other studies."""
        agreement = np.ones_like(self.weights)
        n_each = max(_JUDGED_CELLS // len(self.models), _MIN_JUDGED_CELLS)
        for study, (model, columns) in enumerate(zip(self.models, self.columns, strict=True)):
            rows = np.flatnonzero(cells.studies == study)
            X = cells.X[rows[spread_rows(len(rows), n_each)]]
            by_others = self.without(study)(X)[:, columns]
            agreement[study, columns] = weights_by_agreement(model.proteins(X), by_others)
        return agreement
