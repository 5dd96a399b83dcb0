"""Which proteins each gene of a panel serves."""

import numpy as np
from scipy.linalg import solve_triangular

from ._candidates import RIDGE, Candidates, Contrasts

_MAX_SERVED = 5
_SHARE_OF_BEST = 0.3  # of the z of a gene's best protein: among many cells, even slight effects are beyond chance


def served_proteins(candidates: Candidates, order: np.ndarray, proteins: Contrasts) -> list[np.ndarray]:
    """For each gene, the `proteins` that it explains beyond the genes before it and beyond chance, best first.

    The limit sqrt(2 log(candidates x proteins)) is about the largest z that so many pairs reach by chance.
    """
    genes = candidates.genes.columns(order)
    within = _sequential_z(genes.within, proteins.within, candidates.weights)
    overall = _sequential_z(genes.whole(), proteins.whole(), candidates.weights)
    limit = np.sqrt(2 * np.log(max(len(candidates.columns) * within.shape[1], 100)))
    strengths = np.maximum(np.abs(within), np.abs(overall))
    is_served = strengths > np.maximum(limit, _SHARE_OF_BEST * strengths.max(axis=1, keepdims=True))
    best_first = np.argsort(-strengths, axis=1, kind="stable")[:, :_MAX_SERVED]
    return [columns[row[columns]] for columns, row in zip(best_first, is_served, strict=True)]


def _sequential_z(X: np.ndarray, Y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(genes, proteins): z = sum(q y) / sqrt(sum(q^2 e^2)), where q is the part of a gene that no earlier one holds.

    The error e is what all the genes leave of the protein.
    """
    roots = np.sqrt(weights)[:, None]
    X = X * roots
    Y = Y * roots
    factor = np.linalg.cholesky((X.T @ X).astype(np.float64) + RIDGE * np.eye(X.shape[1]))
    Q = solve_triangular(factor.astype(np.float32), X.T, lower=True)
    effects = Q @ Y
    errors = Y - Q.T @ effects
    errors /= np.maximum(1 - (Q**2).sum(axis=0), 0.1)[:, None]  # as if each cell had been left out
    return effects / np.sqrt(np.maximum(Q**2 @ errors**2, 1e-12))
