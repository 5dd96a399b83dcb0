"""Which cells of a query are unlike any of the reference: foreign types, and droplets without a cell."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from ...arrays import Features
from .._clusters import group_means, nearest
from .._prototypes import Prototypes

_THRESHOLD = 3.0  # standard deviations
# Of the genes that a usual cell shows: with fewer, a barcode is flagged; or it is too doubtful to align by.
DROPLET_SHARE, DOUBTFUL_SHARE = 0.2, 0.35
_SHALLOWEST_SHARE = 0.15  # of the reference's: a query with fewer holds nothing but droplets


def usual_genes(n_detected: np.ndarray, present: np.ndarray, features: Features) -> float:
    """How many genes a usual cell of the query shows, but no more than one of the reference.

    It is a median with cubed weights, which droplets do not move even as the great majority.
    """
    n_detected, of_reference = np.sort(n_detected), float(features.detection @ present)
    weights = np.cumsum(n_detected.astype(np.float64) ** 3)
    usual = n_detected[np.searchsorted(weights, weights[-1] / 2)]
    return min(max(float(usual), _SHALLOWEST_SHARE * of_reference), of_reference)


@dataclass(frozen=True, eq=False)
class NoveltyLimits:
    """How far a cell of one query may be from the reference, in the two measures of `Prototypes.novelty`."""

    fewest_genes: float
    #: For each prototype, what undoes the effect of the query's missing genes on the surprise.
    surprise_factors: np.ndarray
    limits: np.ndarray | float = _THRESHOLD
    #: If some of the query's clusters are foreign: the aligned scores of all, and which those are.
    clusters: tuple[np.ndarray, np.ndarray] | None = None

    def novelty(self, values: sparse.csr_matrix, scores: np.ndarray, prototypes: Prototypes) -> np.ndarray:
        """Both measures, from the normalised counts and the aligned component scores."""
        return prototypes.novelty(values, prototypes.squared_distances(scores), self.surprise_factors)

    def flags(self, values: sparse.csr_matrix, scores: np.ndarray, prototypes: Prototypes) -> np.ndarray:
        """Which cells are novel."""
        is_far = (self.novelty(values, scores, prototypes) > self.limits).any(axis=1)
        if self.clusters is not None:
            centres, is_foreign = self.clusters
            is_far |= is_foreign[nearest(scores, centres)]
        return is_far | (np.diff(values.indptr) < self.fewest_genes)

    def with_clusters(self, scores: np.ndarray, codes: np.ndarray, is_foreign: np.ndarray) -> Self:
        """Also flag the cells of foreign clusters. A cluster can show that markers are absent, and one cell cannot."""
        seen, codes = np.unique(codes, return_inverse=True)
        if not is_foreign[seen].any():
            return self
        return replace(self, clusters=(group_means(codes, scores, len(seen)), is_foreign[seen]))

    def widened(self, novelty: np.ndarray, weights: np.ndarray, trust: float) -> Self:
        """Limits that allow for the noise of a query whose ordinary cells, by `weights`, have this `novelty`."""
        low, middle = np.quantile(novelty, [0.159, 0.5], axis=0, weights=weights, method="inverted_cdf")
        # The SD is read from the lower half, which holds no novel cells.
        limits = np.maximum(middle + _THRESHOLD * np.maximum(middle - low, 1), _THRESHOLD)
        return replace(self, limits=_THRESHOLD + trust * (limits - _THRESHOLD))
