"""What a target borrows from its sources: a first guess at the coefficients, and where to expect them."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ...solver import Design
from ._cells import ROUNDING, DomainCells, Nuisance, column_squares, inverse_or_zero
from ._fdr import benjamini_hochberg
from ._joint_sparse import group_lasso

# A lenient penalty: a wrong row costs little, since the target rescales and corrects the guess.
_NULL_ROWS_KEPT = 0.1
# A pair counts for more the further its q-value in the sources is below this.
_WEAKEST_QVALUE = 0.5


@dataclass(frozen=True)
class Sums:
    """Products of the genes and the proteins without their nuisance, which add up over domains."""

    gram: np.ndarray
    cross: np.ndarray
    squares: np.ndarray
    #: For each protein, the cells that have it.
    n_measured: np.ndarray
    n_cells: int

    @classmethod
    def of(cls, cells: DomainCells) -> "Sums":
        """One domain's sums. A protein that was not measured stands at its group's mean, and so adds nothing."""
        nuisance = Nuisance(cells.groups, cells.covariates)
        X = nuisance.remove(cells.X)
        Y = nuisance.remove(_filled(cells.Y, cells.groups))
        return cls(X.T @ X, X.T @ Y, column_squares(Y), np.count_nonzero(~np.isnan(cells.Y), axis=0), len(X))

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))

    def __sub__(self, other: "Sums") -> "Sums":
        return Sums(*(mine - theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))


def _filled(Y: np.ndarray, groups: np.ndarray) -> np.ndarray:
    missing = np.isnan(Y)
    filled = np.where(missing, 0, Y).astype(np.float64)
    for group in np.unique(groups[missing.any(axis=1)]):
        rows = groups == group
        means = filled[rows].sum(axis=0) * inverse_or_zero((~missing[rows]).sum(axis=0))
        filled[rows] += missing[rows] * means
    return filled


@dataclass(frozen=True)
class Borrowed:
    """Both arrays are genes by proteins, and neither depends on the target's cells."""

    #: The joint-sparse fit of the pooled sources.
    coefs: np.ndarray
    #: From 0 to 1: how clearly the sources show an effect, of either sign.
    evidence: np.ndarray


def borrow(total: Sums, target: Sums) -> Borrowed:
    """Pool all domains but the target."""
    sources = total - target
    n_genes, n_proteins = sources.cross.shape
    gene_units = _units(np.diag(sources.gram), np.diag(total.gram), sources.n_cells)
    protein_units = _units(sources.squares, total.squares, sources.n_cells)
    cross = sources.cross * np.outer(gene_units, protein_units)
    if not cross.any():
        return Borrowed(np.zeros(cross.shape), np.zeros(cross.shape))

    # A ridge of one cell a gene lets the sources have fewer cells than genes.
    ridged = sources.gram * np.outer(gene_units, gene_units) + n_genes * np.eye(n_genes)
    root = linalg.cholesky(ridged, check_finite=False)
    inverse_root = linalg.lapack.dtrtri(root)[0]

    # With R'R = G, the rows of R and of R^-T X'Y have the same loss as the cells themselves.
    responses = inverse_root.T @ cross
    threshold = np.sqrt(sources.n_cells * special.chdtri(n_proteins, _NULL_ROWS_KEPT))
    coefs = group_lasso(Design(root.astype(np.float32)), responses, threshold)
    undiluted = sources.n_cells * inverse_or_zero(sources.n_measured)
    coefs *= np.outer(gene_units, inverse_or_zero(protein_units) * undiluted)
    return Borrowed(coefs, _evidence(inverse_root @ inverse_root.T, cross, sources.n_cells))


def _units(squares: np.ndarray, with_target: np.ndarray, n_cells: int) -> np.ndarray:
    """The factors that standardise each column; zero where only the target varies."""
    return np.sqrt(n_cells * inverse_or_zero(np.where(squares > ROUNDING * with_target, squares, 0)))


def _evidence(inverse: np.ndarray, cross: np.ndarray, n_cells: int) -> np.ndarray:
    """From the q-values of the ridge estimates ``M X'Y``, whose variance is ``M - p M^2`` times the noise's."""
    estimates = inverse @ cross
    noise = 1 - np.einsum("jk,jk->k", estimates, cross) / n_cells
    spread = np.diag(inverse) - len(inverse) * column_squares(inverse)
    z = estimates * np.sqrt(np.outer(inverse_or_zero(spread), inverse_or_zero(noise)))
    return np.maximum(1 - benjamini_hochberg(2 * special.ndtr(-np.abs(z))) / _WEAKEST_QVALUE, 0)
