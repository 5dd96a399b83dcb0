"""Empirical-Bayes regression of one domain: a few sharp effects on top of many small ones."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from ..solver import Design, Loss, Moments, Path, Stopping, Whitener, penalty_scale

# Ridge penalties to average over, as multiples of the kernel's mean diagonal.
_PENALTIES = np.logspace(-2, 3, 21)
_EM_STEPS = 3
# A sharp effect must stand this many standard errors out of what a ridge at this penalty explains.
_SHARP_Z, _SHARP_PENALTY = 3.0, 6.0
_VARIANCE_FLOOR = 0.2  # as a share of the mean, so that genes which hardly vary here are not singled out


@dataclass(frozen=True)
class Compressed:
    """A regression with at most as many rows as features, and the same least-squares problem as `n` cells."""

    X: np.ndarray
    Y: np.ndarray
    n: int
    #: ``Y.T @ Y`` of the part of the responses that no coefficients can reach.
    rest: np.ndarray

    @classmethod
    def of(cls, design: Design, Y: np.ndarray) -> "Compressed":
        """Compress a domain's cells."""
        if design.n <= design.p:
            return cls(design.X, Y, design.n, np.zeros((Y.shape[1],) * 2, Y.dtype))
        root = Whitener(design.gram.copy(), 1e-4 * (design.diagonal + (design.diagonal.mean() or 1.0)))
        reachable = root.whiten(design.X.T @ Y)
        return cls(root.upper(), reachable, design.n, Y.T @ Y - reachable.T @ reachable)

    def minus(self, coef: np.ndarray) -> "Compressed":
        """The regression of what `coef` leaves unexplained."""
        return replace(self, Y=self.Y - self.X @ coef)

    def scatter(self) -> np.ndarray:
        """``Y.T @ Y`` of the cells."""
        return (self.Y.T @ self.Y + self.rest).astype(np.float64)

    def energy(self) -> np.ndarray:
        """The diagonal of `scatter`, kept above zero."""
        energy = np.einsum("ik,ik->k", self.Y, self.Y) + np.maximum(self.rest.diagonal(), 0)
        return np.maximum(energy, 1e-8 * (energy.mean() or 1.0))


class Prior:
    """A Gaussian prior on each response's coefficients, of covariance ``diag(variances) + factors @ factors.T``."""

    def __init__(
        self, X: np.ndarray, variances: np.ndarray, factors: np.ndarray | None = None, scores: np.ndarray | None = None
    ) -> None:
        """`scores` is ``X @ factors``."""
        self._X, self._variances, self._factors, self._scores = X, variances, factors, scores
        scaled = X * np.sqrt(variances)
        features = scaled if scores is None else np.hstack([scaled, scores])
        values, self.vectors = eigh(features @ features.T, driver="evd", overwrite_a=True, check_finite=False)
        self.values = np.maximum(values, 0)

    def coefficients(self, dual: np.ndarray) -> np.ndarray:
        """The coefficients that belong to dual weights in the kernel's eigenbasis."""
        dual = self.vectors @ dual
        coef = self._variances[:, None] * (self._X.T @ dual)
        if self._factors is not None and self._scores is not None:
            coef += self._factors @ (self._scores.T @ dual)
        return coef


def fit_sharp_and_dense(data: Compressed, prior: Prior, expected: np.ndarray | None = None) -> np.ndarray:
    """The coefficients of `data` under `prior`, plus sharp effects.

    The responses are rotated so that each direction can have its own penalty: to their principal components and, if
    `expected` gives fitted values that hint at the signal, also to the directions of best signal against noise.
    """
    if not prior.values.any() or not data.Y.any():
        return np.zeros((data.X.shape[1], data.Y.shape[1]), data.X.dtype)
    sharp = _sharp_effects(data, prior)
    data = data.minus(sharp)
    projected, scatter = prior.vectors.T @ data.Y, data.scatter()
    axes = eigh(scatter, driver="evd", check_finite=False)[1]
    dual = _shrink(data, prior, projected, axes, axes.T)
    if expected is not None and len(axes) > 1:
        fitted = prior.values[:, None] * dual
        shrinkage = len(axes) / (data.n + len(axes))
        noise = (1 - shrinkage) * scatter + shrinkage * np.diag(data.energy())
        noise += 1e-3 * np.trace(noise) / len(axes) * np.eye(len(axes))
        axes = eigh((fitted.T @ fitted + expected.T @ expected).astype(np.float64), noise, check_finite=False)[1]
        dual = (dual + _shrink(data, prior, projected, axes, axes.T @ noise)) / 2
    return sharp + prior.coefficients(dual)


def _sharp_effects(data: Compressed, prior: Prior) -> np.ndarray:
    """A lasso of each response, with the dense part profiled out. It finds the likes of a marker's own gene."""
    penalty = _SHARP_PENALTY * prior.values.sum() / data.n
    whitening = (prior.vectors * np.sqrt(penalty / (prior.values + penalty))).T
    X, Y = whitening @ data.X, whitening @ data.Y
    squares = np.einsum("ij,ij->j", X, X)
    scale = np.sqrt(squares + _VARIANCE_FLOOR * squares.mean())
    loss = Loss.common([Moments.of(Design(X / scale), Y)])
    thresholds = _SHARP_Z * np.sqrt(replace(data, Y=Y).energy() / data.n)
    path = Path(loss, Stopping(tol=1e-3, max_iter=200), solver="working_set", taskwise=True)
    [(_, solution)] = path.advance(thresholds[None] / penalty_scale(loss, taskwise=True), {0: thresholds > 0})
    return solution.point.fused / scale[:, None]


def _shrink(data: Compressed, prior: Prior, projected: np.ndarray, axes: np.ndarray, back: np.ndarray) -> np.ndarray:
    """Dual weights, with each direction's ridge fits averaged by their marginal likelihood."""
    dtype = projected.dtype
    rotated = projected @ axes.astype(dtype)
    values = prior.values.astype(np.float64)
    penalties = _PENALTIES[:, None] * values.sum() / data.n
    left = penalties / (values + penalties)
    residual = left @ rotated**2 + np.maximum(np.vecdot(axes.T, axes.T @ data.rest), 0)
    evidence = np.log(left).sum(axis=1, keepdims=True) - max(data.n - 1, 1) * np.log(residual + 1e-300)
    likelihood = np.exp((evidence - evidence.max(axis=0)) / 2)
    # The directions share a prior over the penalties, which stops the many that hold only noise from fitting it.
    posterior = likelihood / likelihood.sum(axis=0)
    for _ in range(_EM_STEPS):
        posterior = likelihood * (posterior.mean(axis=1, keepdims=True) + 1e-3)
        posterior /= posterior.sum(axis=0)
    return (((left / penalties).T @ posterior).astype(dtype) * rotated) @ back.astype(dtype)
