"""Telling sums of cells, such as bulk samples and spatial spots, from single cells."""

import numpy as np
from scipy import sparse

from ...arrays import group_sums
from .._clusters import group_means
from .._prototypes import Prototypes
from ._composition import Composition, weighted_variance

_MIN_VARIANCE_RATIO = 3.0
_PRIOR_BARCODES = 2
# Two types exclude each other if each has this many genes at this many times the other's rate.
_MIN_EXCLUSIVE_GENES = 10
_EXCLUSIVE_FOLD = 8.0
_JUDGED_GENES = 30
_MIN_SHARE = 0.05  # of their full level, at which a mixture shows the genes of both


def mixed_share(
    found: Composition, counts: sparse.csr_matrix, scores: np.ndarray, present: np.ndarray, prototypes: Prototypes
) -> float:
    """The share of the barcodes whose clusters show two types that exclude each other, though they are all alike."""
    is_mixed = (_variance_ratios(found, scores, prototypes) > _MIN_VARIANCE_RATIO) & ~found.is_foreign
    if not is_mixed.any():
        return 0.0
    is_of_type = prototypes.domains == np.unique(prototypes.domains)[:, None]
    type_rates = _shares((is_of_type * prototypes.sizes) @ prototypes.rates[:, present])
    cluster_rates = _shares(group_sums(found.codes, counts, len(found.mixes))[:, present])
    main_types = (found.mixes @ is_of_type.T).argmax(axis=1)
    for cluster in np.flatnonzero(is_mixed):
        main = type_rates[main_types[cluster]]
        rates = cluster_rates[cluster]
        both = (min(_level(rates, main, other), _level(rates, other, main)) for other in type_rates)
        is_mixed[cluster] = max(both) > _MIN_SHARE
    return float(is_mixed[found.codes].mean())


def _variance_ratios(found: Composition, scores: np.ndarray, prototypes: Prototypes) -> np.ndarray:
    """The variance of the types in each cluster's counts, over that of its barcodes. For single cells it is about 1."""
    centres = prototypes.scores @ prototypes.whitening
    of_types = np.array([weighted_variance(centres, mix) for mix in found.mixes])
    points = scores @ prototypes.whitening
    deviations = points - group_means(found.codes, points, len(found.mixes))[found.codes]
    # A few barcodes are taken to vary as a prototype's cells do: by one in each direction.
    squares = np.bincount(found.codes, np.vecdot(deviations, deviations)) + _PRIOR_BARCODES * points.shape[1]
    return of_types * (np.bincount(found.codes) - 1 + _PRIOR_BARCODES) / squares


def _level(rates: np.ndarray, of_type: np.ndarray, of_other: np.ndarray) -> float:
    """At what share of a type's `rates` its genes are seen, judged by the strongest that the other type lacks."""
    genes = np.flatnonzero(of_type > _EXCLUSIVE_FOLD * (of_other + 0.1 / len(rates)))
    if len(genes) < _MIN_EXCLUSIVE_GENES:
        return 0.0
    genes = genes[np.argsort(-of_type[genes])[:_JUDGED_GENES]]
    return float(np.median(rates[genes] / of_type[genes]))


def _shares(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(rows.sum(axis=1, keepdims=True), 1e-12)
