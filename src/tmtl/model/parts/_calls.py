"""Which cells carry each antigen: for each cell type, a curve from the predicted value to a positive stain."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from ...arrays import blocks, group_sums, spread_rows
from .._evidence import Evidence
from .._imputer import Imputer
from .._layout import Layout
from .._reference import TrainingCells
from ._curves import fit_curves
from ._gated import GatedReference
from ._gene_check import checked_by_genes

_UNKNOWN, _BACKGROUND, _ONE_MODE, _TWO_MODES, _LISTED = range(5)
# An antigen that is rare in the reference may be common in a query, so this share of its prior log odds is dropped.
_DROPPED_PRIOR = 0.5
_RESCALED_CELLS = 2000
_BASE_CELLS = 20  # a base's curve of a type counts as this many of a pilot's cells
_TYPE_VARIANCE = 0.05  # about that of predictions within a cell type
_MIN_GAIN = 0.2
_FLAT = np.float32(10)  # the intercept of a curve that gives all cells the same call
_STEPS = 50  # probabilities are 0.01, 0.03, ..., 0.99, which compress well and never tie with 0.5
_MIN_SIGNAL = np.float32(0.01)
_CACHED_VALUES = 2**15


@dataclass(frozen=True, eq=False)
class Calls:
    """For each protein, P(positive | x, p) = 1/2 + a tanh(z / 2) / 2, with z = sum_t p_t (intercept_t + slope_t x).

    x is a cell's predicted value, and p_t its probability of the type t. With a = 1 this is the logistic curve. A stain
    with one mode gives no sure gate, and has a = 1/2.
    """

    LAYOUT: ClassVar[Layout] = {
        "verdicts": "proteins",
        "intercepts": "proteins",
        "slopes": "proteins",
        "backgrounds": "proteins",
        "type_intercepts": "?domains proteins",
        "type_slopes": "?domains proteins",
        "cuts": "?proteins~",
    }
    VERDICTS: ClassVar[tuple[str, ...]] = ("unknown", "background", "one mode", "two modes", "set from a list")

    #: Positions in `VERDICTS`.
    verdicts: np.ndarray
    #: The curve of all cells, which serves any type that has none of its own.
    intercepts: np.ndarray
    slopes: np.ndarray
    #: The mean predicted value of negative cells.
    backgrounds: np.ndarray
    #: (types, proteins). Files of format 2 have only the curve of all cells.
    type_intercepts: np.ndarray | None = None
    type_slopes: np.ndarray | None = None
    #: The one threshold that best reproduces the calls of the reference's cells, or NaN if they all had the same call.
    cuts: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.verdicts.dtype.kind not in "iu" or not np.isin(self.verdicts, range(len(self.VERDICTS))).all():
            raise ValueError("a stain has no verdict")
        if (self.type_intercepts is None) != (self.type_slopes is None):
            raise ValueError("the curves of the cell types are incomplete")

    @classmethod
    def fit(cls, evidence: Evidence, base: Self | None) -> Self:
        """Gate each batch, and fit the curves to held-out cells. A base keeps what it has seen more of."""
        gated = GatedReference.of(evidence)
        cells, types = gated.cells, gated.types
        n_types = evidence.cells.n_domains
        found = [gated.has_two_modes, gated.is_above_background, cells.weights.any(axis=0)]
        verdicts = np.select(found, [_TWO_MODES, _ONE_MODE, _BACKGROUND], _UNKNOWN)
        intercepts, slopes = fit_curves(cells, types, n_types)
        intercepts -= _DROPPED_PRIOR * gated.varies * cells.log_odds()

        is_flat = (verdicts < _ONE_MODE) | (slopes[0] <= 0)
        is_everywhere = (verdicts == _ONE_MODE) & (cells.log_odds() > 0)
        intercepts = np.where(is_flat, np.where(is_everywhere, _FLAT, -_FLAT), intercepts)
        slopes = np.where(is_flat, 0, slopes)
        if base is None:  # a pilot has too few cells to show which types lack a gene
            is_unsure = (verdicts == _ONE_MODE) & ~(is_flat & is_everywhere)
            intercepts[1:], slopes[1:] = checked_by_genes(evidence, intercepts[1:], slopes[1:], is_unsure)
        is_called = intercepts[1 + types] + slopes[1 + types] * cells.predicted >= 0
        calls = cls._of(verdicts, intercepts, slopes, cells.backgrounds(), cells.best_cuts(is_called))
        if base is None:
            return calls
        return calls._on_top_of(base, group_sums(types, cells.weights, n_types) * (gated.varies & ~is_flat))

    def rescaled(self, old: Imputer, new: Imputer, pilot: TrainingCells) -> Self:
        """The same calls for an adapted model, which predicts the proteins of its pilot on the pilot's scale.

        On the pilot's cells, old = offset + gain * new. The gain is drawn to one where they hardly vary, as if sorted.
        """
        X, n = pilot.X[spread_rows(len(pilot), _RESCALED_CELLS)], len(self.verdicts)
        before, after = (fit.proteins(X)[:, :n] for fit in (old, new))
        covariances = ((before - before.mean(axis=0)) * after).mean(axis=0)
        gains = np.maximum((covariances + _TYPE_VARIANCE) / (after.var(axis=0) + _TYPE_VARIANCE), _MIN_GAIN)
        offsets = before.mean(axis=0) - gains * after.mean(axis=0)
        is_new = ~np.isnan(pilot.Y[:, :n]).all(axis=0)
        gains = np.where(is_new, gains, 1)
        offsets = np.where(is_new, offsets, 0)
        intercepts, slopes = self._curves(len(new.mixture.intercepts))
        backgrounds = np.maximum((self.backgrounds - offsets) / gains, 0) * (self.backgrounds > 0)
        cuts = (self._cuts() - offsets) / gains
        return self._of(self.verdicts, intercepts + slopes * offsets, slopes * gains, backgrounds, cuts)

    def with_known(self, everywhere: np.ndarray, sticky: np.ndarray) -> Self:
        """With two masks of what counts cannot tell apart: antigens that all cells carry, and sticky antibodies.

        All cells are called positive for the first and negative for the second, neither with confidence.
        """
        known = everywhere | sticky
        flat = np.where(everywhere, _FLAT, -_FLAT)
        return replace(
            self,
            verdicts=np.where(known, _LISTED, self.verdicts),
            intercepts=np.where(known, flat, self.intercepts),
            slopes=np.where(known, 0, self.slopes),
            # A dim antigen of all cells has no negative cells, and may lie below the other stains' backgrounds.
            backgrounds=np.where(everywhere, 0, self.backgrounds),
            type_intercepts=None if self.type_intercepts is None else np.where(known, flat, self.type_intercepts),
            type_slopes=None if self.type_slopes is None else np.where(known, 0, self.type_slopes),
            cuts=np.where(known, np.float32(np.nan), self._cuts()),
        )

    @property
    def is_callable(self) -> np.ndarray:
        """Whether each stain has two modes."""
        return self.verdicts == _TWO_MODES

    def thresholds(self, max_values: np.ndarray) -> np.ndarray:
        """One predicted value that sums up each protein's calls, or NaN if no prediction can cross it."""
        cuts = self._cuts()
        return np.where((cuts > 0) & (cuts < max_values), cuts, np.float32(np.nan))

    def __call__(self, values: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities of (cells, proteins) predictions, and their levels above background where positive.

        `probabilities` are those of the (cells, types).
        """
        positive = np.empty_like(values)
        signal = np.empty_like(values)
        is_sure = np.isin(self.verdicts, [_BACKGROUND, _TWO_MODES])
        half_ranges = np.where(is_sure, 0.4999 * _STEPS, 0.25 * _STEPS).astype(np.float32)
        intercepts, slopes = (curve / 2 for curve in self._curves(probabilities.shape[1]))
        # A few cells at a time stay in the processor's cache through all the steps.
        for rows in blocks(len(values), max(_CACHED_VALUES // values.shape[1], 1)):
            z, level = positive[rows], signal[rows]
            if self.type_slopes is None:
                np.multiply(values[rows], slopes[0], out=z)
                z += intercepts[0]
            else:
                np.matmul(probabilities[rows], slopes[1:], out=z)
                z *= values[rows]
                z += np.matmul(probabilities[rows], intercepts[1:], out=level)
            np.subtract(values[rows], self.backgrounds, out=level)
            np.maximum(level, _MIN_SIGNAL, out=level)
            level *= z >= 0
            np.tanh(z, out=z)
            z *= half_ranges
            np.floor(z, out=z)
            z += (_STEPS + 1) / 2
            z /= _STEPS
        return positive, signal

    @classmethod
    def _of(
        cls, verdicts: np.ndarray, intercepts: np.ndarray, slopes: np.ndarray, backgrounds: np.ndarray, cuts: np.ndarray
    ) -> Self:
        """From (1 + types, proteins) curves, of which the first is that of all cells."""
        arrays = (intercepts[0], slopes[0], backgrounds, intercepts[1:], slopes[1:], cuts)
        return cls(verdicts.astype(np.int8), *(array.astype(np.float32) for array in arrays))

    def _curves(self, n_types: int) -> tuple[np.ndarray, np.ndarray]:
        """The (1 + types, proteins) intercepts and slopes, as `_of` takes them."""
        intercepts = np.tile(self.intercepts, (1 + n_types, 1))
        slopes = np.tile(self.slopes, (1 + n_types, 1))
        if self.type_intercepts is not None and self.type_slopes is not None:
            intercepts[1 : 1 + len(self.type_slopes)] = self.type_intercepts[:n_types]
            slopes[1 : 1 + len(self.type_slopes)] = self.type_slopes[:n_types]
        return intercepts, slopes

    def _cuts(self) -> np.ndarray:
        """`cuts`, or else where the curve of all cells crosses one half."""
        crossings = -self.intercepts / np.where(self.slopes > 0, self.slopes, np.float32(np.nan))
        return crossings if self.cuts is None else np.where(np.isnan(self.cuts), crossings, self.cuts)

    def _on_top_of(self, base: Self, n_cells: np.ndarray) -> Self:
        """A pilot's calls joined with its base's, given the pilot's (types, proteins) numbers of telling cells.

        The clearer stain decides. If the two are equally clear, each type's curve is their mean, weighted by cells.
        """
        old = len(base.verdicts)
        # One mode in a pilot says nothing against an antigen of all cells, or against a list.
        is_settled = (base.verdicts == _LISTED) | ((base.slopes == 0) & (base.intercepts > 0))
        is_kept = np.where(is_settled, ~self.is_callable[:old], base.verdicts > self.verdicts[:old])
        is_shared = (base.verdicts == self.verdicts[:old]) & (base.slopes > 0)
        n_cells = np.vstack([n_cells.sum(axis=0), n_cells])[:, :old]
        shares = np.where(is_shared, _BASE_CELLS / (_BASE_CELLS + n_cells), is_kept)
        intercepts, slopes = self._curves(len(shares) - 1)
        base_intercepts, base_slopes = base._curves(len(shares) - 1)
        return self._of(
            _mixed(self.verdicts, base.verdicts, is_kept),
            _mixed(intercepts, base_intercepts, shares),
            _mixed(slopes, base_slopes, shares),
            _mixed(self.backgrounds, base.backgrounds, shares[0]),
            _mixed(self._cuts(), base._cuts(), shares[0]),
        )


def _mixed(pilot: np.ndarray, base: np.ndarray, base_shares: np.ndarray) -> np.ndarray:
    """The weighted mean for the base's proteins, which come first. A NaN without weight is ignored."""
    old = base.shape[-1]
    means = np.where(base_shares > 0, base_shares * base, 0)
    means = means + np.where(base_shares < 1, (1 - base_shares) * pilot[..., :old], 0)
    return np.concatenate([means, pilot[..., old:]], axis=-1)
