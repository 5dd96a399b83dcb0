"""What float32 can certify: an allowance for its rounding, and the sign that it has stalled."""

import numpy as np

from ._solution import Point

# A product's rounding error, relative to the size of its terms: 16 unit roundoffs. A worst-case bound would grow with
# the number of samples and rule out float32 everywhere; tests/solver/test_certificates.py checks this one.
_ROUNDING = 16 * 2.0**-24
_STALLED_ROUNDS = 4


def rounding_allowance(point: Point, thresholds: np.ndarray, gap: float, *, taskwise: bool) -> np.ndarray:
    """For each unit, how far the true relative gap may lie above a `gap` that was computed in float32.

    Row j of the gradient ``X'Y - X'X B`` is off by at most about
    ``e_j = _ROUNDING (|x_j'Y| + |x_j| T)``, with ``T = |Y| / sqrt(n) + sqrt(sum_i |x_i|^2 |b_i|^2)``. That moves the
    scale of the gap's dual point by ``max_j e_j / threshold_j``, and its inner product, in which the rows' errors
    partly cancel, by ``_ROUNDING (sum_j |b_j| |x_j'Y| + T^2)``.
    """
    loss, rows = point.loss, point.rows
    if taskwise:
        sizes, cross, squares = np.abs(point.values), np.abs(loss.cross), loss.total_squares
    else:
        sizes, cross = point.norms[:, None], loss.cross_norms[:, None]
        squares = loss.total_squares.sum(keepdims=True)
    lengths = loss.feature_norms
    terms = np.sqrt(squares / loss.sizes.sum()) + np.sqrt(lengths[rows] ** 2 @ sizes**2)
    largest = cross.reshape(loss.n_blocks, loss.p, -1).max(axis=1)
    largest = largest + lengths.reshape(loss.n_blocks, -1).max(axis=1, keepdims=True) * terms
    scale = _ROUNDING * (largest / thresholds).max(axis=0)
    inner = _ROUNDING * ((sizes * cross[rows]).sum(axis=0) + terms**2)
    penalty = (sizes * np.where(np.isinf(thresholds), 0, thresholds)[rows // loss.p]).sum(axis=0)
    return (scale * penalty + inner) / np.maximum(0.5 * squares, 1e-300) + scale * (2 * np.sqrt(gap) + scale)


def has_stalled(gaps: list[float], dtype: np.dtype) -> bool:
    """Whether the last rounds in float32 together failed to halve the gap."""
    if dtype == np.float64 or len(gaps) <= _STALLED_ROUNDS + 1:
        return False
    return min(gaps[-_STALLED_ROUNDS:]) > 0.5 * min(gaps[1:-_STALLED_ROUNDS])
