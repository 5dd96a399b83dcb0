"""The two dense models on plain arrays: centred, of one floating type, and without NaN."""

import numpy as np

from ....solver import Design, Stopping
from ._alone import fit_effects
from ._compressed import Compressed, Prior
from ._transfer import fit_transfer

# No gap is reported from here, and the sharp effects gain nothing from more digits.
_STOPPING = Stopping(tol=1e-3, max_iter=200)


class DomainRegression:
    """One domain's cells, compressed once for both of its models. Fewer than two cells give zeros."""

    def __init__(self, X: np.ndarray, Y: np.ndarray) -> None:
        self._data = Compressed.of(Design(X), Y) if len(X) > 1 else None
        #: The (p, K) coefficients of the domain's own model.
        self.alone = np.zeros((X.shape[1], Y.shape[1]), X.dtype)
        if self._data is not None:
            self.alone = fit_effects(self._data, Prior(self._data.X), _STOPPING).coefficients()

    def with_sources(self, sources: np.ndarray, allowed: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The (p, K) coefficients of the transfer model, and the weight of each of the (S, p, K) `sources`.

        `allowed` masks them. A source has a column of zeros for a response that it did not measure.
        """
        if self._data is None:
            return np.zeros_like(self.alone), np.zeros(len(sources))
        allowed = np.ones(len(sources), bool) if allowed is None else allowed
        transfer = fit_transfer(self._data, self.alone, sources, allowed, _STOPPING)
        return transfer.coef, transfer.weights
