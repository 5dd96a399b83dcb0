"""The two-block ADMM of Lim and Kolar, as the reference and the baseline.

The iteration is theirs. It stops on the duality gap instead of their absolute residuals, so that `tol` means the same
for both solvers, and along a path it starts from the previous penalty's variables.
"""

from dataclasses import dataclass, replace

import numpy as np

from ._loss import Loss, row_norms
from ._solution import Point, Solution, Stopping, group_gap

_MAX_ITER = 20_000
_CHECK_EVERY = 10
_MU, _TAU_INCR, _TAU_DECR, _RHO_MAX = 10.0, 2.0, 1.5, 1e4  # the authors' settings
_ADAPTATION_HORIZON = 200  # the paper leaves it open


@dataclass
class _State:
    """Constraint ``l <= L`` ties copy ``Gamma^{0l}`` to ``B^0``; constraint ``L + l`` ties ``Gamma^l`` to ``B^l``."""

    order: list[int]  # the domains, target first
    spectra: list[tuple[np.ndarray, np.ndarray]]
    copies: np.ndarray
    duals: np.ndarray
    rho: np.ndarray


def _initial_state(loss: Loss, target: int, scale: float) -> _State:
    domains = loss.groups[0][1].domains
    order = [target, *(d for d in range(len(domains)) if d != target)]
    designs = (domains[d].design.X.astype(np.float64) for d in order)
    spectra = [tuple(np.linalg.eigh(X.T @ X / scale)) for X in designs]
    shape = (2 * len(order) - 1, loss.p, loss.n_tasks)
    return _State(order, spectra, np.zeros(shape), np.zeros(shape), np.ones(shape[0]))  # type: ignore[arg-type]


def _soft_threshold(rows: np.ndarray, level: float) -> np.ndarray:
    return rows * (1 - level / np.maximum(row_norms(rows), level))[:, None]


def _iterate(state: _State, cross: list[np.ndarray], penalties: np.ndarray, *, adapt: bool) -> np.ndarray:
    """Update `state` once. Returns the sparse iterates: ``Gamma^{00}``, then each source's contrast."""
    n_domains, rho, old = len(cross), state.rho, state.copies
    proximal_terms = rho[:, None, None] * (old - state.duals)
    coefs = np.empty_like(old)
    for domain, (eigenvalues, vectors) in enumerate(state.spectra):
        own = slice(n_domains) if domain == 0 else slice(n_domains - 1 + domain, n_domains + domain)
        rotated = vectors.T @ (cross[domain] + proximal_terms[own].sum(axis=0))
        coefs[own] = vectors @ (rotated / (eigenvalues + rho[own].sum())[:, None])

    q = coefs + state.duals
    copies, sparse = np.empty_like(old), np.empty_like(old[:n_domains])
    copies[0] = sparse[0] = _soft_threshold(q[0], penalties[0] / rho[0])
    for source in range(1, n_domains):
        own_copy = n_domains - 1 + source
        a, b = rho[source], rho[own_copy]
        sparse[source] = _soft_threshold(q[own_copy] - q[source], penalties[source] * (a + b) / (a * b))
        copies[source] = (a * q[source] + b * (q[own_copy] - sparse[source])) / (a + b)
        copies[own_copy] = copies[source] + sparse[source]
    state.copies, state.duals = copies, q - copies

    if adapt:
        primal = row_norms((coefs - copies).reshape(len(rho), -1))
        dual = rho * row_norms((old - copies).reshape(len(rho), -1))
        lowered = np.where(dual > _MU * primal, rho / _TAU_DECR, rho)
        state.rho = np.where(primal > _MU * dual, np.minimum(_TAU_INCR * rho, _RHO_MAX), lowered)
        state.duals *= (rho / state.rho)[:, None, None]
    return sparse


def solve_paper(previous: Solution, thresholds: np.ndarray, stopping: Stopping) -> Solution:
    """Minimise the loss plus the row-wise penalty. With several domains, one contrast must be pinned."""
    point = previous.point.without(np.isinf(thresholds))
    loss = point.loss
    if len(loss.groups) > 1:
        raise ValueError(
            "solver='paper' needs one design for all responses, and no missing responses. Use the default solver."
        )
    gap = group_gap(point, thresholds)
    if gap <= stopping.goal:
        return Solution(point, gap, 0, True, previous.state)

    scale = float(loss.sizes.sum() * loss.n_tasks)
    state = replace(previous.state or _initial_state(loss, max(int(thresholds.argmax()) - 1, 0), scale))
    blocks = [0, *(1 + d for d in state.order[1:])]
    cross = [loss.groups[0][1].domains[d].cross.astype(np.float64) / scale for d in state.order]
    rows = (np.array(blocks)[:, None] * loss.p + np.arange(loss.p)).ravel()
    max_iter, n_iter = stopping.limit(_MAX_ITER), 0
    while gap > stopping.goal and n_iter < max_iter:
        sparse = _iterate(state, cross, thresholds[blocks] / scale, adapt=n_iter < _ADAPTATION_HORIZON)
        n_iter += 1
        if n_iter % _CHECK_EVERY == 0 or n_iter == max_iter:
            point = Point(loss, rows, sparse.reshape(len(rows), -1).astype(loss.dtype))
            gap = group_gap(point, thresholds)
    return Solution(point, gap, n_iter, gap <= stopping.tol, state)
