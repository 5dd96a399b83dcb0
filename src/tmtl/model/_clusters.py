"""k-means, for references without labels, for prototypes and for a query's neighbourhoods."""

import numpy as np

from ..arrays import group_sums
from ._reference import MIN_DOMAIN_CELLS

_MAX_CLUSTERS = 16
_DENSE_ENTRIES = 30_000
_SEED_TRIALS = 6


def group_means(groups: np.ndarray, values: np.ndarray, n_groups: int) -> np.ndarray:
    """The mean of the rows in each group, or zero."""
    sizes = np.maximum(np.bincount(groups, minlength=n_groups), 1)
    if len(groups) * n_groups < _DENSE_ENTRIES:  # a sparse matrix would take longer to build than this product
        sums = (groups == np.arange(n_groups)[:, None]).astype(np.float32) @ values
    else:
        sums = group_sums(groups, values, n_groups)
    return sums / sizes[:, None].astype(np.float32)


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The index of each point's closest centre."""
    return (np.vecdot(centres, centres) / 2 - points @ centres.T).argmin(axis=1)


def kmeans(points: np.ndarray, k: int, rng: np.random.Generator, *, min_size: int = 1, n_iter: int = 8) -> np.ndarray:
    """Codes of up to `k` clusters of at least `min_size` points, from random seeds.

    scikit-learn's is not used, since prediction should not wait for its import, and it has no least size.
    """
    seeds = rng.choice(len(points), min(k, len(points)), replace=False)
    centres = lloyd_centres(points, points[seeds], min_size, n_iter)
    # The centres stay where they are from here on, so the clusters that remain can only grow.
    sizes = np.bincount(nearest(points, centres), minlength=len(centres))
    return nearest(points, centres[sizes >= min(min_size, sizes.max())])


def lloyd_centres(points: np.ndarray, centres: np.ndarray, min_size: int, n_iter: int) -> np.ndarray:
    """The centres after Lloyd's steps, each of which drops the clusters of under `min_size` points."""
    for _ in range(n_iter):
        codes = nearest(points, centres)
        sizes = np.bincount(codes, minlength=len(centres))
        is_kept = sizes >= min(min_size, sizes.max())
        centres = group_means(codes, points, len(centres))[is_kept]
    return centres


def spread_seeds(points: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """Greedy k-means++ seeds. Random ones would all fall in the majority, and lump the rest together."""
    norms = np.vecdot(points, points)
    seeds = [0]
    gaps = np.maximum(norms - 2 * points @ points[0] + norms[0], 0).astype(np.float64)
    for _ in range(k - 1):
        tried = rng.choice(len(points), _SEED_TRIALS, p=(gaps + 1e-9) / (gaps + 1e-9).sum())
        gaps_after = np.clip(norms - 2 * points[tried] @ points.T + norms[tried, None], 0, gaps)
        best = gaps_after.sum(axis=1).argmin()
        seeds.append(tried[best])
        gaps = gaps_after[best]
    return points[seeds]


def cluster_cells(scores: np.ndarray, batches: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Stand-ins for cell types, largest first, from component scores. Batches are centred, or they would cluster."""
    scores = scores - group_means(batches, scores, batches.max() + 1)[batches]
    k = int(np.clip(np.sqrt(len(scores) / 20), 1, _MAX_CLUSTERS))
    codes = kmeans(scores, k, rng, min_size=MIN_DOMAIN_CELLS, n_iter=20)
    return np.argsort(np.argsort(-np.bincount(codes), kind="stable"))[codes]


def absorb_small(codes: np.ndarray, scores: np.ndarray, small: np.ndarray) -> np.ndarray:
    """For each type, itself or, if it is `small`, the other type whose mean is closest."""
    means, large = group_means(codes, scores, len(small)), np.flatnonzero(~small)
    return np.where(small, large[nearest(means, means[large])], np.arange(len(small)))
