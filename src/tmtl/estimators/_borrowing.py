"""What a target takes from its sources' own models: a starting point, and a prior for what remains."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from ..solver import Whitener
from ._bayes import Compressed, Prior

_MAX_SOURCES = 12  # the most promising ones, so that the cost grows linearly with the number of domains
_MAX_RESCALED_GENES = 500
_PROTEIN_SD, _GENE_SD = 0.4, 0.25  # how far a protein's or a gene's effects are expected to differ in size
_GENE_PRIOR_POWER = 0.7  # softens the sources' verdict on a gene
_VARIANCE_POWER = -0.3  # genes that vary more in the target do not have proportionally larger effects
_HALF_BELIEF_Z = 2.0  # standard errors of correlation at which the sources' verdict counts half
_SUBSPACE_SHARE = 0.3  # prior variance along the sources' coefficients, relative to that of single genes


@dataclass(frozen=True)
class Loan:
    """A target's share of the sources' models."""

    weights: np.ndarray  # one for each source
    coef: np.ndarray
    prior: Prior


def nonnegative_solution(gram: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """The minimiser of ``w @ gram @ w / 2 - w @ cross`` over ``w >= 0``."""
    jitter = 100 * np.finfo(gram.dtype).eps * gram.diagonal() + 1e-12 * (gram.trace() or 1.0)
    root = np.linalg.cholesky(gram.astype(np.float64) + np.diag(jitter))
    return nnls(root.T, np.linalg.solve(root, cross))[0]


def borrow(data: Compressed, own: np.ndarray, sources: np.ndarray, allowed: np.ndarray) -> Loan:
    """Fit the target's `data` with the `allowed` ones of the (domains, p, K) coefficients `sources`.

    `own` is the model of `data` alone.
    """
    dtype, p = data.X.dtype, data.X.shape[1]
    flat = sources.reshape(len(sources), -1)
    sizes = np.sqrt(np.vecdot(flat, flat))
    used = np.flatnonzero(allowed & (sizes > 0))
    if len(used) > _MAX_SOURCES:
        agreement = (flat @ (data.X.T @ data.Y).ravel())[used] / sizes[used]
        used = np.sort(used[np.argsort(agreement)[-_MAX_SOURCES:]])
    weights = np.zeros(len(sources))
    if not len(used):
        return Loan(weights, np.zeros_like(sources[0]), Prior(data.X, np.ones(p, dtype)))

    models = sources[used]
    fitted = data.X @ models
    flat = fitted.reshape(len(used), -1)
    weights[used] = nonnegative_solution(flat @ flat.T, flat @ data.Y.ravel())
    coef = _rescale(data, np.tensordot(weights[used].astype(dtype), models, 1))

    # Half of the trust is spread evenly: a source with other effects can still know which genes matter.
    trust = (_unit_mean(weights[used]) + 1) / (2 * len(used))
    importance = (trust / sizes[used] ** 2) @ np.vecdot(models, models)
    belief = _belief(importance, np.vecdot(own, own))
    importance = (_unit_mean(importance) + _unit_mean(np.vecdot(coef, coef))) / 2
    spread = np.einsum("ij,ij->j", data.X, data.X)
    variances = importance ** (belief * _GENE_PRIOR_POWER) * (_unit_mean(spread) + 0.05) ** _VARIANCE_POWER

    scales = trust / sizes[used] ** 2
    scales *= belief * _SUBSPACE_SHARE * (spread @ variances) / (scales @ np.vecdot(flat, flat) or 1.0)
    roots = np.sqrt(scales).astype(dtype)[:, None, None]
    return Loan(
        weights, coef, Prior(data.X, variances.astype(dtype), np.hstack(roots * models), np.hstack(roots * fitted))
    )


def _belief(theirs: np.ndarray, ours: np.ndarray) -> float:
    """From 0 to 1: how clearly the sources and the target agree on which genes matter."""
    a, b = (_unit_mean(values) - 1 for values in (theirs, ours))
    z = max(a @ b, 0) * np.sqrt(len(a) / ((a @ a) * (b @ b) or 1.0))
    return float(z**2 / (z**2 + _HALF_BELIEF_Z**2))


def _unit_mean(values: np.ndarray) -> np.ndarray:
    return values / values.mean() if values.any() else np.ones_like(values)


def _rescale(data: Compressed, coef: np.ndarray) -> np.ndarray:
    """Let each protein's column and then each gene's row grow or shrink, with a ridge toward no change."""
    if not coef.any():
        return coef
    left = data.minus(coef)
    fitted, noise = data.Y - left.Y, left.energy() / data.n
    coef = coef * (1 + (fitted * left.Y).sum(axis=0) / ((fitted**2).sum(axis=0) + noise / _PROTEIN_SD**2))

    left = data.minus(coef)
    genes = np.sort(np.argsort(np.vecdot(coef, coef))[-_MAX_RESCALED_GENES:])
    X, rows = data.X.take(genes, axis=1), coef[genes]
    gram = (X.T @ X) * (rows @ rows.T)
    ridge = left.energy().mean() / data.n / _GENE_SD**2 + 1e-4 * gram.diagonal()
    coef[genes] *= 1 + Whitener(gram, ridge)(np.vecdot(rows, X.T @ left.Y)[:, None])
    return coef
