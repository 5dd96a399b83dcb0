"""ADMM's linear step: solve ``(G + diag(rho)) x = b`` for the Gram matrix ``G`` of a working set.

Contrast blocks are eliminated, and large working sets are solved in sample space, so no large matrix is factorised.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ._design import Design
from ._loss import CommonLoss, Loss, by_block

#: Maps a right-hand side, which it may overwrite, to the solution.
LinearSolver = Callable[[np.ndarray], np.ndarray]

_TYPICAL_ITERATIONS = 12
_WIDE_SHARE = 0.8  # samples a row at which the two ways to eliminate a contrast cost the same


class Whitener:
    """The Cholesky factorisation ``A = L @ L.T`` of a positive definite matrix, applied to row-major arrays."""

    def __init__(self, matrix: np.ndarray, ridge: np.ndarray | float) -> None:
        """Factorise ``matrix + diag(ridge)``, overwriting `matrix`."""
        matrix.reshape(-1)[:: len(matrix) + 1] += ridge
        potrf, self._trsm = get_lapack_funcs("potrf", (matrix,)), get_blas_funcs("trsm", (matrix,))
        self._factor: np.ndarray
        self._factor, info = potrf(matrix.T, lower=True, overwrite_a=True, clean=False) if matrix.size else (matrix, 0)
        if info:
            raise np.linalg.LinAlgError("rounding made a ridge system indefinite")

    def upper(self) -> np.ndarray:
        """``L.T``."""
        return np.triu(self._factor.T)

    def whiten(self, b: np.ndarray) -> np.ndarray:
        """``inv(L) @ b``, overwriting `b`."""
        return self._solve(b, transposed=True)

    def unwhiten(self, b: np.ndarray) -> np.ndarray:
        """``inv(L).T @ b``, overwriting `b`."""
        return self._solve(b, transposed=False)

    def _solve(self, b: np.ndarray, *, transposed: bool) -> np.ndarray:
        if not b.size:  # BLAS refuses empty arrays
            return b
        return self._trsm(1.0, self._factor, b.T, side=1, lower=True, trans_a=transposed, overwrite_b=True).T

    def __call__(self, b: np.ndarray) -> np.ndarray:
        """``inv(A) @ b``, overwriting `b`."""
        return self.unwhiten(self.whiten(b))


class _TallContrast:
    """Eliminates a contrast block through its own Gram matrix, and takes its share out of `schur`."""

    def __init__(
        self, design: Design, features: np.ndarray, rho: np.ndarray, shared: np.ndarray, schur: np.ndarray
    ) -> None:
        self._whitener = Whitener(design.gram_block(features, features), rho)
        self.coupling = self._whitener.whiten(design.gram_block(features, shared))
        schur -= self.coupling.T @ self.coupling

    def reduce(self, b: np.ndarray) -> np.ndarray:
        return self._whitener.whiten(b)

    def expand(self, b: np.ndarray, reduced: np.ndarray, coupled: np.ndarray) -> None:
        b[:] = self._whitener.unwhiten(reduced - coupled)


class _WideContrast:
    """The same through the domain's kernel matrix, for a block with more rows than the domain has samples."""

    def __init__(
        self, design: Design, features: np.ndarray, rho: np.ndarray, shared: np.ndarray, schur: np.ndarray
    ) -> None:
        X, X_shared = design.X.take(features, axis=1), design.X.take(shared, axis=1)
        whitener = Whitener((X / rho) @ X.T, 1.0)
        self._inverse_rho, self._whitened = 1 / rho[:, None], whitener.whiten(X / rho)
        schur -= design.gram_block(shared, shared)
        self.coupling = whitener.whiten(X_shared)
        schur += self.coupling.T @ self.coupling

    def reduce(self, b: np.ndarray) -> np.ndarray:
        return self._whitened @ b

    def expand(self, b: np.ndarray, reduced: np.ndarray, coupled: np.ndarray) -> None:
        b *= self._inverse_rho
        b -= self._whitened.T @ (reduced + coupled)


class _ArrowSolver:
    """Eliminates each contrast block, which is coupled to the shared block alone."""

    def __init__(self, loss: CommonLoss, rows: np.ndarray, rho: np.ndarray) -> None:
        p = loss.total.design.p
        self._n_shared = n_shared = int(rows.searchsorted(p))
        shared = rows[:n_shared]
        schur = loss.total.design.gram_block(shared, shared)
        self._spans, self._contrasts = [], []
        for block, span, features in by_block(rows[n_shared:], p):
            design = loss.blocks[block].design
            kind = _WideContrast if design.n < _WIDE_SHARE * len(features) else _TallContrast
            self._spans.append(span)
            self._contrasts.append(kind(design, features, rho[n_shared:][span], shared, schur))
        self._schur = Whitener(schur, rho[:n_shared])
        self._coupling = np.vstack([contrast.coupling for contrast in self._contrasts])
        self._edges = np.cumsum([len(contrast.coupling) for contrast in self._contrasts])[:-1]

    def __call__(self, b: np.ndarray) -> np.ndarray:
        shared, parts = b[: self._n_shared], [b[self._n_shared :][span] for span in self._spans]
        reduced = [contrast.reduce(part) for contrast, part in zip(self._contrasts, parts, strict=True)]
        shared -= self._coupling.T @ np.vstack(reduced)
        shared[:] = self._schur(shared)
        coupled = np.split(self._coupling @ shared, self._edges)
        for contrast, *arguments in zip(self._contrasts, parts, reduced, coupled, strict=True):
            contrast.expand(*arguments)
        return b


class _SampleSolver:
    """Woodbury's identity, for working sets with many more rows than there are samples."""

    def __init__(self, loss: CommonLoss, rows: np.ndarray, rho: np.ndarray) -> None:
        self._scale = 1 / np.sqrt(rho)[:, None]
        self._n = loss.total.design.n
        starts = np.cumsum([0, 0, *(domain.design.n for domain in loss.domains)])
        kernel = np.zeros((self._n, self._n), rho.dtype)
        self._parts = []
        for block, span, features in by_block(rows, loss.total.design.p):
            design = loss.blocks[block].design
            samples = slice(starts[block], starts[block] + design.n)
            scaled = design.by_feature[features] * self._scale[span]
            kernel[samples, samples] += scaled.T @ scaled
            self._parts.append((span, samples, scaled))
        self._kernel = Whitener(kernel, 1.0)

    def __call__(self, b: np.ndarray) -> np.ndarray:
        b *= self._scale
        fitted = np.zeros((self._n, b.shape[1]), b.dtype)
        for span, samples, scaled in self._parts:
            fitted[samples] += scaled.T @ b[span]
        fitted = self._kernel(fitted)
        for span, samples, scaled in self._parts:
            b[span] -= scaled @ fitted[samples]
        b *= self._scale
        return b


def _prefers_sample_space(loss: CommonLoss, rows: np.ndarray) -> bool:
    """Compare the flops of a factorisation and its iterations in the two spaces."""
    n, p = loss.total.design.n, loss.total.design.p
    if not 0 < n < len(rows):
        return False
    m = np.bincount(rows // p, minlength=len(loss.blocks)).astype(float)
    sizes = np.array([block.design.n for block in loss.blocks], dtype=float)
    width = 2 * _TYPICAL_ITERATIONS * len(loss.total.total_squares)
    features = (m**3).sum() / 3 + m[0] * (m[1:] * (m[1:] + m[0])).sum()
    features += width * ((m**2).sum() + 2 * m[0] * m[1:].sum())
    samples = n**3 / 3 + (m * sizes**2).sum() + width * (n**2 + 2 * (m * sizes).sum())
    return bool(samples < features)


def _factorise_group(loss: CommonLoss, rows: np.ndarray, rho: np.ndarray) -> LinearSolver:
    if _prefers_sample_space(loss, rows):
        return _SampleSolver(loss, rows, rho)
    if rows[-1] >= loss.total.design.p:
        return _ArrowSolver(loss, rows, rho)
    return Whitener(loss.total.design.gram_block(rows, rows), rho)


def factorise(loss: Loss, rows: np.ndarray, rho: np.ndarray) -> LinearSolver:
    """Prepare the linear step on the sorted stacked `rows`."""
    solvers = [_factorise_group(group, rows, rho) for _, group in loss.groups]
    if len(solvers) == 1:
        return solvers[0]
    return lambda b: loss.join([solve(part) for solve, part in zip(solvers, loss.split(b), strict=True)])
