"""One domain's design matrix, and the cheapest way to multiply by its Gram matrix."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

# A Gram matrix is kept only when it is at most this many times the size of the design.
_GRAM_GROWTH = 4


class Design:
    """A design matrix ``X`` of shape (n, p), with cached products."""

    def __init__(self, X: np.ndarray) -> None:
        self._X = X
        self.n, self.p = X.shape
        self.dtype = X.dtype

    @property
    def X(self) -> np.ndarray:
        """The matrix itself."""
        return self._X

    @property
    def keeps_gram(self) -> bool:
        """Whether the (p, p) Gram matrix is worth its memory."""
        return self.p <= _GRAM_GROWTH * self.n

    @cached_property
    def gram(self) -> np.ndarray:
        """``X.T @ X``."""
        return self.X.T @ self.X

    @cached_property
    def by_feature(self) -> np.ndarray:
        """``X.T``, laid out so that picking features copies whole rows."""
        return np.ascontiguousarray(self.X.T)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal of the Gram matrix."""
        return self.gram.diagonal() if self.keeps_gram else np.einsum("ij,ij->j", self.X, self.X)

    def gram_block(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """A new array holding ``gram[left][:, right]``, for sorted indices."""
        if self.keeps_gram:
            rows = self.gram.take(left, axis=0)
            return rows if len(right) == self.p else rows.take(right, axis=1)
        features = self.by_feature[left]
        return features @ (features if right is left else self.by_feature[right]).T

    def gram_product(self, features: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
        """Write ``gram[:, features] @ values`` to `out`, for sorted features."""
        picked = slice(None) if len(features) == self.p else features
        if self.keeps_gram and len(features) * self.p <= (len(features) + self.p) * self.n:
            np.matmul(self.gram[picked].T, values, out=out)
        else:
            np.matmul(self.by_feature, self.by_feature[picked].T @ values, out=out)


class StackedDesign(Design):
    """Several designs on top of each other. The stack itself is built only if it is asked for."""

    def __init__(self, parts: Sequence[Design]) -> None:
        self._parts = parts
        self.n, self.p, self.dtype = sum(part.n for part in parts), parts[0].p, parts[0].dtype

    @cached_property
    def X(self) -> np.ndarray:
        """The stacked matrix."""
        return np.vstack([part.X for part in self._parts])

    @cached_property
    def gram(self) -> np.ndarray:
        """The sum of the parts' Gram matrices."""
        short = [part.X for part in self._parts if not part.keeps_gram]
        total = Design(np.vstack(short)).gram if short else np.zeros((self.p, self.p), self.dtype)
        for part in self._parts:
            if part.keeps_gram:
                total += part.gram
        return total
