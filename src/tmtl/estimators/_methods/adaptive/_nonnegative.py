"""Small quadratic problems over non-negative weights."""

import numpy as np
from scipy.optimize import nnls


def nonnegative_solution(gram: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """``argmin_{w >= 0} w' gram w / 2 - w' cross``."""
    jitter = 100 * np.finfo(gram.dtype).eps * gram.diagonal() + 1e-12 * (gram.trace() or 1.0)
    root = np.linalg.cholesky(gram.astype(np.float64) + np.diag(jitter))
    return nnls(root.T, np.linalg.solve(root, cross))[0]
