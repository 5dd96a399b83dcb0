"""Least squares on samples' means, in a time that is linear in the levels and in the donors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tmtl.arrays import group_sums

_MIN_EIGENVALUE = 1e-10
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Each level's difference from the reference. NaN for a level that the design cannot tell."""

    effects: np.ndarray
    #: An effect's variance is this times the residual variance: 1/n + 1/n', without covariates.
    leverages: np.ndarray
    residual_variance: np.ndarray
    df: int


def contrasts(means: np.ndarray, levels: np.ndarray, covariates: Sequence[sparse.csr_matrix]) -> Contrasts:
    """Regress (samples, proteins) on the samples' levels and covariates. The levels are 0, the reference, and up.

    The factor with the most labels gets no columns: its means are taken off the values y and the other columns Z,
    which leaves their coefficients b = (Z'Z)^+ Z'y as they are. An effect is then a difference of means plus d'b.
    """
    n_levels = levels.max() + 1
    covariates = [matrix[:, np.unique(matrix.indices)] for matrix in covariates]
    widest = max(filter(_is_factor, covariates), key=lambda matrix: matrix.shape[1], default=None)
    absorbs_levels = widest is None or widest.shape[1] <= n_levels
    if widest is None or absorbs_levels:
        labels = levels
        columns = [np.empty((len(levels), 0)), *(matrix.toarray() for matrix in covariates)]
    else:
        labels = widest.indices
        columns = [levels[:, None] == np.arange(1, n_levels)]
        columns += [matrix.toarray() for matrix in covariates if matrix is not widest]
    Z = np.hstack(columns, dtype=np.float64)
    norms = np.maximum(np.linalg.norm(Z, axis=0), 1e-300)
    Z /= norms

    sizes = np.bincount(labels)
    label_y = group_sums(labels, means, len(sizes)) / sizes[:, None]
    label_Z = group_sums(labels, Z, len(sizes)) / sizes[:, None]
    y = means - label_y[labels]
    Z -= label_Z[labels]
    eigenvalues, axes = np.linalg.eigh(Z.T @ Z)
    is_kept = eigenvalues > _MIN_EIGENVALUE  # covariates may repeat each other
    root = axes[:, is_kept] / np.sqrt(eigenvalues[is_kept])
    coefs = root @ (root.T @ (Z.T @ y))

    d = label_Z[0] - label_Z[1:] if absorbs_levels else np.eye(n_levels - 1, len(norms)) / norms
    effects = d @ coefs
    leverages = ((d @ root) ** 2).sum(axis=1)
    if absorbs_levels:
        effects += label_y[1:] - label_y[0]
        leverages += 1 / sizes[1:] + 1 / sizes[0]
    is_known = np.linalg.norm(d @ axes[:, ~is_kept], axis=1) < _ROUNDING
    df = int(len(labels) - len(sizes) - is_kept.sum())
    return Contrasts(
        effects=np.where(is_known[:, None], effects, np.nan),
        leverages=np.where(is_known, leverages, np.nan),
        residual_variance=((y - Z @ coefs) ** 2).sum(axis=0) / (df or np.nan),
        df=df,
    )


def _is_factor(matrix: sparse.csr_matrix) -> bool:
    """Whether each sample has exactly one label, and none has a share of several."""
    return bool((np.diff(matrix.indptr) == 1).all() and (np.abs(matrix.data - 1) < 1e-12).all())
