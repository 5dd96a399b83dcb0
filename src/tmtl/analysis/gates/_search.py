"""The search for a gate: a few proteins, each with a sign and a threshold, all of which a cell must pass.

A cell with the value x is measured as x plus normal noise, independently for each protein. So it passes a step with
the probability Phi(sign (x - threshold) / noise), and a gate with the product of its steps' probabilities. Sums of
these are the expected numbers of sorted cells, which is what endless draws of the noise would give on average.

The search maximises F = 1 / (w / purity + (1 - w) / recovery), which is F1 for a weight w of one half.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr

_N_BINS = 64
_BEAM = 4  # gates kept at each length, since the best single marker is often in no good pair
_MIN_GAIN = 1.002  # a factor on F: less is not worth an antibody
_NEGLIGIBLE = 1e-4  # a probability of passing


class Step(NamedTuple):
    """Keeps the cells above (sign 1) or below (sign -1) a threshold."""

    column: int
    sign: int
    threshold: float


class _Cut(NamedTuple):
    """A step whose threshold is the upper edge of a bin."""

    column: int
    sign: int
    edge: int


class _Gate(NamedTuple):
    score: float
    cuts: tuple[_Cut, ...]


def passing(values: np.ndarray, noise: float, step: Step) -> np.ndarray:
    """The probability that each cell passes the step, from its value of that protein."""
    margins = step.sign * (values.astype(np.float64) - step.threshold)
    return ndtr(margins / noise) if noise > 0 else (margins > 0).astype(np.float64)


class GateSearch:
    """Cells in bins, so that one histogram scores every threshold of every protein."""

    def __init__(
        self, values: np.ndarray, noise: np.ndarray, in_group: np.ndarray, weights: np.ndarray, purity_weight: float
    ) -> None:
        """`values` is (cells, proteins), `noise` each protein's SD, and `weights` how many cells a row stands for."""
        self._lowest = values.min(axis=0) - noise
        self._widths = np.maximum(values.max(axis=0) + noise - self._lowest, 1e-6) / _N_BINS
        self._bins = ((values - self._lowest) / self._widths).astype(np.intp).clip(0, _N_BINS - 1)
        self._in_group = in_group
        self._weights = weights
        self._purity_weight = purity_weight
        self._group_size = weights[in_group].sum()
        # A little blur puts a threshold in the middle of a gap, and not beside the last cell.
        blur = np.maximum(noise / self._widths, 1)
        above = ndtr((np.arange(1 - _N_BINS, _N_BINS) - 0.5) / blur[:, None])
        #: (proteins, edges, bins): the probability that a cell of a bin is measured above an edge.
        self._above = np.ascontiguousarray(sliding_window_view(above, _N_BINS, axis=1)[:, ::-1])

    def best_gate(self, n_markers: int) -> list[Step]:
        """By beam search. The gate may have fewer steps, or none."""
        best = _Gate(float(self._score(self._group_size, self._weights.sum())), ())
        beam = [best]
        for _ in range(min(n_markers, self._bins.shape[1])):
            longer = sorted(gate for shorter in beam for gate in self._extensions(shorter))
            distinct = {frozenset(cut[:2] for cut in gate.cuts): gate for gate in longer}
            beam = sorted(distinct.values(), reverse=True)[:_BEAM]
            if beam[0].score < best.score * _MIN_GAIN:
                break
            best = beam[0]
        return [self._as_step(cut) for cut in self._ordered(self._refined(best).cuts)]

    def _extensions(self, gate: _Gate) -> list[_Gate]:
        """The best gates with one more protein."""
        columns = np.setdiff1d(np.arange(self._bins.shape[1]), [cut.column for cut in gate.cuts])
        scores = self._scan(gate.cuts, columns)
        found = []
        for position in np.argsort(-scores.max(axis=2), axis=None, kind="stable")[:_BEAM]:
            side, column = divmod(int(position), len(columns))
            cut = _Cut(int(columns[column]), 1 - 2 * side, int(scores[side, column].argmax()))
            found.append(self._refined(_Gate(float(scores[side, column].max()), (*gate.cuts, cut))))
        return found

    def _refined(self, gate: _Gate) -> _Gate:
        """With each threshold in turn set anew, given the others."""
        score = gate.score
        cuts = list(gate.cuts)
        for position, cut in enumerate(gate.cuts):
            others = (*cuts[:position], *cuts[position + 1 :])
            scores = self._scan(others, np.array([cut.column]))[int(cut.sign < 0), 0]
            cuts[position] = cut._replace(edge=int(scores.argmax()))
            score = float(scores.max())
        return _Gate(score, tuple(cuts))

    def _ordered(self, cuts: tuple[_Cut, ...]) -> list[_Cut]:
        """With the step first that does most by itself, and so on."""

        def score_with(cut: _Cut) -> float:
            kept = self._weights * self._passing((*ordered, cut))
            return float(self._score(kept[self._in_group].sum(), kept.sum()))

        ordered: list[_Cut] = []
        while remaining := [cut for cut in cuts if cut not in ordered]:
            ordered.append(max(remaining, key=score_with))
        return ordered

    def _scan(self, cuts: tuple[_Cut, ...], columns: np.ndarray) -> np.ndarray:
        """(above or below, columns, edges): F after one more cut."""
        chances = self._passing(cuts)
        rows = np.flatnonzero(chances > _NEGLIGIBLE)
        bins = self._bins[rows[:, None], columns] + _N_BINS * np.arange(len(columns))
        places = 2 * bins + self._in_group[rows, None]
        weights = np.repeat((self._weights * chances)[rows], len(columns))
        cells = np.bincount(places.ravel(), weights, 2 * _N_BINS * len(columns)).reshape(-1, _N_BINS, 2)
        above = self._above[columns] @ cells
        kept = np.array([above, cells.sum(axis=1, keepdims=True) - above])
        return self._score(kept[..., 1], kept[..., 0] + kept[..., 1])

    def _passing(self, cuts: tuple[_Cut, ...]) -> np.ndarray:
        chances = np.ones(len(self._bins))
        for column, sign, edge in cuts:
            above = self._above[column, edge]
            chances *= (above if sign > 0 else 1 - above)[self._bins[:, column]]
        return chances

    def _score(self, n_wanted: np.ndarray, n_sorted: np.ndarray) -> np.ndarray:
        """F, from the sorted cells of the group and all sorted cells."""
        return n_wanted / (self._purity_weight * n_sorted + (1 - self._purity_weight) * self._group_size)

    def _as_step(self, cut: _Cut) -> Step:
        threshold = self._lowest[cut.column] + (cut.edge + 1) * self._widths[cut.column]
        return Step(cut.column, cut.sign, float(threshold))
