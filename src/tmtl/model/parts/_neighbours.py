"""The mean of some values among the cells of a query that resemble a cell, without a search for neighbours."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from ...arrays import column_sums, principal_axes, spread_rows
from .._clusters import group_means, kmeans
from .._network import softmax

_N_GENES = 400
_N_COMPONENTS = 16
_COMPONENT_CELLS = 1000
_MAX_LANDMARKS = 128
_CELLS_PER_LANDMARK = 12
_NEAR_LANDMARKS = 4  # the kernel is about wide enough for these


@dataclass(frozen=True, eq=False)
class Neighbours:
    """m(cell) = sum_l k_l mean_l over landmarks l, with k_l ~ size_l exp(cosine(cell, l) / width) summing to one.

    Landmarks are small clusters in the principal components of the query itself, so they also tell apart states that
    the reference never had.
    """

    MIN_CELLS: ClassVar[int] = 100

    #: (genes, components), and the mean of the scores.
    axes: np.ndarray
    centre: np.ndarray
    #: (components, landmarks): unit vectors, divided by the kernel's width.
    landmarks: np.ndarray
    log_sizes: np.ndarray
    #: (landmarks, values)
    means: np.ndarray

    @classmethod
    def fit(cls, counts: np.ndarray, values: np.ndarray) -> Self:
        """From a sample's dense counts of its `variable_genes`, and its cells' values."""
        profiles = _unit(np.log(counts + 1))
        mean = profiles.mean(axis=0)
        centred = profiles - mean
        some = centred[spread_rows(len(centred), _COMPONENT_CELLS)]
        axes = principal_axes(some, min(_N_COMPONENTS, centred.shape[1]))[0]
        points = _unit(centred @ axes)

        n_wanted = min(_MAX_LANDMARKS, len(points) // _CELLS_PER_LANDMARK)
        codes = kmeans(points, n_wanted, np.random.default_rng(0), n_iter=4)
        _, codes, sizes = np.unique(codes, return_inverse=True, return_counts=True)
        landmarks = _unit(group_means(codes, points, len(sizes))).T
        cosines = points @ landmarks
        closest = np.sort(cosines, axis=1)[:, -_NEAR_LANDMARKS:]
        width = max(float((closest[:, -1] - closest[:, 0]).mean()) / 2, 1e-3)

        log_sizes = np.log(sizes, dtype=np.float32)
        kernel = softmax(cosines / width + log_sizes)
        means = kernel.T @ values / kernel.sum(axis=0)[:, None]
        return cls(axes, mean @ axes, landmarks / width, log_sizes, means)

    def __call__(self, counts: np.ndarray) -> np.ndarray:
        """The means around any cells of that query."""
        logs = np.log(counts + 1)  # several times faster than log1p
        points = _unit(logs @ self.axes / _lengths(logs) - self.centre)
        return softmax(points @ self.landmarks + self.log_sizes) @ self.means


def variable_genes(counts: sparse.csr_matrix) -> np.ndarray:
    """The columns whose log counts vary most."""
    counts = counts[spread_rows(counts.shape[0], _COMPONENT_CELLS)]
    logs = np.log(counts.data + 1)
    means = column_sums(counts, logs) / counts.shape[0]
    variances = column_sums(counts, logs**2) / counts.shape[0] - means**2
    ranked = np.argsort(-variances, kind="stable")[:_N_GENES]
    return ranked[means[ranked] > 0]


def _lengths(points: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.vecdot(points, points), 1e-24))[:, None]


def _unit(points: np.ndarray) -> np.ndarray:
    return points / _lengths(points)
