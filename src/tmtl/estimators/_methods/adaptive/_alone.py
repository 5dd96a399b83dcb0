"""Step 1: empirical-Bayes regression of one domain, as a few sharp effects on top of many small ones.

Throughout, ``X S X' = U diag(d) U'`` is the prior's kernel, and ``m = sum(d) / n`` its mean diagonal.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from ....solver import Design, Loss, Path, Stopping, penalty_scale, symmetric_eigen
from ..._fit import Convergence
from ._compressed import Compressed, Prior
from ._constants import (
    EM_FLOOR,
    EM_STEPS,
    RIDGE_PENALTIES,
    SHARP_RIDGE,
    SHARP_VARIANCE_FLOOR,
    SHARP_Z,
    UNAIDED_SIGNAL_SHARE,
)


@dataclass(frozen=True)
class Rotation:
    """Directions of the responses, each with a ridge penalty of its own: ``Y = (Y @ axes) @ inverse``."""

    axes: np.ndarray
    inverse: np.ndarray


@dataclass(frozen=True, eq=False)
class Effects:
    """``B = sharp + S X' U dual``: the sharp effects, and the dense ones of what those leave."""

    sharp: np.ndarray
    dual: np.ndarray
    prior: Prior
    left: Compressed
    #: What the lasso of the sharp effects reached.
    convergence: Convergence

    def coefficients(self) -> np.ndarray:
        """``B``."""
        return self.sharp + self.prior.coefficients(self.dual)


def fit_effects(data: Compressed, prior: Prior, stopping: Stopping) -> Effects:
    """The sharp effects, then the dense ones along the principal axes of the responses that remain."""
    if not prior.values.any() or not data.Y.any():
        nothing = np.zeros((data.X.shape[1], data.Y.shape[1]), data.X.dtype)
        return Effects(nothing, np.zeros_like(data.Y), prior, data, Convergence())
    sharp, convergence = sharp_effects(data, prior, stopping)
    left = data.minus(sharp)
    return Effects(sharp, averaged_ridge(left, prior, principal_axes(left.scatter())), prior, left, convergence)


def with_signal_axes(effects: Effects, expected: np.ndarray | None = None) -> Effects:
    """Fit the dense effects again along the axes of best signal against noise, and average the two fits.

    The signal is ``F'F + E'E``, for the first fit's fitted values ``F`` and those `expected` from elsewhere, ``E``.
    ``F`` alone would point at the noise that it fitted, so without ``E`` a multiple of ``noise^2`` stands in.
    """
    if not effects.dual.any() or effects.dual.shape[1] == 1:
        return effects
    fitted = effects.prior.values[:, None] * effects.dual
    signal, noise = fitted.T @ fitted, noise_scatter(effects.left)
    if expected is not None and expected.any():
        signal = signal + expected.T @ expected
    else:
        signal = signal + noise @ noise * (UNAIDED_SIGNAL_SHARE * signal.trace() / np.vdot(noise, noise))
    second = averaged_ridge(effects.left, effects.prior, signal_axes(signal, noise))
    return replace(effects, dual=(effects.dual + second) / 2)


def sharp_effects(data: Compressed, prior: Prior, stopping: Stopping) -> tuple[np.ndarray, Convergence]:
    """A lasso of each response, with the dense effects profiled out. It finds the likes of a marker's own gene.

    ``argmin_b |W (y - X b)|^2 / 2 + z sigma sum_j s_j |b_j|``, where ``W'W = (I + X S X' / (SHARP_RIDGE m))^-1``,
    ``sigma^2 = |W y|^2 / n``, and ``s_j^2`` is ``|W x_j|^2`` plus a share of its mean over the genes.
    """
    penalty = SHARP_RIDGE * prior.values.sum() / data.n
    whitening = np.sqrt(penalty / (prior.values + penalty))[:, None]
    X, Y = whitening * prior.rotate(data.X), whitening * prior.rotate(data.Y)
    squares = np.einsum("ij,ij->j", X, X)
    scale = np.sqrt(squares + SHARP_VARIANCE_FLOOR * squares.mean())
    loss = Loss.single(Design(X / scale, keep_gram=False), Y)
    thresholds = SHARP_Z * np.sqrt(replace(data, Y=Y).sums_of_squares() / data.n)
    path = Path(loss, stopping, solver="working_set", taskwise=True)
    [(_, solution)] = path.advance(thresholds[None] / penalty_scale(loss, taskwise=True), {0: thresholds > 0})
    return solution.point.fused.astype(X.dtype) / scale[:, None], Convergence() + solution


def principal_axes(scatter: np.ndarray) -> Rotation:
    """The eigenvectors of ``Y'Y``."""
    axes = symmetric_eigen(scatter)[1]
    return Rotation(axes, axes.T)


def noise_scatter(data: Compressed) -> np.ndarray:
    """``Y'Y``, shrunk toward its diagonal by ``K / (n + K)``."""
    scatter, K = data.scatter(), data.Y.shape[1]
    shrinkage = K / (data.n + K)
    noise = (1 - shrinkage) * scatter + shrinkage * np.diag(data.sums_of_squares())
    return noise + 1e-3 * np.trace(noise) / K * np.eye(K)


def signal_axes(signal: np.ndarray, noise: np.ndarray) -> Rotation:
    """The solutions of ``signal v = ratio * noise v``."""
    axes = eigh(signal.astype(np.float64), noise, check_finite=False)[1]
    return Rotation(axes, axes.T @ noise)


def averaged_ridge(data: Compressed, prior: Prior, rotation: Rotation) -> np.ndarray:
    """Each direction's dual weights ``sum_t P(t | y) U'y / (d + t)``, rotated back."""
    dtype, axes = data.Y.dtype, rotation.axes
    rotated = prior.rotate(data.Y) @ axes.astype(dtype)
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
