"""The squared loss of the fused problem, with one design for all tasks or one for each group of tasks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ._design import Design, StackedDesign

_OVERHEAD = 2e6  # the multiplications that take as long as bounding one block of the gradient
_NEARLY_ALL = 0.75  # beyond this share of the features, picking them out costs more than multiplying by zeros


def row_norms(array: np.ndarray) -> np.ndarray:
    """The Euclidean norm of each row."""
    return np.sqrt(np.vecdot(array, array))


@dataclass(frozen=True)
class Moments:
    """All that the loss needs of one domain."""

    design: Design
    cross: np.ndarray  # X.T @ Y
    total_squares: np.ndarray  # each task's sum of squares, in float64

    @classmethod
    def of(cls, design: Design, Y: np.ndarray) -> "Moments":
        """Summarise the responses `Y` of `design`."""
        return cls(design, design.X.T @ Y, np.einsum("ij,ij->j", Y, Y, dtype=np.float64))


def by_block(rows: np.ndarray, p: int) -> Iterator[tuple[int, slice, np.ndarray]]:
    """Split sorted stacked rows: yield each block that has any, its span of `rows`, and its features."""
    start = 0
    while start < len(rows):
        block = int(rows[start]) // p
        stop = int(rows.searchsorted((block + 1) * p))
        yield block, slice(start, stop), rows[start:stop] - block * p
        start = stop


class CommonLoss:
    """The loss when all tasks of a domain share its design."""

    def __init__(self, domains: Sequence[Moments]) -> None:
        self.domains = domains
        self.total = domains[0]
        if len(domains) > 1:
            cross, total_squares = domains[0].cross.copy(), domains[0].total_squares.copy()
            for domain in domains[1:]:
                cross += domain.cross
                total_squares += domain.total_squares
            self.total = Moments(StackedDesign([domain.design for domain in domains]), cross, total_squares)
        self.blocks = [self.total, *domains] if len(domains) > 1 else [self.total]

    @cached_property
    def cross(self) -> np.ndarray:
        """The negative gradient at zero, as stacked rows."""
        return self.total.cross if len(self.blocks) == 1 else np.vstack([block.cross for block in self.blocks])

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The curvature of each stacked row."""
        return np.concatenate([block.design.diagonal for block in self.blocks])

    def correlation(self, rows: np.ndarray, values: np.ndarray, tasks: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The negative gradient of `tasks`, at the coefficients that are `values` on `rows` and zero elsewhere."""
        p = self.total.design.p
        parts = {block: (features, values[span]) for block, span, features in by_block(rows, p)}
        shared = parts.get(0, (rows[:0], values[:0]))
        if _NEARLY_ALL * p < len(shared[0]) < p:
            shared = _add_rows((np.arange(p), np.zeros((p, values.shape[1]), values.dtype)), shared)
        out = np.empty((len(self.blocks), p, values.shape[1]), values.dtype)
        first = len(self.blocks) - len(self.domains)
        for block, domain in enumerate(self.domains, first):
            coefs = _add_rows(shared, parts[block]) if block > 0 and block in parts else shared
            domain.design.gram_product(*coefs, out=out[block])
            np.subtract(domain.cross[:, tasks], out[block], out=out[block])
        if first:
            out[1:].sum(axis=0, out=out[0])
        return out.reshape(-1, values.shape[1])

    def correlation_on(self, wanted: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sorted `wanted` rows of `correlation`, for several domains."""
        p = self.total.design.p
        parts = {block: (features, values[span]) for block, span, features in by_block(rows, p)}
        out = self.cross[wanted]
        for block, span, features in by_block(wanted, p):
            for other, coefs in parts.items():
                if block == other or 0 in (block, other):  # a contrast meets only itself and the shared block
                    out[span] -= self.blocks[max(block, other)].design.gram_block_product(features, *coefs)
        return out

    def drift(self, rows: np.ndarray, step: np.ndarray) -> np.ndarray:
        """An upper bound on how far each row of `correlation` moves with a `step` on `rows`, for several domains."""
        p = self.total.design.p
        parts = {block: (features, step[span]) for block, span, features in by_block(rows, p)}
        shared = np.zeros((p, step.shape[1]), step.dtype)
        if 0 in parts:
            shared[parts[0][0]] = parts[0][1]
        squares = np.tile(np.vecdot(shared, shared), (len(self.blocks), 1))
        bounds = np.full((len(self.blocks), p), np.inf, step.dtype)  # the shared block is too close to call
        for block, domain in enumerate(self.domains, 1):
            if block in parts:
                features, own = parts[block][0], shared[parts[block][0]] + parts[block][1]
                squares[block, features] = np.vecdot(own, own)
            bounds[block] = domain.design.reach * np.sqrt(domain.design.diagonal @ squares[block])
        return bounds.ravel()

    def dense_gram(self, rows: np.ndarray) -> np.ndarray:
        """The arrow-shaped Gram matrix of `rows`."""
        parts = list(by_block(rows, self.total.design.p))
        if len(parts) == 1:
            block, _, features = parts[0]
            return self.blocks[block].design.gram_block(features, features)
        gram = np.zeros((len(rows), len(rows)), self.total.cross.dtype)
        first, shared_span, shared = parts[0]
        for block, span, features in parts:
            design = self.blocks[block].design
            gram[span, span] = design.gram_block(features, features)
            if first == 0 and block > 0:
                gram[span, shared_span] = design.gram_block(features, shared)
                gram[shared_span, span] = gram[span, shared_span].T
        return gram


def _add_rows(a: tuple[np.ndarray, np.ndarray], b: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    features = np.flatnonzero(np.bincount(np.concatenate([a[0], b[0]])))
    values = np.zeros((len(features), a[1].shape[1]), a[1].dtype)
    values[features.searchsorted(a[0]) if len(a[0]) < len(features) else slice(None)] = a[1]
    values[features.searchsorted(b[0])] += b[1]
    return features, values


class Loss:
    """The whole loss: a `CommonLoss` for each group of tasks that share their designs.

    Task-specific designs give a group a task; missing responses give a group for each pattern of missing cells.
    """

    def __init__(
        self, groups: Sequence[tuple[np.ndarray, CommonLoss]], sizes: Sequence[int], widen: Callable[[], "Loss"]
    ) -> None:
        """`widen` builds the same loss in float64, from the data as they were before any rounding."""
        self.groups, self._widen = groups, widen
        self.sizes = np.asarray(sizes)  # samples a domain, which scale the penalties and weigh the fused estimate
        first = groups[0][1]
        self.n_blocks, self.p, self.dtype = len(first.blocks), first.total.design.p, first.total.cross.dtype
        self.n_tasks = sum(len(tasks) for tasks, _ in groups)

    @classmethod
    def single(cls, design: Design, Y: np.ndarray) -> "Loss":
        """The loss of one domain without missing responses."""
        group = (np.arange(Y.shape[1]), CommonLoss([Moments.of(design, Y)]))
        return cls([group], [len(Y)], lambda: cls.single(Design(design.X.astype(np.float64)), Y.astype(np.float64)))

    @cached_property
    def in_float64(self) -> "Loss":
        """The same loss in double precision."""
        return self._widen()

    def pooled(self) -> "Loss":
        """The same samples as one domain."""
        groups = [(tasks, CommonLoss([group.total])) for tasks, group in self.groups]
        return Loss(groups, [self.sizes.sum()], lambda: self.in_float64.pooled())

    @cached_property
    def cross_norms(self) -> np.ndarray:
        """The row norms of `cross`."""
        return row_norms(self.cross)

    @cached_property
    def feature_norms(self) -> np.ndarray:
        """The length of each stacked row's column of the design, in the task where it is largest."""
        return np.sqrt(np.max([group.diagonal for _, group in self.groups], axis=0))

    @cached_property
    def cross(self) -> np.ndarray:
        """The negative gradient at zero, as stacked rows."""
        return self.join([group.cross for _, group in self.groups])

    @cached_property
    def total_squares(self) -> np.ndarray:
        """Each task's sum of squares."""
        return self.join([group.total.total_squares for _, group in self.groups])

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The curvature of each stacked row, averaged over the tasks."""
        return np.sum([group.diagonal * (len(tasks) / self.n_tasks) for tasks, group in self.groups], axis=0)

    def correlation(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The negative gradient at the coefficients that are `values` on `rows` and zero elsewhere."""
        return self.join(
            [g.correlation(rows, part) for (_, g), part in zip(self.groups, self.split(values), strict=True)]
        )

    def correlation_on(self, wanted: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sorted `wanted` rows of `correlation`."""
        parts = zip(self.groups, self.split(values), strict=True)
        return self.join([group.correlation_on(wanted, rows, part) for (_, group), part in parts])

    def drift(self, rows: np.ndarray, step: np.ndarray) -> np.ndarray:
        """An upper bound on how far each row of `correlation` moves with a `step` on `rows`."""
        parts = zip(self.groups, self.split(step), strict=True)
        return np.sqrt(sum(group.drift(rows, part) ** 2 for (_, group), part in parts))

    def gains_from_bounds(self, rows: np.ndarray) -> bool:
        """Whether coefficients on `rows` are so large, and their contrasts so sparse, that `drift` saves work."""
        n_shared = int(rows.searchsorted(self.p))
        all_domains, few_rows = (self.n_blocks - 1) * n_shared, n_shared + 3 * (len(rows) - n_shared)
        saved = (all_domains - 2 * few_rows) * self.p * self.n_tasks
        return saved > _OVERHEAD * self.n_blocks * len(self.groups)

    def split(self, array: np.ndarray) -> list[np.ndarray]:
        """The columns of `array` that belong to each group."""
        return [array] if len(self.groups) == 1 else [array.take(tasks, axis=-1) for tasks, _ in self.groups]

    def join(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """The inverse of `split`."""
        if len(parts) == 1:
            return parts[0]
        joined = np.empty((*parts[0].shape[:-1], self.n_tasks), parts[0].dtype)
        for (tasks, _), part in zip(self.groups, parts, strict=True):
            joined[..., tasks] = part
        return joined
