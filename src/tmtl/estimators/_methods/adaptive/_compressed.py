"""A domain's regression in few rows, and Gaussian priors on its coefficients."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from ....solver import Design, Whitener


@dataclass(frozen=True)
class Compressed:
    """A regression with at most as many rows as features, and the same least-squares problem as `n` cells.

    With more cells than features, `X` is the Cholesky factor of the cells' ``X'X``, and ``X'Y`` is theirs too.
    """

    X: np.ndarray
    Y: np.ndarray
    n: int
    #: ``Y'Y`` of the part of the responses that no coefficients can reach.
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
        """``Y'Y`` of the cells."""
        return (self.Y.T @ self.Y + self.rest).astype(np.float64)

    def sums_of_squares(self) -> np.ndarray:
        """The diagonal of `scatter`, kept above zero."""
        squares = np.einsum("ik,ik->k", self.Y, self.Y) + np.maximum(self.rest.diagonal(), 0)
        return np.maximum(squares, 1e-8 * (squares.mean() or 1.0))


class Prior:
    """Each response's coefficients are ``N(0, c S)``, with ``S = diag(variances) + F F'`` and an unknown scale ``c``.

    It holds the eigendecomposition ``X S X' = U diag(d) U'`` of the kernel, as `vectors` and `values`.
    """

    def __init__(
        self, X: np.ndarray, variances: np.ndarray, factors: np.ndarray | None = None, scores: np.ndarray | None = None
    ) -> None:
        """`factors` is ``F``, and `scores` is ``X F``."""
        self._X, self._variances, self._factors, self._scores = X, variances, factors, scores
        scaled = X * np.sqrt(variances)
        features = scaled if scores is None else np.hstack([scaled, scores])
        values, self.vectors = eigh(features @ features.T, driver="evd", overwrite_a=True, check_finite=False)
        self.values = np.maximum(values, 0)

    @classmethod
    def isotropic(cls, X: np.ndarray) -> "Prior":
        """``S = I``: the prior of ridge regression."""
        return cls(X, np.ones(X.shape[1], X.dtype))

    def coefficients(self, dual: np.ndarray) -> np.ndarray:
        """``S X' U dual``: the coefficients of dual weights in the kernel's eigenbasis."""
        dual = self.vectors @ dual
        coef = self._variances[:, None] * (self._X.T @ dual)
        if self._factors is not None and self._scores is not None:
            coef += self._factors @ (self._scores.T @ dual)
        return coef
