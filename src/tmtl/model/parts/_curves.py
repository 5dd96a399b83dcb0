"""Logistic curves from a protein's predicted value to a positive stain: one for all cells, and one for each type."""

import numpy as np

from ._gated import GatedCells

_NEWTON_STEPS = 25
_LONGEST_STEP = 2.0  # a longer one can overshoot
_CONVERGED = 0.01
# Prior SDs of a curve's log odds at the mean value, and of their rise over one SD of the values.
_SHARED_PRIOR_SD = 10.0
_TYPE_PRIOR_SD = 1.0  # about the shared curve
_MIN_SLOPE_SHARE = 0.25  # of the shared slope, so that in every type a higher value is likelier to be positive
_MIN_SD = 0.02


def fit_curves(cells: GatedCells, types: np.ndarray, n_types: int) -> tuple[np.ndarray, np.ndarray]:
    """(1 + types, proteins) intercepts and slopes: the shared curve, and then those of the types.

    The shared curve is the prior mean of each type's, so a type with few cells keeps close to it.
    """
    sds = np.maximum(np.sqrt(cells.mean((cells.predicted - cells.mean(cells.predicted)) ** 2)), _MIN_SD)
    intercepts = np.zeros((1 + n_types, len(sds)), np.float32)
    slopes = np.zeros_like(intercepts)
    intercepts[:], slopes[:] = _posterior_mode(cells, sds, intercepts[0], slopes[0], _SHARED_PRIOR_SD)
    for code in np.unique(types):
        own = cells.take(types == code)
        intercept, slope = _posterior_mode(own, sds, intercepts[0], slopes[0], _TYPE_PRIOR_SD)
        slopes[1 + code] = np.maximum(slope, _MIN_SLOPE_SHARE * slopes[0])
        intercepts[1 + code] = intercept - (slopes[1 + code] - slope) * own.mean(own.predicted)
    return intercepts, slopes


def _posterior_mode(
    cells: GatedCells, sds: np.ndarray, intercepts: np.ndarray, slopes: np.ndarray, prior_sd: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each protein's logistic regression about a prior curve, by Newton's method.

    With z = intercept + slope x + a + b (x - mean x) / sd, it minimises over a and b
    sum_i w_i (log(1 + exp z_i) - y_i z_i) + (a^2 + b^2) / (2 prior_sd^2).
    """
    centres = cells.mean(cells.predicted)
    x = (cells.predicted - centres) / sds
    prior = intercepts + slopes * cells.predicted
    precision = prior_sd**-2
    coefs = np.zeros((len(sds), 2), np.float32)
    for _ in range(_NEWTON_STEPS):
        shares = 0.5 + 0.5 * np.tanh((prior + coefs[:, 0] + coefs[:, 1] * x) / 2)
        gradient = _moments(cells.weights * (cells.positive - shares), x, 2) - precision * coefs
        curvature = _moments(cells.weights * shares * (1 - shares), x, 3)
        hessian = curvature[:, [[0, 1], [1, 2]]] + precision * np.eye(2)
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        lengths = np.abs(step).max(axis=1, keepdims=True)
        coefs += step / np.maximum(lengths / _LONGEST_STEP, 1)
        if lengths.max() < _CONVERGED:
            break
    steeper = coefs[:, 1] / sds
    return intercepts + coefs[:, 0] - steeper * centres, slopes + steeper


def _moments(weights: np.ndarray, x: np.ndarray, n_powers: int) -> np.ndarray:
    """(proteins, powers): sum_i weights_i x_i^power, from the power zero."""
    sums = [np.einsum(",".join(["ik"] * (1 + power)) + "->k", weights, *[x] * power) for power in range(n_powers)]
    return np.stack(sums, axis=1)
