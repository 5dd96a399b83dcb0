"""Each gene's score direction: the part of it that the other genes do not predict."""

import numpy as np
from scipy import linalg

_RIDGE_CELLS_PER_GENE = 4
# In standard errors of a correlation: what a direction may keep with any other gene, and with one of its neighbours.
_CHANCE_LEVEL = 4.0
_NEIGHBOUR_LEVEL = 0.3
_SEARCH_STEPS = 30
_MAX_STEPS = 100


def score_directions(gram: np.ndarray, df: int) -> np.ndarray:
    """A matrix M with ones on its diagonal, such that the columns of ``X M'`` are the directions.

    A ridge regression of each gene on the others removes the programmes that many genes share. It leaves much of a
    gene's few close neighbours, so those are found by forward selection, and projected out.
    """
    n_genes = len(gram)
    levels = np.full(gram.shape, _CHANCE_LEVEL, np.float32)
    _pursue(np.eye(n_genes), gram.copy(), gram, df, levels, _SEARCH_STEPS)

    ridge = _RIDGE_CELLS_PER_GENE * n_genes
    inverse_root = linalg.lapack.dtrtri(linalg.cholesky(gram + ridge * np.eye(n_genes), check_finite=False))[0]
    inverse = inverse_root @ inverse_root.T
    diagonal = np.diag(inverse)[:, None]
    directions = inverse / diagonal
    _pursue(directions, (np.eye(n_genes) - ridge * inverse) / diagonal, gram, df, levels, _MAX_STEPS)
    return directions


def _pursue(
    directions: np.ndarray, products: np.ndarray, gram: np.ndarray, df: int, levels: np.ndarray, n_steps: int
) -> None:
    """Matching pursuit, in place: take from each direction the gene whose correlation with it most exceeds its level.

    `products` is ``directions @ gram``. A gene that was taken once is a neighbour from then on.
    """
    squares = np.vecdot(directions, products)
    active = np.arange(len(gram))
    for _ in range(n_steps):
        excess = np.abs(products[active]) / levels[active]
        excess[np.arange(len(active)), active] = 0
        goes_on = excess.max(axis=1) ** 2 > np.maximum(squares[active], 1e-9)
        neighbours = excess.argmax(axis=1)[goes_on]
        active = active[goes_on]
        if not len(active):
            return
        slopes = products[active, neighbours] / df
        levels[active, neighbours] = _NEIGHBOUR_LEVEL
        directions[active, neighbours] -= slopes
        products[active] -= slopes[:, None] * gram[neighbours]
        squares[active] -= df * slopes**2
