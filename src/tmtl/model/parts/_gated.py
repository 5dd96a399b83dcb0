"""The held-out cells of a training, each positive or negative by the gates of its own batch."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...arrays import spread_rows
from .._evidence import Evidence
from ._modes import Stains, held_out_groups

_MAX_GATED_CELLS = 2000  # of a batch
_STUDY_CELLS = 1000  # a study with more held-out cells counts no more than that
_RAREST = 0.01
_MIN_NEGATIVE_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class GatedCells:
    """Held-out cells with (cells, proteins) arrays. A stain that is not to be learned from has no weight."""

    predicted: np.ndarray
    positive: np.ndarray
    weights: np.ndarray

    def take(self, rows: np.ndarray) -> Self:
        """Some of the cells."""
        return type(self)(self.predicted[rows], self.positive[rows], self.weights[rows])

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Each protein's weighted mean, or zero if it has no weight."""
        return np.einsum("ik,ik->k", self.weights, values) / np.maximum(self.weights.sum(axis=0), 1e-9)

    def log_odds(self) -> np.ndarray:
        """Those of a positive cell, for each protein."""
        share = self.mean(self.positive).clip(_RAREST, 1 - _RAREST)
        return np.log(share / (1 - share))

    def backgrounds(self) -> np.ndarray:
        """The mean prediction of each protein's negative cells, or the other proteins' median if it has hardly any."""
        shares = self.mean(1 - self.positive)
        levels = self.mean((1 - self.positive) * self.predicted) / np.maximum(shares, 1e-9)
        has_negatives = shares > _MIN_NEGATIVE_SHARE
        return np.where(has_negatives, levels, np.median(levels[has_negatives]) if has_negatives.any() else 0)

    def best_cuts(self, is_called: np.ndarray) -> np.ndarray:
        """The threshold that disagrees with the fewest calls of each protein, or NaN if these are all alike."""
        order = np.argsort(self.predicted, axis=0)
        values = np.take_along_axis(self.predicted, order, axis=0)
        # Moving the threshold past a negative cell mends an error, and moving it past a positive one makes one.
        errors = np.cumsum(np.where(np.take_along_axis(is_called, order, axis=0), 1, -1), axis=0)
        last_below = errors[:-1].argmin(axis=0, keepdims=True)
        cuts = np.take_along_axis(values[:-1] + values[1:], last_below, axis=0)[0] / 2
        return np.where(is_called.any(axis=0) & ~is_called.all(axis=0), cuts, np.nan)


@dataclass(frozen=True, eq=False)
class GatedReference:
    """All batches' held-out cells with their likeliest types, and what the batches show of each protein."""

    cells: GatedCells
    types: np.ndarray
    #: Whether the counts follow the prediction in any batch.
    varies: np.ndarray
    has_two_modes: np.ndarray
    is_above_background: np.ndarray

    @classmethod
    def of(cls, evidence: Evidence) -> Self:
        """Gate each batch, and let the batches vote."""
        rows, stains, weights = zip(*_gated_batches(evidence), strict=True)
        sizes = np.array([of_batch.sum(axis=0) for of_batch in weights])
        # A batch in which an antigen does not vary has a failed stain, or lacks the positive or the negative cells.
        # So it has no vote, and is learned from only if there is no other.
        votes = sizes * [batch.varies for batch in stains]
        varies = votes.any(axis=0)
        for_two_modes = (votes * [batch.has_two_modes for batch in stains]).sum(axis=0)
        has_two_modes = for_two_modes > (votes.sum(axis=0) - for_two_modes) / 2
        is_above_background = (sizes * [~batch.is_background for batch in stains]).any(axis=0)
        order = np.concatenate(rows)
        cells = GatedCells(
            evidence.of_cells.predicted[order],
            np.nan_to_num(np.concatenate([batch.positive for batch in stains])),
            np.concatenate([w * (batch.varies | ~varies) for w, batch in zip(weights, stains, strict=True)]),
        )
        return cls(cells, evidence.of_cells.routed[order], varies, has_two_modes, is_above_background)


def _gated_batches(evidence: Evidence) -> Iterator[tuple[np.ndarray, Stains, np.ndarray]]:
    """Each batch's positions among the held-out cells, its stains, and their weights. Small batches are joined."""
    cells, held_out = evidence.cells, evidence.of_cells
    groups = held_out_groups(cells.batches, cells.studies, held_out.rows)
    study_sizes = np.bincount(cells.studies[held_out.rows])
    for group in np.unique(groups[held_out.rows]):
        tested = np.flatnonzero(groups[held_out.rows] == group)
        rows = held_out.rows[tested]
        others = np.setdiff1d(np.flatnonzero(groups == group), rows)
        gated = np.r_[rows, others[spread_rows(len(others), max(_MAX_GATED_CELLS - len(rows), 0))]]
        stains = Stains.gate(cells.protein_counts[gated], cells.controls[gated], held_out.predicted[tested])
        weights = evidence.stain_weights[cells.batches[rows]] * ~np.isnan(stains.positive)
        weights *= min(1, _STUDY_CELLS / study_sizes[cells.studies[rows[0]]])
        yield tested, stains, weights
