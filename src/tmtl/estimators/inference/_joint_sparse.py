"""The group lasso at a penalty that noise alone seldom passes, so that nothing is tuned on the tested cells."""

import numpy as np
from scipy import special

from ...solver import Design, Loss, Path, Stopping, penalty_scale, warn_unconverged

_STOPPING = Stopping(tol=1e-3)


def noise_level(residuals: np.ndarray, df: int, chance: float) -> float:
    """The squared length that a null gene's row of z-scores exceeds with this chance.

    With the residuals' covariance C, it is about s chi^2(f), where s = tr(C^2) / tr(C) and f = tr(C) / s.
    """
    covariance = residuals.T @ residuals / df
    total = np.trace(covariance)
    if not total > 0:
        return 0.0
    scale = np.vdot(covariance, covariance) / total
    return float(scale * special.chdtri(total / scale, chance))


def group_lasso(design: Design, Y: np.ndarray, threshold: float) -> np.ndarray:
    """The minimiser of ``|Y - X B|^2 / 2 + threshold |B|_{2,1}``."""
    loss = Loss.single(design, Y.astype(design.dtype))
    zeroing = loss.cross_norms.max()
    if zeroing <= threshold:
        return np.zeros((design.p, Y.shape[1]))
    threshold = max(threshold, _STOPPING.tol * zeroing)  # without noise it would be below what the solver resolves
    penalty = np.array([[threshold / penalty_scale(loss, taskwise=False)]])
    [(_, solution)] = Path(loss, _STOPPING, solver="working_set").advance(penalty, {0: np.ones(1, bool)})
    if not solution.converged:
        warn_unconverged(f"A first fit stopped at a duality gap of {solution.gap:.2g}, so the tests may lose power.")
    return solution.point.fused.astype(np.float64)
