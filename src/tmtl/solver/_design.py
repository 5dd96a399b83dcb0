"""One domain's design matrix, and the cheapest way to multiply by its Gram matrix."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ._eigen import symmetric_eigen

# A Gram matrix is kept only when it is at most this many times the size of the design.
_GRAM_GROWTH = 4


class Design:
    """A design matrix ``X`` of shape (n, p), with cached products."""

    def __init__(self, X: np.ndarray, *, keep_gram: bool = True) -> None:
        """Without `keep_gram`, for a solution that uses few features, products go through the samples."""
        self._X = X
        self.n, self.p = X.shape
        self.dtype = X.dtype
        #: Whether the (p, p) Gram matrix is worth its memory.
        self.keeps_gram = keep_gram and self.p <= _GRAM_GROWTH * self.n

    @property
    def X(self) -> np.ndarray:
        """The matrix itself."""
        return self._X

    @cached_property
    def gram(self) -> np.ndarray:
        """``X.T @ X``."""
        return self.X.T @ self.X

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The rising eigenvalues and the eigenvectors of ``X @ X.T`` if n < p, and else of `gram`."""
        values, vectors = symmetric_eigen(self.X @ self.X.T if self.n < self.p else self.gram)
        return np.maximum(values, 0), vectors

    @cached_property
    def by_feature(self) -> np.ndarray:
        """``X.T``, laid out so that picking features copies whole rows."""
        return np.ascontiguousarray(self.X.T)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal of the Gram matrix."""
        return np.einsum("ij,ij->j", self.X, self.X)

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
        # In float64 this may be the one product of a certificate, which does not pay for building the Gram matrix.
        has_gram = self.keeps_gram and (self.dtype == np.float32 or "gram" in vars(self))
        if has_gram and len(features) * self.p <= (len(features) + self.p) * self.n:
            np.matmul(self.gram[picked].T, values, out=out)
        elif len(features) == self.p:
            np.matmul(self.X.T, self.X @ values, out=out)
        else:
            np.matmul(self.by_feature, self.by_feature[picked].T @ values, out=out)

    def gram_block_product(self, left: np.ndarray, right: np.ndarray, values: np.ndarray) -> np.ndarray:
        """``gram[left][:, right] @ values``, for sorted indices."""
        if len(left) == self.p:
            out = np.empty((self.p, values.shape[1]), values.dtype)
            self.gram_product(right, values, out)
            return out
        if self.keeps_gram and len(left) > len(right):
            return self.gram_block(right, left).T @ values
        if self.keeps_gram or len(left) < values.shape[1]:
            return self.gram_block(left, right) @ values
        return self.by_feature[left] @ (self.by_feature[right].T @ values)

    @cached_property
    def reach(self) -> np.ndarray:
        """For each feature j, the least ``r`` with ``|gram[j] @ B| <= r sqrt(sum_i gram[i, i] |B[i]|^2)`` for all B."""
        weights = np.divide(1, np.sqrt(self.diagonal), out=np.zeros_like(self.diagonal), where=self.diagonal > 0)
        if self.keeps_gram:
            return np.linalg.norm(self.gram * weights, axis=1)
        scaled = self.X * weights
        return np.sqrt(np.abs(np.einsum("ij,ij->j", self.X, (scaled @ scaled.T) @ self.X)))


class ExtendedDesign(Design):
    """A design whose first rows are those of `head`, so that only the others add to the cost of the Gram matrix."""

    def __init__(self, X: np.ndarray, head: Design) -> None:
        super().__init__(X)
        self._head = head

    @cached_property
    def gram(self) -> np.ndarray:
        """``X.T @ X``."""
        if not self._head.keeps_gram:
            return self.X.T @ self.X
        tail = self.X[self._head.n :]
        return self._head.gram + tail.T @ tail


class StackedDesign(Design):
    """Several designs on top of each other. The stack itself is built only if it is asked for."""

    def __init__(self, parts: Sequence[Design]) -> None:
        self._parts = parts
        self.n, self.p, self.dtype = sum(part.n for part in parts), parts[0].p, parts[0].dtype
        self.keeps_gram = self.p <= _GRAM_GROWTH * self.n

    @cached_property
    def X(self) -> np.ndarray:
        """The stacked matrix."""
        return np.vstack([part.X for part in self._parts])

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal of the Gram matrix."""
        return np.sum([part.diagonal for part in self._parts], axis=0)

    @cached_property
    def gram(self) -> np.ndarray:
        """The sum of the parts' Gram matrices."""
        short = [part.X for part in self._parts if not part.keeps_gram]
        total = Design(np.vstack(short)).gram if short else np.zeros((self.p, self.p), self.dtype)
        for part in self._parts:
            if part.keeps_gram:
                total += part.gram
        return total
