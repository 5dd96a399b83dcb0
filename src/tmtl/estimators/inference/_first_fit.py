"""The target's first fit: the sources' model, rescaled, plus a joint-sparse correction without shrinkage."""

from dataclasses import dataclass

import numpy as np

from ...solver import Design, row_norms
from ._cells import ROUNDING, column_squares
from ._joint_sparse import group_lasso, noise_level

_N_ROUNDS = 3
# The chance that a gene without any effect becomes a candidate, and that it stays.
_NULL_ENTERS = 0.01
_NULL_STAYS = 0.001
_MAX_SHARE_OF_DF = 1 / 3
_JITTER = 1e-9  # of the Gram matrix's diagonal, for genes that are copies of each other


@dataclass(frozen=True)
class FirstFit:
    """Coefficients that are least squares on the `selected` genes, and borrowed on the others."""

    coefs: np.ndarray
    residuals: np.ndarray
    selected: np.ndarray
    #: The inverse of the selected genes' Gram matrix.
    inverse_gram: np.ndarray


def first_fit(X: np.ndarray, Y: np.ndarray, gram: np.ndarray, guess: np.ndarray, df: int) -> FirstFit:
    """Fit standardised genes. Each round estimates the noise from the round before, and selects again."""
    unexplained = Y - X @ guess
    cross = X.T @ unexplained
    design = Design(X.astype(np.float32))
    # No z-score among this many pairs is expected to pass it.
    sharp_level = 2 * np.log(max(cross.size, 2))

    def refit(genes: np.ndarray) -> FirstFit:
        inverse = np.linalg.inv(gram[np.ix_(genes, genes)] + _JITTER * df * np.eye(len(genes)))
        correction = inverse @ cross[genes]
        coefs = guess.copy()
        coefs[genes] += correction
        return FirstFit(coefs, unexplained - X[:, genes] @ correction, genes, inverse)

    def noise_of(fit: FirstFit, chance: float) -> tuple[np.ndarray, float]:
        left = df - len(fit.selected)
        sd = np.sqrt(np.maximum(column_squares(fit.residuals), ROUNDING * column_squares(Y)) / left)
        return sd, max(noise_level(fit.residuals / sd, left, chance), 1)

    fit = refit(np.empty(0, np.intp))
    for _ in range(_N_ROUNDS):
        sd, row_level = noise_of(fit, _NULL_ENTERS)
        priority = row_norms(group_lasso(design, unexplained / sd, np.sqrt(df * row_level)))
        # A row-wise penalty misses a gene that acts on one protein alone, as a protein's own gene does.
        z_squared = ((cross - gram @ (fit.coefs - guess)) / sd) ** 2 / df
        sharp = z_squared.argmax(axis=0)[z_squared.max(axis=0) > sharp_level]
        priority[np.r_[fit.selected, sharp]] += 1 + priority.max()
        n_candidates = min(np.count_nonzero(priority), int(_MAX_SHARE_OF_DF * df))
        wide = refit(np.argsort(-priority, kind="stable")[:n_candidates])

        sd, row_level = noise_of(wide, _NULL_STAYS)
        correction = (wide.coefs - guess)[wide.selected] / sd
        kept = np.sort(wide.selected[_eliminate(correction, wide.inverse_gram, row_level, sharp_level)])
        if np.array_equal(kept, fit.selected):
            break
        fit = refit(kept)
    return fit


def rescaled(borrowed: np.ndarray, X: np.ndarray, Y: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """The multiple of the sources' coefficients that fits the target best: near 0 if useless, and -1 if reversed."""
    predicted = X @ (borrowed @ whitener)
    return borrowed * np.vdot(predicted, Y @ whitener) / (np.vdot(predicted, predicted) + 1)


def _eliminate(coefs: np.ndarray, inverse: np.ndarray, row_level: float, sharp_level: float) -> np.ndarray:
    """Backward elimination: the positions of the genes whose row, or one of whose z-scores, passes its level."""
    kept = np.arange(len(coefs))
    while len(kept):
        z_squared = coefs**2 / np.diag(inverse)[:, None]
        strength = np.maximum(z_squared.sum(axis=1) / row_level, z_squared.max(axis=1) / sharp_level)
        weakest = strength.argmin()
        if strength[weakest] > 1:
            break
        others = np.arange(len(kept)) != weakest
        shares = inverse[others, weakest] / inverse[weakest, weakest]
        coefs = coefs[others] - np.outer(shares, coefs[weakest])
        inverse = inverse[others][:, others] - np.outer(shares, inverse[weakest, others])
        kept = kept[others]
    return kept
