"""Explaining the summed counts of a query's clusters as mixes of the reference's prototypes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._prototypes import Prototypes

MAD_TO_SD = 1.48
_N_MARKERS = 500
_N_COMMON_GENES = 300
_FIRST_STEPS = 24
_LATER_STEPS = 12
_N_ROUNDS = 2
_BIOLOGY_SD = 0.25  # of a gene's log rate, between a cluster and the prototypes of its type
_MIN_CONTRAST = 1.0  # the log fold change from which a gene is a marker
_TOLERANCE = 0.5  # by how much less a cluster may show it
# A cluster counts half at this recall, or at this share of the best cluster's, whichever is higher.
_HALF_KNOWN_RECALL = 0.45
_HALF_KNOWN_SHARE = 0.6
_FOREIGN_RECALL = 0.5


class Deconvolution(NamedTuple):
    """The (clusters, prototypes) weights, in counts, and the fields of these names of `Composition`."""

    weights: np.ndarray
    recall: np.ndarray
    known: np.ndarray
    is_foreign: np.ndarray


def deconvolve(observed: np.ndarray, rates: np.ndarray, prototypes: Prototypes) -> Deconvolution:
    """Fit the clusters' mixes, judge them by their markers, and refit them in turns with the genes' capture rates."""
    markers = _Markers.of(observed, rates, prototypes)
    weights = markers.first_weights()
    sizes = markers.sizes_given(_shares(weights))
    recall = markers.recall(weights, sizes)
    known = _how_well_known(recall)
    for _ in range(_N_ROUNDS):
        capture = markers.capture(weights, known)
        weights = markers.improved(weights, _LATER_STEPS, capture)
    # The platform may have hidden the markers, but only known clusters can show that.
    is_hidden = (markers.recall(weights, sizes, capture) >= _FOREIGN_RECALL) & (known.max() >= 0.5)
    return Deconvolution(weights, recall, known, (recall < _FOREIGN_RECALL) & ~is_hidden)


@dataclass(frozen=True, eq=False)
class _Markers:
    """The genes that differ most between the prototypes, and the common ones that tell a cluster's size."""

    #: The clusters' counts and the prototypes' rates, of the markers and of the common genes.
    counts: np.ndarray
    rates: np.ndarray
    common_counts: np.ndarray
    common_rates: np.ndarray
    #: Each marker's variance of log rates over the prototypes.
    contrast: np.ndarray
    #: A mix of all prototypes, and the rate under which genes count as equally absent.
    even_mix: np.ndarray
    least_rate: np.float32

    @classmethod
    def of(cls, observed: np.ndarray, rates: np.ndarray, prototypes: Prototypes) -> Self:
        even_mix = (np.sqrt(prototypes.sizes) / np.sqrt(prototypes.sizes).sum()).astype(np.float32)
        usual_rates = even_mix @ rates
        least_rate = np.float32(0.1 * usual_rates.mean() + 5 / (prototypes.sizes * prototypes.totals).mean())
        logs = np.log(rates + least_rate)
        contrast = even_mix @ (logs - even_mix @ logs) ** 2 + np.float32(1e-6)
        markers = np.argsort(-contrast, kind="stable")[:_N_MARKERS]
        common = np.argsort(-usual_rates, kind="stable")[:_N_COMMON_GENES]
        return cls(
            counts=observed[:, markers],
            rates=rates[:, markers],
            common_counts=observed[:, common],
            common_rates=rates[:, common],
            contrast=contrast[markers],
            even_mix=even_mix,
            least_rate=least_rate,
        )

    def sizes_given(self, shares: np.ndarray) -> np.ndarray:
        """The clusters' totals, judged by the median gene: a few can take most of the counts."""
        return np.median((self.common_counts + 0.5) / (shares @ self.common_rates), axis=1, keepdims=True)

    @cached_property
    def floor(self) -> np.ndarray:
        """What is added to each cluster's counts before a logarithm."""
        return np.maximum(2, self.least_rate * self.sizes_given(self.even_mix))

    def first_weights(self) -> np.ndarray:
        """The mixes, as if the platform were the reference's."""
        n_prototypes = len(self.rates)
        equal = np.tile(self.sizes_given(self.even_mix) / n_prototypes, n_prototypes)
        return self.improved(equal, _FIRST_STEPS)

    def improved(self, weights: np.ndarray, n_steps: int, capture: np.ndarray | None = None) -> np.ndarray:
        """Exponentiated gradient steps on sum_g contrast_g huber(log(counts_g + floor) - log(expected_g + floor))."""
        rates = self.rates if capture is None else self.rates * capture**0.9
        for step in range(n_steps):
            expected = weights @ rates + self.floor
            errors = np.log((self.counts + self.floor) / expected)
            if step % 4 == 0:
                scale = (MAD_TO_SD * np.median(np.abs(errors), axis=1, keepdims=True) + 0.1) ** 2
            variance = scale + (expected - self.floor) / expected**2
            slopes = self.contrast / (np.sqrt(variance) * expected)
            pulls = slopes * errors / np.sqrt(1 + errors**2 / variance)
            log_steps = np.clip(2.5 * (pulls @ rates.T) / (slopes @ rates.T), -1.5, 1.5)
            weights = weights * np.exp(log_steps) + 1e-6
        return weights

    def capture(self, weights: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Each marker's observed over its expected counts in the known clusters, relative to the median marker."""
        expected = weights @ self.rates
        precision = (known / known.max())[:, None] / (_BIOLOGY_SD**2 * expected + 1)
        capture = ((precision * self.counts).sum(axis=0) + 1) / ((precision * expected).sum(axis=0) + 1)
        return capture / np.median(capture)

    def recall(self, weights: np.ndarray, sizes: np.ndarray, capture: np.ndarray | float = 1) -> np.ndarray:
        """sum_g e_g min(o_g, e_g) / sum_g e_g^2, with o and e the log fold changes over the types that lack g."""
        observed = self.counts / capture + self.floor
        expected = sizes * (_shares(weights) @ self.rates) + self.floor
        background = sizes * np.quantile(self.rates, 0.15, axis=0) + self.floor
        wanted = np.maximum(np.log(expected / background) - _MIN_CONTRAST, 0)
        shown = np.maximum(np.log(observed / background) - _MIN_CONTRAST + _TOLERANCE, 0)
        # With the ones, a reference of one type, which has no markers, finds nothing missing.
        return (np.vecdot(wanted, np.minimum(shown, wanted)) + 1) / (np.vecdot(wanted, wanted) + 1)


def _how_well_known(recall: np.ndarray) -> np.ndarray:
    """From 0 to 1, rising steeply with the recall."""
    half = max(_HALF_KNOWN_RECALL, _HALF_KNOWN_SHARE * recall.max())
    return 1 / (1 + (half / (recall + 0.01)) ** 10)


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=1, keepdims=True)
