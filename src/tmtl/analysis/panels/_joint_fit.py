"""The paper's joint-sparse fit, with each cell type as a domain."""

import numpy as np

from tmtl.solver import CommonLoss, Design, Loss, Moments, Path, Stopping, zeroing_penalty

from ._candidates import Candidates

_MIN_FITTED_GENES = 300
_CONTRAST_WEIGHT = 3.0
_PENALTY_STEP = 0.75
_MAX_STEPS = 20
_TOLERANCE = 1e-3


def fitted_proteins(candidates: Candidates, n_genes: int) -> np.ndarray:
    """(cells, proteins): the part of the proteins' variation within types that the genes explain.

    It is X_l (B + D_l) in type l, where B and the contrasts D_l minimise
    sum_l ||W_l^1/2 (Y_l - X_l (B + D_l))||^2 / 2 + lambda (||B||_2,1 + sum_l a_l ||D_l||_2,1).
    A small type thus takes most of its coefficients from the others. The penalty falls until the fit uses clearly more
    genes than the panel has places.
    """
    X = candidates.genes.within
    domains = [np.flatnonzero(candidates.types == code) for code in np.unique(candidates.types)]
    coefs = _solve(candidates, domains, max(_MIN_FITTED_GENES, 3 * (n_genes - candidates.n_kept) // 2))
    fitted = np.empty_like(candidates.proteins.within)
    for rows, contrast in zip(domains, coefs[2:], strict=True):
        own = coefs[0] + contrast
        used = np.flatnonzero(own.any(axis=1))
        fitted[rows] = X[np.ix_(rows, used)] @ own[used]
    return fitted


def _solve(candidates: Candidates, domains: list[np.ndarray], n_wanted: int) -> np.ndarray:
    """(blocks, genes, proteins): B, the target's contrast, which is zero, and then each type's."""
    loss = _loss(candidates, domains, np.float32)
    # Each contrast's threshold is in proportion to the noise in its gradient.
    noise = np.array([(candidates.weights[rows] ** 2).sum() for rows in domains], np.float64)
    block_weights = np.r_[1, np.inf, _CONTRAST_WEIGHT * np.sqrt(noise / noise.sum())]
    coefs = np.zeros((loss.n_blocks * loss.p, loss.n_tasks), np.float32)
    largest = zeroing_penalty(loss, block_weights, taskwise=False)[0]
    if largest > 0:
        path = Path(loss, Stopping(_TOLERANCE), solver="working_set")
        for penalty in largest * _PENALTY_STEP ** np.arange(1, _MAX_STEPS + 1):
            [(_, solution)] = path.advance(penalty * block_weights[:, None], {0: np.ones(1, bool)})
            used = np.unique(solution.point.rows % loss.p)
            if np.count_nonzero(used >= candidates.n_kept) >= min(n_wanted, loss.p - candidates.n_kept):
                break
        coefs[solution.point.rows] = solution.point.values
    return coefs.reshape(loss.n_blocks, loss.p, loss.n_tasks)


def _loss(candidates: Candidates, domains: list[np.ndarray], dtype: type) -> Loss:
    """Every type is a source. The target has one empty cell, so B is what the types share."""
    X = candidates.genes.within
    Y = candidates.proteins.within
    roots: np.ndarray = np.sqrt(candidates.weights)[:, None].astype(dtype)
    moments = [Moments.of(Design(np.zeros((1, X.shape[1]), dtype)), np.zeros((1, Y.shape[1]), dtype))]
    moments += [Moments.of(Design(X[rows] * roots[rows]), Y[rows] * roots[rows]) for rows in domains]
    group = (np.arange(Y.shape[1]), CommonLoss(moments))
    return Loss([group], [1, *map(len, domains)], lambda: _loss(candidates, domains, np.float64))
