"""Aligning a query to the reference, without assuming that they have the same mix of cell types."""

import numpy as np
from scipy import sparse

from ._atlas import NOVEL_THRESHOLD, Atlas, responsibilities
from ._features import Features
from ._sparse import column_sums

_BULK_STEPS, _SHIFT_STEPS = 150, 4
_FACTOR_PRIOR_COUNTS = 10
_FACTOR_POWER = 0.5  # a full correction magnifies the noise of poorly captured genes; the shift does the rest
_HALF_TRUST_CELLS = 20  # a query of this size gets half of its estimated correction


def trust_in(n_cells: float) -> float:
    """From 0 to 1: a few cells cannot tell a batch effect from their own biology."""
    return n_cells**2 / (n_cells**2 + _HALF_TRUST_CELLS**2)


def deconvolve(counts: sparse.csr_matrix, present: np.ndarray, atlas: Atlas) -> tuple[np.ndarray, np.ndarray, float]:
    """The query's proportion of each prototype, factors that undo its genes' capture rates, and their spread.

    The summed counts follow log S_g = log sum_j w_j rate_jg + e_g, with heavy-tailed e of scale s. An absent type
    shows as markers that are far too low, whatever the platform. w is fitted by exponentiated gradient steps on a
    pseudo-Huber loss.
    """
    observed = column_sums(counts)[present]
    rates = atlas.rates[:, present] * observed.sum()
    floor = max(3.0, 0.02 * float(np.median(observed)))
    weights = atlas.sizes * atlas.totals / (atlas.sizes @ atlas.totals)
    spread = 0.0
    for _ in range(_BULK_STEPS):
        expected = weights @ rates + floor
        errors = np.log((observed + floor) / expected)
        spread = 1.5 * float(np.median(np.abs(errors)))
        pulls = errors / np.sqrt(1 + (errors / (spread + 0.05)) ** 2)
        weights = weights * np.exp(
            np.clip(1.5 * (rates @ (pulls / expected)) / (rates @ (1 / expected) + 1e-12), -1, 1)
        )
    expected = weights @ rates
    expected *= observed.sum() / expected.sum()
    factors = np.ones(len(present), np.float32)
    ratios = (expected + _FACTOR_PRIOR_COUNTS) / (observed + _FACTOR_PRIOR_COUNTS)
    factors[present] = ratios ** (_FACTOR_POWER * trust_in(counts.shape[0]))
    # Sampling noise, of variance 1 / S_g, is no difference between platforms.
    spread = float(np.sqrt(max(spread**2 - np.median(expected / (expected + floor) ** 2), 0)))
    proportions = weights / atlas.totals
    return proportions / proportions.sum(), factors, spread


def estimate_shift(
    X: np.ndarray, values: sparse.csr_matrix, proportions: np.ndarray, atlas: Atlas, features: Features
) -> tuple[np.ndarray, np.ndarray]:
    """The shift that takes the query's mean to that of the same mix of prototypes, and its `excess_unlikeness`.

    EM from the deconvolved `proportions`: shift = mean_i (sum_j r_ij mean_j - x_i). Cells of types that the reference
    lacks are left out, or they would push all others aside.
    """
    shift = (proportions @ atlas.means).astype(np.float32) - X.mean(axis=0)
    for _ in range(_SHIFT_STEPS):
        distances = atlas.squared_distances(X + shift, features)
        unlikeness = atlas.unlikeness(values, distances)
        known = (unlikeness - excess_unlikeness(unlikeness)).max(axis=1) < NOVEL_THRESHOLD
        known |= not known.any()
        proportions = responsibilities(distances[known], proportions).mean(axis=0)
        shift = proportions @ atlas.means - (known / np.float32(known.sum())).astype(np.float32) @ X
    shift *= np.float32(trust_in(len(X)))
    unlikeness = atlas.unlikeness(values, atlas.squared_distances(X + shift, features))
    return shift, excess_unlikeness(unlikeness) * np.float32(trust_in(len(X)))


def excess_unlikeness(unlikeness: np.ndarray) -> np.ndarray:
    """How unlike the reference even the query's ordinary cells are: their lower quartile, less the normal's."""
    return np.maximum(np.quantile(unlikeness, 0.25, axis=0) + 0.674, 0).astype(np.float32)
