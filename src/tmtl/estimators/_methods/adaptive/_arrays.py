"""The two dense models on plain arrays: centred, of one floating type, and without NaN."""

import numpy as np

from ....solver import Design, Stopping
from ._alone import fit_effects
from ._compressed import Compressed, Prior
from ._transfer import fit_transfer

# No gap is reported from here, and the sharp effects gain nothing from more digits.
_STOPPING = Stopping(tol=1e-3, max_iter=200)


def fit_alone(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """The (p, K) coefficients of a domain's own model. Fewer than two cells give zeros."""
    if len(X) < 2:
        return np.zeros((X.shape[1], Y.shape[1]), X.dtype)
    data = Compressed.of(Design(X), Y)
    return fit_effects(data, Prior(data.X), _STOPPING).coefficients()


def fit_with_sources(
    X: np.ndarray, Y: np.ndarray, alone: np.ndarray, sources: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (p, K) coefficients of the transfer model, and the weight of each of the (S, p, K) `sources`.

    `alone` is the result of `fit_alone`. A source has a column of zeros for a response that it did not measure.
    """
    if len(X) < 2:
        return np.zeros_like(alone), np.zeros(len(sources))
    transfer = fit_transfer(Compressed.of(Design(X), Y), alone, sources, np.ones(len(sources), bool), _STOPPING)
    return transfer.coef, transfer.weights
