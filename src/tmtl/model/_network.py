"""A small network of all cells, which predicts the proteins and the cell type."""

from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np

from ..arrays import measured_mean
from ._layout import Layout

# These were set on the four tasks of docs/accuracy.md.
_WIDTH = 256
_BATCH = 128
_CELLS_PER_STEP = 20
_MIN_STEPS = 100
_MAX_STEPS = 450
_LEARNING_RATE = 3e-3
_WARM_UP = 0.1
_WEIGHT_DECAY = 0.1
_INPUT_DROPOUT = 0.4
_TYPE_LOSS_WEIGHT = 0.03


@dataclass(frozen=True, eq=False)
class Network:
    """Two rectified layers h, then proteins = h W + b and type logits = h U + c."""

    LAYOUT: ClassVar[Layout] = {
        "first": "features first'",
        "first_bias": "first'",
        "second": "first' second'",
        "second_bias": "second'",
        "proteins": "second' proteins",
        "protein_bias": "proteins",
        "logits": "second' domains",
        "logit_bias": "domains ~",
    }

    first: np.ndarray
    first_bias: np.ndarray
    second: np.ndarray
    second_bias: np.ndarray
    proteins: np.ndarray
    protein_bias: np.ndarray
    logits: np.ndarray
    #: Minus infinity for a type that this network never saw.
    logit_bias: np.ndarray

    def __call__(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The proteins and the type logits."""
        hidden = _rectified(_rectified(X, self.first, self.first_bias), self.second, self.second_bias)
        return hidden @ self.proteins + self.protein_bias, hidden @ self.logits + self.logit_bias


def slopes(network: Network, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of the proteins and of the logits by the first layer's sums: (rows of X, units, outputs)."""
    first = _rectified(X, network.first, network.first_bias)
    is_active = _rectified(first, network.second, network.second_bias) > 0
    through = (first > 0)[:, :, None] * network.second * is_active[:, None]
    return through @ network.proteins, through @ network.logits


def softmax(logits: np.ndarray) -> np.ndarray:
    """Probabilities along each row."""
    # The floor keeps clear of subnormal numbers, which make later products many times slower.
    weights = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -40))
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


def _rectified(X: np.ndarray, weights: np.ndarray, bias: np.ndarray) -> np.ndarray:
    result = X @ weights
    result += bias
    return np.maximum(result, 0, out=result)


def train_network(
    pool: np.ndarray,
    rows: np.ndarray,
    Y: np.ndarray,
    domains: np.ndarray,
    n_domains: int,
    rng: np.random.Generator,
    *,
    n_steps: int | None = None,
    batch: int = _BATCH,
    dropout: float = _INPUT_DROPOUT,
) -> Network:
    """Minimise mean squared error + weight x cross-entropy of the type, by AdamW. `pool` holds features of `rows`."""
    # Halfway to standardised proteins, so that weak antibodies count without drowning the rest in their noise.
    means = measured_mean(Y, axis=0)
    scales = np.maximum(measured_mean((Y - means) ** 2, axis=0), 1e-8) ** 0.25
    scales *= np.sqrt(max(float(measured_mean(((Y - means) / scales) ** 2, axis=0).mean()), 1e-8))
    targets = (Y - means) / scales
    measured = ~np.isnan(targets) / np.float32(len(means))
    targets = np.nan_to_num(targets)
    input_scales = 1 / np.maximum(pool[:: len(pool) // 2000 + 1].std(axis=0) / 2, 1)  # tames the leading components

    optimizer = _AdamW([pool.shape[1], _WIDTH, _WIDTH, len(means) + n_domains], rng)
    kept = rng.random((8 * batch, pool.shape[1]), dtype=np.float32) >= dropout
    masks = kept * (input_scales / np.float32(1 - dropout))
    n_steps = n_steps or int(np.clip(len(Y) / _CELLS_PER_STEP, _MIN_STEPS, _MAX_STEPS))
    for step in range(1, n_steps + 1):
        drawn = rng.integers(len(pool), size=batch)
        start = rng.integers(7 * batch)
        X = pool.take(drawn, axis=0)
        of = rows[drawn]
        X *= masks[start : start + batch]
        backpropagate(optimizer.parameters, optimizer.gradients, X, targets[of], measured[of], domains[of])
        optimizer.step(_LEARNING_RATE * min(step / _WARM_UP, (n_steps - step + 1) / (1 - _WARM_UP)) / n_steps)

    first, first_bias, second, second_bias, last, last_bias = (array.copy() for array in optimizer.parameters)
    K = len(means)
    seen = np.bincount(domains, minlength=n_domains) > 0
    proteins = (last[:, :K] * (scales * measured.any(axis=0)), last_bias[:K] * scales + means)
    logits = (last[:, K:].copy(), np.where(seen, last_bias[K:], np.float32(-np.inf)))
    return Network(first * input_scales[:, None], first_bias, second, second_bias, *proteins, *logits)


def backpropagate(
    parameters: list[np.ndarray],
    gradients: list[np.ndarray],
    X: np.ndarray,
    Y: np.ndarray,
    weights: np.ndarray,
    domains: np.ndarray,
) -> None:
    """Write the gradients of sum(weights (prediction - Y)^2) / 2 - type weight x sum(log p(domain))."""
    first, first_bias, second, second_bias, last, last_bias = parameters
    layers = [X, _rectified(X, first, first_bias)]
    layers.append(_rectified(layers[1], second, second_bias))
    slope = layers[2] @ last + last_bias
    K = Y.shape[1]
    slope[:, :K] = (slope[:, :K] - Y) * weights
    probabilities = softmax(slope[:, K:])
    probabilities[np.arange(len(X)), domains] -= 1
    slope[:, K:] = _TYPE_LOSS_WEIGHT * probabilities
    for depth in (2, 1, 0):
        np.matmul(layers[depth].T, slope, out=gradients[2 * depth])
        slope.sum(axis=0, out=gradients[2 * depth + 1])
        if depth:
            slope = slope @ parameters[2 * depth].T
            slope *= layers[depth] > 0


class _AdamW:
    """All parameters in one vector, updated in place: the update would otherwise cost as much as the gradient."""

    _MOMENTUM = 0.9
    _MEMORY = 0.99

    def __init__(self, widths: list[int], rng: np.random.Generator) -> None:
        shapes = [shape for fan_in, fan_out in pairwise(widths) for shape in ((fan_in, fan_out), (fan_out,))]
        ends = np.cumsum([np.prod(shape) for shape in shapes])
        self._values, self._gradient, self._mean, self._square = np.zeros((4, ends[-1]), np.float32)
        self.parameters, self.gradients = (
            [part.reshape(shape) for part, shape in zip(np.split(flat, ends[:-1]), shapes, strict=True)]
            for flat in (self._values, self._gradient)
        )
        for weights, gain in zip(self.parameters[::2], (0.3, 1.0, 0.3), strict=True):
            weights[:] = rng.standard_normal(weights.shape, dtype=np.float32) * (gain / np.sqrt(len(weights)))
        self._n_steps = 0

    def step(self, rate: float) -> None:
        self._n_steps += 1
        mean_scale, square_scale = ((1 - b) / (1 - b**self._n_steps) for b in (self._MOMENTUM, self._MEMORY))
        scratch = self._gradient
        self._mean *= self._MOMENTUM
        self._mean += scratch
        scratch *= scratch
        self._square *= self._MEMORY
        self._square += scratch
        np.sqrt(self._square, out=scratch)
        scratch += 1e-8
        np.divide(self._mean, scratch, out=scratch)
        scratch *= rate * mean_scale / square_scale**0.5
        self._values *= 1 - rate * _WEIGHT_DECAY
        self._values -= scratch
