"""Compiled inner loops. Each replaces a dozen passes of NumPy over the same small array."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    # Sums may be reordered, so that they vectorise. Infinite thresholds must keep their meaning.
    options: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no writable folder, as in a read-only container: compile in each process
        return njit(**options)(function)


@_compiled
def reflect(
    w: np.ndarray, rho: np.ndarray, thresholds: np.ndarray, offset: np.ndarray, shrink: np.ndarray, rhs: np.ndarray
) -> None:
    """Take the proximal step ``z = shrink * w``, and write the next right-hand side ``offset + rho * (2z - w)``."""
    for j in range(w.shape[0]):
        square = w.dtype.type(0)
        for k in range(w.shape[1]):
            square += w[j, k] * w[j, k]
        norm = rho[j] * np.sqrt(square)
        shrink[j] = 1 - thresholds[j] / norm if norm > thresholds[j] else 0
        factor = w.dtype.type(rho[j] * (2 * shrink[j] - 1))
        for k in range(w.shape[1]):
            rhs[j, k] = offset[j, k] + factor * w[j, k]


@_compiled
def relax(
    w: np.ndarray,
    shrink: np.ndarray,
    step: np.ndarray,
    anchor: np.ndarray,
    rho: np.ndarray,
    curvature: np.ndarray,
    thresholds: np.ndarray,
    relaxation: float,
    next_w: np.ndarray,
    residual: np.ndarray,
) -> tuple[float, float, float]:
    """Write the over-relaxed iterate and its residual ``x - z`` in the metric of `rho`.

    Returns the terms of the duality gap at ``z``, with the Gram matrix times ``x - z`` taken as diagonal: the inner
    product, the penalty and the violation.
    """
    real = w.dtype.type
    alpha = real(relaxation)
    inner = penalty = violation = 0.0
    for j in range(w.shape[0]):
        dual, stiffness, metric = real(rho[j] * (1 - shrink[j])), rho[j] + curvature[j], np.sqrt(rho[j])
        kept = shrink[j]
        zz = zv = vv = real(0)
        for k in range(w.shape[1]):
            z = kept * w[j, k]
            difference = anchor[j, k] + step[j, k] - z
            v = dual * w[j, k] + stiffness * difference
            zz += z * z
            zv += z * v
            vv += v * v
            next_w[j, k] = w[j, k] + alpha * difference
            residual[j, k] = metric * difference
        inner += zv
        penalty += thresholds[j] * np.sqrt(zz)
        violation = max(violation, np.sqrt(vv) / thresholds[j])
    return inner, penalty, violation


@_compiled
def extrapolate(iterates: np.ndarray, residuals: np.ndarray, products: np.ndarray, count: int, w: np.ndarray) -> int:
    """Anderson acceleration: write to `w` the mix of the last iterates whose residual is smallest.

    The history is a ring that has received `count` entries before the newest. Returns the new count, which is zero
    after a step that made things worse and was taken back.
    """
    memory = len(iterates)
    newest, size = count % memory, min(count + 1, memory)
    latest = np.dot(residuals[:size], residuals[newest])
    previous = (count - 1) % memory
    if count > 1 and latest[newest] > 2 * products[previous, previous]:
        w[:] = iterates[previous]
        return 0
    for i in range(size):
        products[newest, i] = products[i, newest] = latest[i]
    system = products[:size, :size].copy()
    mix = np.ones(size)
    for i in range(size):
        system[i, i] = system[i, i] * (1 + 1e-5) + 1e-200
    for i in range(size):  # Gauss-Jordan, as the system is tiny and positive definite
        for j in range(size):
            if j != i:
                ratio = system[j, i] / system[i, i]
                mix[j] -= ratio * mix[i]
                for k in range(size):
                    system[j, k] -= ratio * system[i, k]
    total = 0.0
    for i in range(size):
        mix[i] /= system[i, i]
        total += mix[i]
    weights = np.empty(size, w.dtype)
    for i in range(size):
        weights[i] = mix[i] / total
    np.dot(weights, iterates[:size], w)
    return count + 1


@_compiled
def _gather(source: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(index)):
        out[j] = source[index[j]]


@_compiled
def descend(
    gram: np.ndarray,
    blocks: np.ndarray,
    chosen: np.ndarray,
    thresholds: np.ndarray,
    coefs: np.ndarray,
    correlation: np.ndarray,
    residual: np.ndarray,
    goal: np.ndarray,
    max_sweeps: int,
) -> int:
    """Coordinate descent on each task's `chosen` rows, until its gap on them is under `goal`.

    Each sweep takes the rows in a new order, since a fixed one is many times slower on correlated genes.
    `blocks` holds each row's block: a contrast meets only its own and the shared one in `gram`.
    The other arrays are (tasks, rows), and `coefs` is updated in place. Returns the largest number of sweeps.
    """
    real = coefs.dtype.type
    most = 0
    space = np.empty(chosen.sum(axis=1).max() ** 2, gram.dtype)
    for task in range(len(coefs)):
        index = np.flatnonzero(chosen[task]).astype(np.uintp)  # unsigned, so that no index is checked for its sign
        m = len(index)
        own = blocks[index]
        shared = np.searchsorted(own, 1)
        starts, stops = np.searchsorted(own, own), np.searchsorted(own, own + 1)
        starts[:shared], stops[:shared] = shared, m
        local = space[: m * m].reshape(m, m)
        b, v, limit = np.empty(m, gram.dtype), np.empty(m, gram.dtype), np.empty(m, gram.dtype)
        for i in range(m):
            b[i], v[i], limit[i] = coefs[task, index[i]], correlation[task, index[i]], thresholds[task, index[i]]
            _gather(gram[index[i]], index[:shared], local[i, :shared])
            _gather(gram[index[i]], index[starts[i] : stops[i]], local[i, starts[i] : stops[i]])
        squares = residual[task]
        order, state = np.arange(m), 1
        for sweep in range(1, max_sweeps + 1):
            for i in range(1, m):  # shuffle, with a fixed sequence of its own
                state = (state * 1103515245 + 12345) & 0x7FFFFFFF
                j = (state * (i + 1)) >> 31
                order[i], order[j] = order[j], order[i]
            for position in range(m):
                i = order[position]
                unpenalised = v[i] + local[i, i] * b[i]
                new = real(
                    np.sign(unpenalised) * (abs(unpenalised) - limit[i]) / local[i, i]
                    if abs(unpenalised) > limit[i]
                    else 0
                )
                change = new - b[i]
                if change != 0:
                    squares -= change * (2 * v[i] - local[i, i] * change)
                    b[i] = new
                    for j in range(np.uintp(shared)):
                        v[j] -= change * local[i, j]
                    for j in range(np.uintp(starts[i]), np.uintp(stops[i])):
                        v[j] -= change * local[i, j]
            most = max(most, sweep)
            if sweep > 3 and sweep % 3:  # on a small set, the gap costs as much as the sweep
                continue
            inner = penalty = 0.0
            violation = 1.0
            for i in range(m):
                inner += b[i] * v[i]
                penalty += limit[i] * abs(b[i])
                violation = max(violation, abs(v[i]) / limit[i])
            if 0.5 * (1 - 1 / violation) ** 2 * squares + penalty - inner / violation <= goal[task]:
                break
        for i in range(m):
            coefs[task, index[i]] = b[i]
    return most
