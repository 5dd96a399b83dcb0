"""What a study returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

#: A gene counts as a top gene of a protein in a split when its coefficient is among this many largest.
N_TOP_GENES = 20


@dataclass(frozen=True)
class StudyResult:
    """Scores over the splits, and final models fitted on all cells.

    Array axes are named M (methods), T (targets), D (domains), S (splits), n (cells), p (genes), K (proteins) and
    Q (interval levels).
    """

    methods: tuple[str, ...]
    targets: tuple[str, ...]
    domains: tuple[str, ...]
    #: (n, S) int8: an index into ``ROLES``.
    splits: np.ndarray
    #: One row per domain, method and split: domain, n_cells, method, split, relative_mse, mse, null_mse, pearson,
    #: then the columns of `final_fits` from ``penalty`` on.
    scores: pd.DataFrame
    #: One row per domain and method: domain, method, penalty, correction_penalty (both NaN where they do not
    #: apply), weights (the family's name, or ""), n_genes, n_iter, gap, converged.
    final_fits: pd.DataFrame
    #: One row per penalty tried: domain, method, split, weights, penalty, validation_relative_mse, chosen.
    #: Methods with a penalty for each protein have no rows.
    paths: pd.DataFrame
    #: (M, T, S, K) float32. NaN where a protein was not measured.
    protein_relative_mse: np.ndarray
    #: (M, T, S, K) float32. NaN where a protein was not measured, and 0 for a constant prediction.
    protein_pearson: np.ndarray
    #: (T, S, D) float32: the weight that ``adaptive`` gave each source. NaN if it was not run, and for the target.
    source_weights: np.ndarray
    #: (T, S, D) float32: each source's contrast norm in the ``fused`` fit. NaN if it was not run, and for the target.
    contrast_norms: np.ndarray
    #: (M, T, p, K) uint16: the number of splits in which the coefficient was not zero.
    n_selected: np.ndarray
    #: (M, T, p, K) uint16: the number of splits in which the gene was a top gene of the protein.
    n_top: np.ndarray
    #: (M, n, K) float32: each cell's prediction from the first split that held it out; NaN if none did.
    predictions: np.ndarray
    #: (Q,) increasing coverage levels.
    interval_levels: np.ndarray
    #: (M, T, K, Q) float32: half-widths of prediction intervals, from held-out residuals.
    interval_radii: np.ndarray
    #: (M, T, p, K) float32. A prediction is ``X @ coefs[m, t] + intercepts[m, t]``.
    coefs: np.ndarray
    #: (M, T, K) float32.
    intercepts: np.ndarray
    #: (p, K) and (K,) float32: one ridge model of all cells that ignores their labels, for unseen domains.
    pooled_coef: np.ndarray
    pooled_intercept: np.ndarray
