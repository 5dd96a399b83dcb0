"""Which batches of a query come from one platform, and so share one correction."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ...arrays import Features, group_sums, row_sums
from .._prototypes import Prototypes
from ._alignment import scores_and_depth
from ._composition import robust_sd

_MIN_GENES, _MAX_GENES, _GENE_SHARE = 50, 150, 0.2
# Donors, runs and treatments stay under the first spread. Batches that share no type differ by their biology too.
_OTHER_PLATFORM_SPREAD, _OTHER_PLATFORM_SPREAD_IF_UNMATCHED = 0.65, 0.9
_MIN_MATCHED_SHARE = 0.2
_CELL_VARIANCE = 0.5  # of a gene's log rate between the cells of a type
_NOISE_MARGIN = 1.3
_MIN_CELLS = 30


@dataclass(frozen=True, eq=False)
class _Sums:
    """Counts of genes that all types express, summed by batch and by the type of the cells' closest prototypes."""

    #: (batches, types, genes)
    counts: np.ndarray
    #: (batches, types): the totals over all genes, and the numbers of cells.
    totals: np.ndarray
    n_cells: np.ndarray
    #: (batches, genes): the counts of the same prototypes in the reference.
    expected: np.ndarray

    def take(self, batches: np.ndarray) -> Self:
        return type(self)(self.counts[batches], self.totals[batches], self.n_cells[batches], self.expected[batches])

    def pooled(self) -> Self:
        parts = (self.counts, self.totals, self.n_cells, self.expected)
        return type(self)(*(part.sum(axis=0, keepdims=True) for part in parts))

    def spread(self) -> float:
        """The robust SD of the first batch's log ratios to the reference."""
        return float(robust_sd(np.log((self.counts[0].sum(axis=0) + 0.5) / (self.expected[0] + 0.5))))

    def evidence_against(self, other: Self) -> np.ndarray:
        """For each batch, above one if it is not from the platform of the one batch in `other`.

        Both sides are thinned to the same mix of types. Where they share too few, each is compared with the reference.
        """
        shared = np.minimum(self.totals, other.totals)
        own, theirs = (shared / np.maximum(side.totals, 1) for side in (self, other))
        matched = _variance_between(
            (np.einsum("bt,btg->bg", own, self.counts), 1.0, np.vecdot(own, self.n_cells)),
            (theirs @ other.counts[0], 1.0, theirs @ other.n_cells[0]),
        )
        unmatched = _variance_between(
            *((s.counts.sum(axis=1), s.expected, s.n_cells.sum(axis=1)) for s in (self, other))
        )
        overlap = shared.sum(axis=1) / np.maximum(np.minimum(self.totals.sum(axis=1), other.totals.sum()), 1)
        return np.where(
            overlap >= _MIN_MATCHED_SHARE,
            matched / _OTHER_PLATFORM_SPREAD**2,
            unmatched / _OTHER_PLATFORM_SPREAD_IF_UNMATCHED**2,
        )


def platform_groups(
    counts: sparse.csr_matrix,
    batches: np.ndarray,
    sizes: np.ndarray,
    present: np.ndarray,
    features: Features,
    prototypes: Prototypes,
) -> np.ndarray:
    """A code for each batch, from some of its cells. `sizes` has the batches' numbers of cells in the whole query.

    The batch with most counts gathers those of its platform, and the rest go on in the same way. Then the groups are
    pooled, which is more exact, and each batch joins the closest one that is large enough to align.
    """
    sums = _summed(counts, batches, len(sizes), present, features, prototypes)
    left, groups = np.argsort(-sums.counts.sum(axis=(1, 2)), kind="stable"), []
    while len(left):
        is_close = sums.take(left).evidence_against(sums.take(left[:1])) < 1
        is_close[0] = True
        if not is_close.all():  # one small batch may not have been enough to tell
            is_close[1:] = sums.take(left[1:]).evidence_against(sums.take(left[is_close]).pooled()) < 1
        groups.append(left[is_close])
        left = left[~is_close]
    largest, *others = sorted(groups, key=lambda members: -sizes[members].sum())
    kept = [largest, *(members for members in others if sizes[members].sum() >= _MIN_CELLS)]
    pooled = [sums.take(members).pooled() for members in kept]
    # Near the reference, so little is corrected that corrections of their own would only put comparisons at risk.
    if len(kept) == 1 or max(group.spread() for group in pooled) < _OTHER_PLATFORM_SPREAD:
        return np.zeros(len(sizes), np.intp)
    evidence = [sums.evidence_against(group) for group in pooled]
    return np.unique(np.argmin(evidence, axis=0), return_inverse=True)[1]


def _summed(
    counts: sparse.csr_matrix,
    batches: np.ndarray,
    n_batches: int,
    present: np.ndarray,
    features: Features,
    prototypes: Prototypes,
) -> _Sums:
    rates = prototypes.rates[:, present]
    n_genes = int(np.clip(_GENE_SHARE * present.sum(), _MIN_GENES, _MAX_GENES))
    common = np.argsort(-np.quantile(rates, 0.25, axis=0), kind="stable")[:n_genes]
    scores = scores_and_depth(counts, features, features.measured_genes(present))[0]
    closest = prototypes.squared_distances(scores).argmin(axis=1)
    seen, types = np.unique(prototypes.domains[closest], return_inverse=True)
    codes, shape, totals = batches * len(seen) + types, (n_batches, len(seen)), row_sums(counts.data, counts.indptr)
    exposure = sparse.csr_matrix((totals / rates.sum(axis=1)[closest], (batches, closest)), (n_batches, len(rates)))
    return _Sums(
        group_sums(codes, counts[:, np.flatnonzero(present)[common]], n_batches * len(seen)).reshape(*shape, -1),
        np.bincount(codes, totals, n_batches * len(seen)).reshape(shape).astype(np.float32),
        np.bincount(codes, minlength=n_batches * len(seen)).reshape(shape).astype(np.float32),
        exposure @ rates[:, common],
    )


def _variance_between(*sides: tuple[np.ndarray, np.ndarray | float, np.ndarray]) -> np.ndarray:
    """The variance over genes of the difference in log(observed / expected) between two sides, beyond sampling noise.

    Each side is its observed and expected counts and its numbers of cells. The variance is a robust one: a treatment
    changes some genes, and a platform changes most.
    """
    first, second = (np.log((observed + 0.5) / (expected + 0.5)) for observed, expected, _ in sides)
    noise = sum(1 / (observed + 1.5) + _CELL_VARIANCE / np.maximum(n, 1)[:, None] for observed, _, n in sides)
    return robust_sd(first - second) ** 2 - _NOISE_MARGIN * np.median(noise, axis=1)
