"""Step 1: empirical-Bayes regression of one domain, as a few sharp effects on top of many small ones.

Throughout, ``X S X' = U diag(d) U'`` is the prior's kernel, and ``m = sum(d) / n`` its mean diagonal.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from ....solver import Design, Loss, Moments, Path, Stopping, penalty_scale
from ..._fit import Convergence
from ._compressed import Compressed, Prior
from ._constants import EM_FLOOR, EM_STEPS, RIDGE_PENALTIES, SHARP_RIDGE, SHARP_VARIANCE_FLOOR, SHARP_Z


@dataclass(frozen=True)
class Rotation:
    """Directions of the responses, each with a ridge penalty of its own: ``Y = (Y @ axes) @ inverse``."""

    axes: np.ndarray
    inverse: np.ndarray


def fit_sharp_and_dense(
    data: Compressed, prior: Prior, expected: np.ndarray | None = None
) -> tuple[np.ndarray, Convergence]:
    """``B = sharp + dense``, and what the lasso of the sharp effects reached.

    The dense effects are fitted along the responses' principal axes. If `expected` gives fitted values that hint at
    the signal, they are also fitted along the axes of best signal against noise, and the two are averaged.
    """
    if not prior.values.any() or not data.Y.any():
        return np.zeros((data.X.shape[1], data.Y.shape[1]), data.X.dtype), Convergence()
    sharp, convergence = sharp_effects(data, prior)
    data = data.minus(sharp)
    projected, scatter = prior.vectors.T @ data.Y, data.scatter()
    dual = averaged_ridge(data, prior, projected, principal_axes(scatter))
    if expected is not None and len(scatter) > 1:
        fitted = prior.values[:, None] * dual
        rotation = signal_axes(fitted.T @ fitted + expected.T @ expected, noise_scatter(data, scatter))
        dual = (dual + averaged_ridge(data, prior, projected, rotation)) / 2
    return sharp + prior.coefficients(dual), convergence


def sharp_effects(data: Compressed, prior: Prior) -> tuple[np.ndarray, Convergence]:
    """A lasso of each response, with the dense effects profiled out. It finds the likes of a marker's own gene.

    ``argmin_b |W (y - X b)|^2 / 2 + z sigma sum_j s_j |b_j|``, where ``W'W = (I + X S X' / (SHARP_RIDGE m))^-1``,
    ``sigma^2 = |W y|^2 / n``, and ``s_j^2`` is ``|W x_j|^2`` plus a share of its mean over the genes.
    """
    penalty = SHARP_RIDGE * prior.values.sum() / data.n
    whitening = (prior.vectors * np.sqrt(penalty / (prior.values + penalty))).T
    X, Y = whitening @ data.X, whitening @ data.Y
    squares = np.einsum("ij,ij->j", X, X)
    scale = np.sqrt(squares + SHARP_VARIANCE_FLOOR * squares.mean())
    loss = Loss.common([Moments.of(Design(X / scale), Y)])
    thresholds = SHARP_Z * np.sqrt(replace(data, Y=Y).sums_of_squares() / data.n)
    path = Path(loss, Stopping(tol=1e-3, max_iter=200), solver="working_set", taskwise=True)
    [(_, solution)] = path.advance(thresholds[None] / penalty_scale(loss, taskwise=True), {0: thresholds > 0})
    return solution.point.fused / scale[:, None], Convergence()


def principal_axes(scatter: np.ndarray) -> Rotation:
    """The eigenvectors of ``Y'Y``."""
    axes = eigh(scatter, driver="evd", check_finite=False)[1]
    return Rotation(axes, axes.T)


def noise_scatter(data: Compressed, scatter: np.ndarray) -> np.ndarray:
    """``Y'Y``, shrunk toward its diagonal by ``K / (n + K)``."""
    K = len(scatter)
    shrinkage = K / (data.n + K)
    noise = (1 - shrinkage) * scatter + shrinkage * np.diag(data.sums_of_squares())
    return noise + 1e-3 * np.trace(noise) / K * np.eye(K)


def signal_axes(signal: np.ndarray, noise: np.ndarray) -> Rotation:
    """The solutions of ``signal v = ratio * noise v``."""
    axes = eigh(signal.astype(np.float64), noise, check_finite=False)[1]
    return Rotation(axes, axes.T @ noise)


def averaged_ridge(data: Compressed, prior: Prior, projected: np.ndarray, rotation: Rotation) -> np.ndarray:
    """Each direction's dual weights ``sum_t P(t | y) U'y / (d + t)``, rotated back. `projected` is ``U'Y``."""
    dtype, axes = projected.dtype, rotation.axes
    rotated = projected @ axes.astype(dtype)
    values = prior.values.astype(np.float64)
    penalties = RIDGE_PENALTIES * values.sum() / data.n
    unreachable = np.maximum(np.vecdot(axes.T, axes.T @ data.rest), 0)
    posterior = penalty_posterior(marginal_likelihood(values, penalties, rotated, unreachable, data.n))
    gains = (1 / (values[:, None] + penalties)) @ posterior
    return (gains.astype(dtype) * rotated) @ rotation.inverse.astype(dtype)


def marginal_likelihood(
    values: np.ndarray, penalties: np.ndarray, rotated: np.ndarray, unreachable: np.ndarray, n: int
) -> np.ndarray:
    """``det(C)^(-1/2) (y' C^-1 y)^(-(n-1)/2)`` with ``C = I + X S X' / t``, for each penalty ``t`` and direction ``y``.

    The noise variance is integrated out, and each direction's largest value is scaled to one.
    """
    inverse = penalties[:, None] / (values + penalties[:, None])
    residual = inverse @ rotated**2 + unreachable
    twice_log = np.log(inverse).sum(axis=1, keepdims=True) - max(n - 1, 1) * np.log(residual + 1e-300)
    return np.exp((twice_log - twice_log.max(axis=0)) / 2)


def penalty_posterior(likelihood: np.ndarray) -> np.ndarray:
    """``P(t | y) ~ likelihood(t, y) pi(t)``, where EM moves ``pi`` from flat toward the directions' mean posterior.

    The shared prior stops the many directions that hold only noise from fitting it.
    """
    posterior = likelihood / likelihood.sum(axis=0)
    for _ in range(EM_STEPS):
        posterior = likelihood * (posterior.mean(axis=1, keepdims=True) + EM_FLOOR)
        posterior /= posterior.sum(axis=0)
    return posterior
