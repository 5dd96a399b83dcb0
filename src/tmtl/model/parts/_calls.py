"""Which cells carry each antigen: a curve from the predicted value to the share of reference cells above the gate."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ...arrays import spread_rows
from .._evidence import Evidence
from .._imputer import Imputer
from .._layout import Layout
from .._reference import TrainingCells
from ._modes import Stains, held_out_groups, histograms

_BIN_WIDTH, _N_BINS = 1 / 16, 160  # of predicted values
_MAX_GATED_CELLS = 2000  # of a batch
_STUDY_CELLS = 1000  # a study with more held-out cells counts no more than that
_NEWTON_STEPS, _SLOPE_PENALTY = 25, 0.01
_TYPE_VARIANCE, _MIN_GAIN = 0.05, 0.2  # the first is about that of predictions within a cell type
_FLAT = np.float32(10)  # the intercept of a curve that gives all cells the same call
_STEPS = 50  # probabilities are 0.01, 0.03, ..., 0.99, which compress well and never tie with 0.5


@dataclass(frozen=True, eq=False)
class Calls:
    """For each protein, P(positive | predicted value x) = 1/2 + a tanh((intercept + slope x) / 2) / 2.

    With a = 1 this is the logistic curve. A stain with one mode gives no sure gate, and has a = 1/2.
    """

    LAYOUT: ClassVar[Layout] = dict.fromkeys(["verdicts", "intercepts", "slopes", "backgrounds"], "proteins")
    #: From the least evidence of positive cells to the most.
    VERDICTS: ClassVar[tuple[str, ...]] = ("unknown", "background", "one mode", "two modes")

    #: Positions in `VERDICTS`.
    verdicts: np.ndarray
    intercepts: np.ndarray
    slopes: np.ndarray
    #: The mean predicted value of negative cells.
    backgrounds: np.ndarray

    def __post_init__(self) -> None:
        if self.verdicts.dtype.kind not in "iu" or not np.isin(self.verdicts, range(len(self.VERDICTS))).all():
            raise ValueError("a stain has no verdict")

    @classmethod
    def fit(cls, evidence: Evidence, base: Self | None) -> Self:
        """Gate each batch, and fit the curves to held-out cells. A base keeps the stains of which it has seen more."""
        n_proteins = len(evidence.proteins)
        # (stains with one mode or two, negative or positive cells, proteins, predicted values)
        cells = np.zeros((2, 2, n_proteins, _N_BINS))
        votes, above_background = np.zeros((2, n_proteins)), np.zeros(n_proteins, bool)
        for stains, predicted, weights in _gated_batches(evidence):
            modes, columns = stains.has_two_modes.astype(np.intp), np.arange(n_proteins)
            for side in (0, 1):
                on_side = weights * (stains.positive == side)
                cells[modes, side, columns] += histograms(predicted / _BIN_WIDTH, _N_BINS, on_side)
            votes[modes, columns] += stains.varies * weights.sum(axis=0)
            above_background |= ~stains.is_background & weights.any(axis=0)
        # A batch in which the stain does not vary may lack the positive cells or the negative ones, so it has no vote.
        has_two_modes = votes[1] > votes[0] / 2
        verdicts = np.select([has_two_modes, above_background, cells.any(axis=(0, 1, 3))], [3, 2, 1], 0)
        negative, positive = np.where(has_two_modes[:, None], cells[1], cells.sum(axis=0))
        x = (np.arange(_N_BINS) + 0.5) * _BIN_WIDTH
        intercepts, slopes = _logistic_curves(x, negative, positive)
        is_flat = (verdicts < 2) | (slopes <= 0)
        flat = np.where((verdicts == 2) & (positive.sum(axis=1) > negative.sum(axis=1)), _FLAT, -_FLAT)
        backgrounds = negative @ x / np.maximum(negative.sum(axis=1), 1e-9)
        has_negatives = negative.sum(axis=1) > 0.02 * positive.sum(axis=1)
        backgrounds[~has_negatives] = np.median(backgrounds[has_negatives]) if has_negatives.any() else 0
        curves = np.where(is_flat, flat, intercepts), np.where(is_flat, 0, slopes), backgrounds
        arrays = [verdicts.astype(np.int8), *(array.astype(np.float32) for array in curves)]
        if base is not None:
            # One mode in a pilot says nothing against an antigen of all cells.
            is_everywhere = (base.slopes == 0) & (base.intercepts > 0)
            kept = np.flatnonzero(base.verdicts + is_everywhere > verdicts[: len(base.verdicts)])
            for array, name in zip(arrays, cls.LAYOUT, strict=True):
                array[kept] = getattr(base, name)[kept]
        return cls(*arrays)

    def rescaled(self, old: Imputer, new: Imputer, pilot: TrainingCells) -> Self:
        """The same calls for an adapted model, which predicts the proteins of its pilot on the pilot's scale.

        On the pilot's cells, old = offset + gain * new. The gain is drawn to one where they hardly vary, as if sorted.
        """
        X, n = pilot.X[spread_rows(len(pilot), _MAX_GATED_CELLS)], len(self.verdicts)
        before, after = (fit.proteins(X)[:, :n] for fit in (old, new))
        covariances = ((before - before.mean(axis=0)) * after).mean(axis=0)
        gains = np.maximum((covariances + _TYPE_VARIANCE) / (after.var(axis=0) + _TYPE_VARIANCE), _MIN_GAIN)
        offsets = before.mean(axis=0) - gains * after.mean(axis=0)
        is_new = ~np.isnan(pilot.Y[:, :n]).all(axis=0)
        gains, offsets = np.where(is_new, gains, 1), np.where(is_new, offsets, 0)
        backgrounds = np.maximum((self.backgrounds - offsets) / gains, 0) * (self.backgrounds > 0)
        return type(self)(self.verdicts, self.intercepts + self.slopes * offsets, self.slopes * gains, backgrounds)

    def with_known(self, everywhere: np.ndarray, sticky: np.ndarray) -> Self:
        """With two masks of what counts cannot tell apart: antigens that all cells carry, and sticky antibodies.

        All cells are called positive for the first and negative for the second, neither with confidence.
        """
        known = everywhere | sticky
        # A dim antigen of all cells has no negative cells, and may lie below the other stains' backgrounds.
        backgrounds = np.where(everywhere, 0, self.backgrounds)
        intercepts = np.select([everywhere, sticky], [_FLAT, -_FLAT], self.intercepts)
        return type(self)(np.where(known, 2, self.verdicts), intercepts, np.where(known, 0, self.slopes), backgrounds)

    @property
    def is_callable(self) -> np.ndarray:
        """Whether each stain has two modes."""
        return self.verdicts == 3

    def thresholds(self, max_values: np.ndarray) -> np.ndarray:
        """The predicted value from which a cell is called positive, or NaN if no prediction can cross it."""
        thresholds = -self.intercepts / np.where(self.slopes > 0, self.slopes, np.float32(np.nan))
        return np.where((thresholds > 0) & (thresholds < max_values), thresholds, np.float32(np.nan))

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities of (cells, proteins) predictions, and their levels above background where positive."""
        positive = values * (self.slopes / 2)
        positive += self.intercepts / 2
        signal = np.maximum(values - self.backgrounds, np.float32(0.01))
        signal *= positive >= 0
        np.tanh(positive, out=positive)
        positive *= np.where(self.verdicts % 2, 0.4999 * _STEPS, 0.25 * _STEPS).astype(np.float32)
        np.floor(positive, out=positive)
        positive += (_STEPS + 1) / 2
        positive /= _STEPS
        return positive, signal


def _gated_batches(evidence: Evidence) -> Iterator[tuple[Stains, np.ndarray, np.ndarray]]:
    """Each batch's stains, with the predictions and the weights of its held-out cells. Small batches are joined."""
    cells, held_out = evidence.cells, evidence.of_cells
    groups = held_out_groups(cells.batches, cells.studies, held_out.rows)
    study_sizes = np.bincount(cells.studies[held_out.rows])
    for group in np.unique(groups[held_out.rows]):
        tested = groups[held_out.rows] == group
        rows, predicted = held_out.rows[tested], held_out.predicted[tested]
        others = np.setdiff1d(np.flatnonzero(groups == group), rows)
        gated = np.r_[rows, others[spread_rows(len(others), max(_MAX_GATED_CELLS - len(rows), 0))]]
        stains = Stains.gate(cells.protein_counts[gated], cells.controls[gated], predicted)
        weights = evidence.stain_weights[cells.batches[rows]] * ~np.isnan(stains.positive)
        yield stains, predicted, weights * min(1, _STUDY_CELLS / study_sizes[cells.studies[rows[0]]])


def _logistic_curves(x: np.ndarray, negative: np.ndarray, positive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's logistic regression on `x`, from counts of cells, by Newton's method with a weak ridge."""
    total = negative + positive
    centres = total @ x / np.maximum(total.sum(axis=1), 1e-9)
    design = np.stack(np.broadcast_arrays(1.0, x - centres[:, None]), axis=1)  # (proteins, 2, bins)
    coefs = np.zeros((len(total), 2, 1))
    for _ in range(_NEWTON_STEPS):
        shares = 0.5 + 0.5 * np.tanh((coefs * design).sum(axis=1) / 2)
        gradient = design @ (positive - total * shares)[..., None] - _SLOPE_PENALTY * coefs
        hessian = design * (total * shares * (1 - shares))[:, None] @ design.mT + _SLOPE_PENALTY * np.eye(2)
        step = np.linalg.solve(hessian, gradient)
        coefs += step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / 2, 1)  # a long step can overshoot
    return coefs[:, 0, 0] - coefs[:, 1, 0] * centres, coefs[:, 1, 0]
