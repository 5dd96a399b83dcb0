"""Putting the candidates in order, so that the first few of any number are a good panel."""

import numpy as np

from ._candidates import RIDGE, Candidates


class _Regression:
    """A ridge regression to which genes are added one at a time, by updating a Cholesky factor."""

    def __init__(self, gram: np.ndarray, cross: np.ndarray, n_steps: int) -> None:
        self._gram = gram
        # Each gene's products with itself and with the proteins, after what the added genes explain.
        self._squares = gram.diagonal().copy()
        self._cross = cross.copy()
        self._factor = np.zeros((n_steps, len(gram)), gram.dtype)
        self._n_added = 0

    def gains(self) -> np.ndarray:
        """The fall in the penalised loss that each gene would bring: |x' Y|^2 / (x' x + ridge), on the residuals."""
        return np.vecdot(self._cross, self._cross) / (self._squares.clip(0) + RIDGE)

    def add(self, gene: int) -> None:
        """Take the gene into the regression."""
        earlier = self._factor[: self._n_added]
        length = np.sqrt(self._squares[gene].clip(0) + RIDGE)
        row = (self._gram[gene] - earlier[:, gene] @ earlier) / length
        self._cross -= np.outer(row, self._cross[gene] / length)
        self._squares -= row**2
        self._factor[self._n_added] = row
        self._n_added += 1


def order_genes(candidates: Candidates, fitted: np.ndarray, n_genes: int, overall_weight: float = 1.0) -> np.ndarray:
    """The first `n_genes` candidates: the kept genes, and then at each step the one that adds most to those before it.

    The genes are to reproduce the `fitted` proteins, which have less noise than the measured ones. A gene's gains in
    two regressions are added: one within types, and, times `overall_weight`, one that must also tell the types apart.
    """
    roots = np.sqrt(candidates.weights)[:, None]
    X = candidates.genes.within * roots
    gram = X.T @ X
    cross = X.T @ (fitted * roots)
    group_roots = np.sqrt(np.bincount(candidates.genes.groups, candidates.weights), dtype=np.float32)[:, None]
    means = candidates.genes.between * group_roots
    between_cross = means.T @ (candidates.proteins.between * group_roots)
    within = _Regression(gram, cross, n_genes)
    overall = _Regression(gram + means.T @ means, cross + between_cross, n_genes)
    order: list[int] = []
    for step in range(n_genes):
        gains = within.gains() + overall_weight * overall.gains()
        gains[order] = -1
        order.append(int(gains[: candidates.n_kept if step < candidates.n_kept else None].argmax()))
        within.add(order[-1])
        overall.add(order[-1])
    return np.array(order)
