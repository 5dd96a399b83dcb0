"""How much each cell counts when genes are chosen. The mean weight is one."""

import numpy as np

from tmtl.arrays import principal_axes, spread_rows

from ._candidates import Candidates

_SIZE_EXPONENT = 0.25  # a type of n cells weighs n^0.75
_SMALLEST_SIZE = 30  # the cells of a still smaller type weigh no more
_TARGETS_SHARE = 0.5
_N_NEIGHBOURS = 400
_NEIGHBOUR_WEIGHT = 0.25
_N_COMPONENTS = 20
_COMPONENT_CELLS = 3000


def type_weights(types: np.ndarray) -> np.ndarray:
    """More for the cells of rare types."""
    weights = np.maximum(np.bincount(types), _SMALLEST_SIZE)[types] ** -_SIZE_EXPONENT
    return (weights / weights.mean()).astype(np.float32)


def target_weights(candidates: Candidates, targets: np.ndarray) -> np.ndarray:
    """Half of the weight goes to the `targets`, in equal parts.

    Each shares its part with the cells of other types that are most like it. A few dozen cells alone would choose
    genes that suit just those cells, and for a large type the neighbours hardly matter.
    """
    X = candidates.genes.whole()
    scores = X @ principal_axes(X[spread_rows(len(X), _COMPONENT_CELLS)], _N_COMPONENTS)[0]
    weights = (1 - _TARGETS_SHARE) * candidates.weights
    for target in targets:
        is_own = candidates.types == target
        others = np.flatnonzero(~is_own)
        distances = ((scores[others] - scores[is_own].mean(axis=0)) ** 2).sum(axis=1)
        part = is_own.astype(np.float32)
        part[others[np.argsort(distances, kind="stable")[:_N_NEIGHBOURS]]] = _NEIGHBOUR_WEIGHT
        weights += part * (_TARGETS_SHARE / len(targets) / part.mean())
    return weights
