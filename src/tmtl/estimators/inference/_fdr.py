"""From one target's p-values to q-values, for its pairs and for its genes. NaN marks what was not tested."""

import numpy as np

# The share of the error rate that is spread evenly: wrong sources can cost no more than this factor in a threshold.
_EVEN_SHARE = 0.5


def benjamini_hochberg(pvalues: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """Q-values under weights with a mean of one (Genovese, Roeder and Wasserman), and none below its p-value."""
    from scipy.stats import false_discovery_control

    tested = ~np.isnan(pvalues)
    qvalues = np.full(pvalues.shape, np.nan)
    qvalues[tested] = false_discovery_control(np.minimum(pvalues / weights, 1)[tested])
    return np.maximum(qvalues, pvalues)


def pair_weights(evidence: np.ndarray, tested: np.ndarray) -> np.ndarray:
    """Weights with a mean of one over the tested pairs. One pair's worth of evidence is spread evenly."""
    evidence = np.where(tested, evidence + 1 / tested.sum(), np.nan)
    return _EVEN_SHARE + (1 - _EVEN_SHARE) * evidence / np.nanmean(evidence)


def simes(pvalues: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row, the weighted Simes p-value of "no effect in this row"."""
    budgets = np.nansum(weights, axis=1, keepdims=True)
    ordered = np.sort(pvalues * budgets / weights, axis=1)
    return np.fmin.reduce(ordered / np.arange(1, pvalues.shape[1] + 1), axis=1)


def control_fdr(
    pair_pvalues: np.ndarray, row_pvalues: np.ndarray, evidence: np.ndarray, n_domains: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs' q-values, the genes' p-values and the genes' q-values."""
    tested = ~np.isnan(pair_pvalues)
    if not tested.any():
        return pair_pvalues.copy(), row_pvalues.copy(), row_pvalues.copy()
    weights = pair_weights(evidence, tested)
    qvalues = benjamini_hochberg(pair_pvalues, weights)

    # The row test finds small effects on many proteins, and Simes' test a large effect on one.
    gene_pvalues = np.minimum(2 * np.minimum(row_pvalues, simes(pair_pvalues, weights)), 1)
    gene_weights = np.nansum(weights, axis=1) * tested.any(axis=1).sum() / tested.sum()
    gene_qvalues = benjamini_hochberg(gene_pvalues, np.where(gene_weights > 0, gene_weights, np.nan))

    # Without any effect, each domain's two lists would each hold a hit one time in twenty. The smallest q-value is a
    # p-value of "no effect in this domain", and must stand Bonferroni's correction for all those lists.
    floor = min(2 * n_domains * min(np.nanmin(qvalues), np.nanmin(gene_qvalues)), 1)
    return np.maximum(qvalues, floor), gene_pvalues, np.maximum(gene_qvalues, floor)
