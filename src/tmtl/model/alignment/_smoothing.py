"""Averaging predictions over similar cells of the query.

On a remote platform, the reference's gene effects pick up noise, while the query's own components still tell which
cells are alike. Between related platforms, and for a model of several studies, this gains nothing and is not done.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ...arrays import principal_axes
from .._clusters import group_means, kmeans
from .._network import softmax

_N_COMPONENTS = 20
_MAX_LANDMARKS, _CELLS_PER_LANDMARK, _NEIGHBOURS = 200, 12, 4


@dataclass(frozen=True, eq=False)
class Smoother:
    """y <- (1 - weight) y + weight sum_l k_l mean_l, over landmarks l, with k_l ~ size_l exp(cosine_l / width)."""

    MIN_CELLS: ClassVar[int] = 100

    weight: float
    axes: np.ndarray
    centre: np.ndarray
    #: Unit vectors, divided by the kernel's width.
    landmarks: np.ndarray
    log_sizes: np.ndarray
    means: np.ndarray

    @classmethod
    def fit(cls, values: np.ndarray, X: np.ndarray, predict: Callable[[np.ndarray], np.ndarray], weight: float) -> Self:
        """From a sample of the query's normalised counts and their features. A landmark predicts from their mean."""
        mean = values.mean(axis=0)
        centred = values - mean
        axes = principal_axes(centred, min(_N_COMPONENTS, centred.shape[1]))[0]
        points = _unit(centred @ axes)
        n_wanted = min(_MAX_LANDMARKS, len(points) // _CELLS_PER_LANDMARK)
        codes = kmeans(points, n_wanted, np.random.default_rng(0), n_iter=4)
        _, codes, sizes = np.unique(codes, return_inverse=True, return_counts=True)
        landmarks = _unit(group_means(codes, points, len(sizes)))
        closest = np.sort(points @ landmarks.T, axis=1)[:, -_NEIGHBOURS:]
        width = max(float((closest[:, -1] - closest[:, 0]).mean()) / 2, 1e-3)
        means = predict(group_means(codes, X, len(sizes)))
        return cls(weight, axes, mean @ axes, landmarks / width, np.log(sizes, dtype=np.float32), means)

    def __call__(self, values: np.ndarray, predictions: np.ndarray) -> np.ndarray:
        """The smoothed predictions of any cells of that query."""
        kernel = softmax(_unit(values @ self.axes - self.centre) @ self.landmarks.T + self.log_sizes)
        return (1 - self.weight) * predictions + self.weight * (kernel @ self.means)


def _unit(points: np.ndarray) -> np.ndarray:
    return points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-12)
