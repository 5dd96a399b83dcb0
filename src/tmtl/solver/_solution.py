"""A point in coefficient space, and the duality gap that certifies it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ._gradient import Gradient
from ._loss import Loss, by_block, row_norms

#: Rows this close to their threshold may enter during a round, so their gradient must be exact.
NEAR_THRESHOLD = 0.97


class Point:
    """Stacked coefficients that are `values` on the sorted `rows` and zero elsewhere."""

    def __init__(self, loss: Loss, rows: np.ndarray, values: np.ndarray, correlation: np.ndarray | None = None) -> None:
        used = values.any(axis=1)
        self.loss = loss
        self.rows, self.values = (rows, values) if used.all() else (rows[used], values[used])
        if correlation is not None:
            self.correlation = correlation

    @classmethod
    def zero(cls, loss: Loss) -> "Point":
        """The origin."""
        return cls(loss, np.empty(0, np.intp), np.empty((0, loss.n_tasks), loss.dtype), loss.cross)

    @cached_property
    def correlation(self) -> np.ndarray:
        """The negative gradient of the loss, as stacked rows."""
        return self.loss.correlation(self.rows, self.values)

    @cached_property
    def gradient(self) -> Gradient:
        """The same for the row-wise penalty, which needs few of the rows."""
        return Gradient.known(self.loss, self.rows, self.values, self.correlation)

    def moved(self, rows: np.ndarray, values: np.ndarray) -> "Point":
        """Other coefficients, whose gradient is bounded from this one's if that is cheaper than computing it."""
        point = Point(self.loss, rows, values)
        if self.loss.gains_from_bounds(point.rows):
            point.gradient = self.gradient.moved(point.rows, point.values)
        return point

    @cached_property
    def norms(self) -> np.ndarray:
        """The row norms of `values`."""
        return row_norms(self.values)

    @cached_property
    def products(self) -> tuple[float, float]:
        """The residual sum of squares, and the inner product of the fitted values and the residual."""
        inner = float(np.vecdot(self.values, self.gradient.on(self.rows)).sum(dtype=np.float64))
        explained = float(np.vecdot(self.values, self.loss.cross[self.rows]).sum(dtype=np.float64))
        return max(float(self.loss.total_squares.sum()) - explained - inner, 0.0), inner

    @cached_property
    def fused(self) -> np.ndarray:
        """The domains' coefficients, averaged with their sample sizes as weights."""
        shares = self.loss.sizes / self.loss.sizes.sum()
        fused = np.zeros((self.loss.p, self.loss.n_tasks), self.values.dtype)
        for block, span, features in by_block(self.rows, self.loss.p):
            if block == 0:
                fused[features] = self.values[span]
            else:
                fused[features] += float(shares[block - 1]) * self.values[span]
        return fused

    def block_norms(self) -> np.ndarray:
        """The sum of the row norms in each block."""
        return np.bincount(self.rows // self.loss.p, self.norms, self.loss.n_blocks)

    def block_sizes(self) -> np.ndarray:
        """The number of rows in each block."""
        return np.bincount(self.rows // self.loss.p, minlength=self.loss.n_blocks)

    def on(self, rows: np.ndarray) -> np.ndarray:
        """The coefficients on a sorted superset of `self.rows`."""
        values = np.zeros((len(rows), self.loss.n_tasks), self.values.dtype)
        values[rows.searchsorted(self.rows)] = self.values
        return values

    def under(self, loss: Loss) -> "Point":
        """The same coefficients for another loss, in its precision."""
        return Point(loss, self.rows, self.values.astype(loss.dtype))

    def without(self, blocks: np.ndarray) -> "Point":
        """The same point with the blocks of a boolean mask set to zero."""
        kept = ~blocks[self.rows // self.loss.p]
        return self if kept.all() else self.moved(self.rows[kept], self.values[kept])


@dataclass(frozen=True)
class Solution:
    """What a solver reached."""

    point: Point
    gap: float  # divided by the objective at zero
    n_iter: int
    converged: bool
    state: Any = None  # whatever else the solver needs for a warm start


@dataclass(frozen=True)
class Stopping:
    """When a solver stops."""

    tol: float = 1e-4
    max_iter: int | None = None

    @property
    def dtype(self) -> np.dtype:
        """The cheapest precision that can certify `tol`."""
        return np.dtype(np.float32 if self.tol >= 1e-5 else np.float64)

    def leaving(self, room: float) -> "Stopping":
        """The same with `goal` at least `room` under `tol`, unless that would take nearly all of it."""
        if not self.tol - self.goal < room < 0.9 * self.tol:
            return self
        return replace(self, tol=(self.tol - room) * self.tol / self.goal)

    def limit(self, default: int) -> int:
        """The number of iterations allowed, given the solver's own `default`."""
        return default if self.max_iter is None else self.max_iter

    @property
    def goal(self) -> float:
        """A little under `tol`, to leave room for rounding in the gap."""
        return 0.95 * self.tol


def relative_gap(residual: Any, inner: Any, penalty: Any, violation: Any, total_squares: Any) -> Any:
    """The duality gap over the objective at zero, with the residual rescaled until it is dual feasible.

    `violation` is the largest correlation in units of its threshold. In this form no large terms cancel.
    """
    scale = 1 / np.maximum(violation, 1.0)
    gap = 0.5 * (1 - scale) ** 2 * residual + penalty - scale * inner
    return np.maximum(gap, 0.0) / np.maximum(0.5 * total_squares, 1e-300)


def group_penalty(point: Point, thresholds: np.ndarray) -> float:
    """The row-wise penalty, for one threshold a block."""
    return float(point.norms @ thresholds[point.rows // point.loss.p])


def group_gap(point: Point, thresholds: np.ndarray) -> float:
    """The relative duality gap under the row-wise penalty."""
    violation = point.gradient.strengths(thresholds, NEAR_THRESHOLD).max()
    return float(
        relative_gap(*point.products, group_penalty(point, thresholds), violation, point.loss.total_squares.sum())
    )
