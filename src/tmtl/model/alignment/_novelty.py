"""Which cells of a query are unlike any of the reference: foreign types, and droplets without a cell."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from ...arrays import Features, row_sums
from .._clusters import group_means, nearest
from .._prototypes import Prototypes

_THRESHOLD = 3.0  # standard deviations
# A cell that shows its type's markers is a state of that type, and may have this many times the unusual RNA.
_STATE_ALLOWANCE = 3.0
_MARKER_RECALL = (0.35, 0.5)  # where that allowance starts, and where it is full
_MIN_CONTRAST = 1.0  # the log fold change over the types that lack a gene, from which it is a marker
# Of the genes that a usual cell shows: with fewer, a barcode is flagged; or it is too doubtful to align by.
DROPLET_SHARE = 0.2
DOUBTFUL_SHARE = 0.35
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
class Markers:
    """What each prototype shows and most others lack, among the genes that a query measured."""

    genes: np.ndarray
    #: (prototypes, markers): each gene's share of the counts, and its log fold change beyond `_MIN_CONTRAST`.
    rates: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, prototypes: Prototypes, present: np.ndarray) -> Self:
        """From the prototypes' rates of the `present` genes."""
        rates = prototypes.rates[:, present]
        rates = rates / np.maximum(rates.sum(axis=1, keepdims=True), 1e-12)
        least_rate = 0.1 * rates.mean() + 1e-12
        fold_changes = (rates + least_rate) / (np.quantile(rates, 0.15, axis=0) + least_rate)
        weights = np.maximum(np.log(fold_changes) - _MIN_CONTRAST, 0).astype(np.float32)
        is_marker = weights.any(axis=0)
        return cls(np.flatnonzero(present)[is_marker], rates[:, is_marker], weights[:, is_marker])

    def recall(self, counts: sparse.csr_matrix, closest: np.ndarray) -> np.ndarray:
        """How much of its prototype's markers each cell shows: 0.5 to 1 for cells of a known type.

        With e the expected counts, it is sum_g w_g log1p(min(count_g, e_g)) / sum_g w_g log1p(e_g) P(count_g > 0).
        """
        expected = self.rates[closest] * row_sums(counts.data, counts.indptr).astype(np.float32)[:, None]
        shown = np.log1p(np.minimum(counts[:, self.genes].toarray(), expected))
        wanted = np.log1p(expected) * -np.expm1(-expected)
        weights = self.weights[closest]
        # A prototype without markers proves nothing.
        return np.vecdot(weights, shown) / (np.vecdot(weights, wanted) + 1e-6)


@dataclass(frozen=True, eq=False)
class NoveltyLimits:
    """How far a cell of one query may be from the reference, in the two measures of `Prototypes.novelty`."""

    fewest_genes: float
    #: For each prototype, what undoes the effect of the query's missing genes on the surprise.
    surprise_factors: np.ndarray
    markers: Markers
    limits: np.ndarray | float = _THRESHOLD
    #: If some of the query's clusters are foreign: the aligned scores of all, and which those are.
    clusters: tuple[np.ndarray, np.ndarray] | None = None

    def novelty(self, values: sparse.csr_matrix, scores: np.ndarray, prototypes: Prototypes) -> np.ndarray:
        """Both measures, from the normalised counts and the aligned component scores."""
        return prototypes.novelty(values, prototypes.squared_distances(scores), self.surprise_factors)

    def flags(
        self, counts: sparse.csr_matrix, values: sparse.csr_matrix, scores: np.ndarray, prototypes: Prototypes
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which cells are novel, and each one's closest prototype."""
        distances = prototypes.squared_distances(scores)
        closest = distances.argmin(axis=1)
        surprise, remoteness = (prototypes.novelty(values, distances, self.surprise_factors) / self.limits).T
        is_novel = self.is_foreign(counts, closest, surprise) | (remoteness > 1)
        if self.clusters is not None:
            centres, is_foreign = self.clusters
            is_novel |= is_foreign[nearest(scores, centres)]
        return is_novel | (np.diff(values.indptr) < self.fewest_genes), closest

    def is_foreign(
        self, counts: sparse.csr_matrix, closest: np.ndarray, excess: np.ndarray, allowed: float = 0.0
    ) -> np.ndarray:
        """Which cells are of no known type, given their unusual RNA as a multiple of its limit.

        Stimulation and immaturity add genes and leave a type's markers, which foreign cells lack. A cell with its
        markers may also have the `allowed` excess.
        """
        most = max(_STATE_ALLOWANCE, allowed)
        found = excess > most
        doubtful = np.flatnonzero((excess > 1) & ~found)
        if len(doubtful):
            recall = self.markers.recall(counts[doubtful], closest[doubtful])
            found[doubtful] = excess[doubtful] > np.interp(recall, _MARKER_RECALL, (1, most))
        return found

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
