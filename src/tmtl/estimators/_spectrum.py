"""Ridge regression at many penalties from one eigendecomposition."""

import numpy as np
from scipy.linalg import eigh


class Spectrum:
    """The thin singular value decomposition of a design, from the smaller of its two Gram matrices."""

    def __init__(self, X: np.ndarray) -> None:
        wide = X.shape[0] < X.shape[1]
        squares, vectors = eigh(X @ X.T if wide else X.T @ X, driver="evd", overwrite_a=True, check_finite=False)
        kept = squares > 10 * np.finfo(X.dtype).eps * squares[-1]
        self.squares, vectors = squares[kept], vectors[:, kept]
        self.singular = np.sqrt(self.squares)
        self.left = vectors if wide else X @ (vectors / self.singular)
        self.right = X.T @ (vectors / self.singular) if wide else vectors

    def validation_errors(
        self, Y: np.ndarray, X_new: np.ndarray, Y_new: np.ndarray, penalties: np.ndarray
    ) -> np.ndarray:
        """The sum of squared errors on new samples, at each penalty."""
        scores, loadings = X_new @ self.right, self.left.T @ Y
        gains = self.singular / (self.squares + penalties[:, None])
        linear = np.vecdot(scores.T @ Y_new, loadings)
        quadratic = (scores.T @ scores) * (loadings @ loadings.T)
        return float(np.vdot(Y_new, Y_new)) - 2 * gains @ linear + np.vecdot(gains @ quadratic, gains)
