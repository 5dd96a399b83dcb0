"""How much each cell counts when genes are chosen. The mean weight is one."""

import numpy as np

_SIZE_EXPONENT = 0.25  # a type of n cells weighs n^0.75
_SMALLEST_SIZE = 30  # the cells of a still smaller type weigh no more
_TARGETS_SHARE = 0.5  # with more, the genes would suit a small type's few cells, and not the type


def type_weights(types: np.ndarray) -> np.ndarray:
    """More for the cells of rare types."""
    weights = np.maximum(np.bincount(types), _SMALLEST_SIZE)[types] ** -_SIZE_EXPONENT
    return (weights / weights.mean()).astype(np.float32)


def target_weights(types: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Half of the weight goes to the `targets`, in equal parts, and the rest to all types as usual."""
    own = np.isin(types, targets) / np.bincount(types)[types]
    weights = _TARGETS_SHARE * own / own.mean() + (1 - _TARGETS_SHARE) * type_weights(types)
    return weights.astype(np.float32)
