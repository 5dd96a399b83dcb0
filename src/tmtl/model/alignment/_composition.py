"""What a query is made of: its clusters as mixes of the reference's prototypes, and what the platform adds to them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ...arrays import group_sums
from .._clusters import lloyd_centres, nearest, spread_seeds
from .._prototypes import Prototypes
from ._deconvolution import MAD_TO_SD, deconvolve

_MAX_CLUSTERS = 24
_CELLS_PER_CLUSTER = 3
_MIN_CLUSTER_CELLS = 5
_LLOYD_STEPS = 5


@dataclass(frozen=True, eq=False)
class Composition:
    """A cluster k's summed counts follow O_kg = capture_g sum_j w_kj rate_jg, with heavy-tailed errors of log O.

    Summed counts have little noise, and a type's markers stand out by more than any platform changes them. So the
    types can be found before the platform is known, and whatever their proportions are.
    """

    #: Each cell's cluster.
    codes: np.ndarray
    #: (clusters, prototypes): the share of a cluster's cells that is like each prototype.
    mixes: np.ndarray
    #: From 0 to 1: how much of the markers that its mix calls for a cluster shows.
    recall: np.ndarray
    #: From 0 to 1: how far a cluster counts as one of a known type. And whether it is clearly of none.
    known: np.ndarray
    is_foreign: np.ndarray
    #: The SD of the genes' log capture rates, relative to the reference's, beyond sampling noise.
    spread: float

    @classmethod
    def fit(cls, counts: sparse.csr_matrix, scores: np.ndarray, present: np.ndarray, prototypes: Prototypes) -> Self:
        """From the counts and the component scores of some cells."""
        codes = _clusters(scores)
        observed = group_sums(codes, counts, codes.max() + 1)[:, present]
        rates = prototypes.rates[:, present]
        weights, recall, known, is_foreign = deconvolve(observed, rates, prototypes)
        expected = weights @ rates
        expected *= (observed.sum(axis=1) / expected.sum(axis=1))[:, None]
        votes = known / known.max()  # a query of foreign cells alone still has a distance
        spread = _capture_spread(votes @ observed, votes @ expected)
        mixes = weights / prototypes.totals
        mixes /= mixes.sum(axis=1, keepdims=True)
        return cls(codes, mixes, recall, known, is_foreign, spread)

    @property
    def cell_weights(self) -> np.ndarray:
        """Weights of sum one that leave out the foreign cells."""
        weights = self.known[self.codes]
        return (weights / weights.sum()).astype(np.float32)

    @property
    def fit_of_cells(self) -> float:
        """The cells' mean recall, in which foreign ones count as zero."""
        return float((self.recall * ~self.is_foreign)[self.codes].mean())

    @property
    def proportions(self) -> np.ndarray:
        """Each prototype's share of the known cells."""
        return np.bincount(self.codes, self.cell_weights) @ self.mixes

    def diversity(self, prototypes: Prototypes) -> float:
        """The variance between the known clusters' types, as a share of that between the reference's prototypes."""
        centres = prototypes.scores @ prototypes.whitening
        of_query = weighted_variance(self.mixes @ centres, np.bincount(self.codes, self.cell_weights))
        return (of_query + 1) / (weighted_variance(centres, prototypes.sizes / prototypes.sizes.sum()) + 1)


def weighted_variance(points: np.ndarray, weights: np.ndarray) -> float:
    """The variance of the rows, summed over the columns. The weights add up to one."""
    return float((weights @ (points - weights @ points) ** 2).sum())


def robust_sd(values: np.ndarray) -> np.ndarray:
    """The SD along the last axis, from the median absolute deviation."""
    return MAD_TO_SD * np.median(np.abs(values - np.median(values, axis=-1, keepdims=True)), axis=-1)


def _clusters(scores: np.ndarray) -> np.ndarray:
    """Each cell's cluster. Rare types get clusters of their own."""
    n_clusters = int(np.clip(np.sqrt(len(scores) / _CELLS_PER_CLUSTER), 1, _MAX_CLUSTERS))
    seeds = spread_seeds(scores, n_clusters, np.random.default_rng(0))
    centres = lloyd_centres(scores, seeds, _MIN_CLUSTER_CELLS, _LLOYD_STEPS)
    return np.unique(nearest(scores, centres), return_inverse=True)[1]


def _capture_spread(observed: np.ndarray, expected: np.ndarray) -> float:
    """The robust SD of the genes' log ratios: a platform changes most genes, and biology only some."""
    is_counted = expected >= np.median(expected)
    errors = np.log((observed + 0.5) / (expected + 0.5))[is_counted]
    variance = robust_sd(errors) ** 2 - np.median(1 / (expected[is_counted] + 0.5))
    return float(np.sqrt(max(variance, 0)))
