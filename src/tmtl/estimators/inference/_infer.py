"""The steps of the inference, for one target after another."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from ..._limits import require_memory
from ...solver import observed_patterns, single_thread
from ._cells import MIN_CELLS_SHOWING, ROUNDING, DomainCells, Nuisance, column_squares, inverse_or_zero, is_shown
from ._directions import score_directions
from ._fdr import control_fdr
from ._first_fit import first_fit, rescaled
from ._pair_tests import pair_tests
from ._row_tests import RowTest, whitener_of
from ._scores import Desparsifier
from ._sources import Borrowed, Sums, borrow

_MIN_DF = 10
_BLOCK_VALUES = 2**22  # cells times the genes that are tested at once


@dataclass(frozen=True)
class Inference:
    """One target's results, with a row a gene and a column a protein. NaN marks what could not be tested."""

    effect: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    pvalue: np.ndarray
    qvalue: np.ndarray
    row_pvalue: np.ndarray
    row_qvalue: np.ndarray


def infer_targets(domains: Sequence[DomainCells], targets: Sequence[int]) -> Iterator[Inference]:
    """Test the coefficients of the domains at these positions, each with all other domains as its sources."""
    n_genes = domains[0].X.shape[1]
    n_largest = max(len(cells.X) for cells in domains)
    n_bytes = 8 * n_genes * (10 * n_genes + 3 * n_largest)
    require_memory(n_bytes, f"Testing {n_genes:,} genes in {n_largest:,} cells", "Keep fewer genes.")
    with single_thread():
        total = reduce(add, map(Sums.of, domains))
    for target in targets:
        with single_thread():
            borrowed = borrow(total, Sums.of(domains[target]))
            inference = _infer(domains[target], borrowed, len(domains))
        yield inference


def _infer(cells: DomainCells, borrowed: Borrowed, n_domains: int) -> Inference:
    """Proteins that are measured in the same cells are tested together, and all share one error rate."""
    effect, half_width, pvalue = np.full((3, *borrowed.coefs.shape), np.nan)
    row_pvalues = []
    for proteins in observed_patterns([cells.Y]):
        tests = _test_panel(cells.measuring(proteins), borrowed.coefs[:, proteins])
        effect[:, proteins] = tests.effect
        half_width[:, proteins] = tests.half_width
        pvalue[:, proteins] = tests.pvalue
        row_pvalues.append(tests.row_pvalue * inverse_or_zero(_n_tested(tests.pvalue)))
    # Bonferroni's correction over the panels, each with its share of the gene's pairs.
    row_pvalue = np.fmin.reduce(row_pvalues) * _n_tested(pvalue)
    qvalue, row_pvalue, row_qvalue = control_fdr(pvalue, row_pvalue, borrowed.evidence, n_domains)
    return Inference(effect, effect - half_width, effect + half_width, pvalue, qvalue, row_pvalue, row_qvalue)


def _n_tested(pvalues: np.ndarray) -> np.ndarray:
    return np.count_nonzero(~np.isnan(pvalues), axis=1)


class _PanelTests:
    """The results for proteins without missing values, which start as not tested."""

    def __init__(self, n_genes: int, n_proteins: int) -> None:
        self.effect, self.half_width, self.pvalue = np.full((3, n_genes, n_proteins), np.nan)
        self.row_pvalue = np.full(n_genes, np.nan)


def _test_panel(cells: DomainCells, borrowed: np.ndarray) -> _PanelTests:
    tests = _PanelTests(*borrowed.shape)
    if len(cells.X) <= MIN_CELLS_SHOWING:
        return tests

    # 1. Remove the offsets and the covariates, and standardise the genes.
    nuisance = Nuisance(cells.groups, cells.covariates)
    X = nuisance.remove(cells.X)
    Y = nuisance.remove(cells.Y)
    proteins = np.flatnonzero(is_shown(cells.Y) & Y.any(axis=0))
    genes = np.flatnonzero(is_shown(cells.X) & X.any(axis=0))
    if nuisance.df < _MIN_DF or not len(proteins) or not len(genes):
        return tests
    Y = Y[:, proteins]
    sd = np.sqrt(column_squares(X) / nuisance.df)
    X *= inverse_or_zero(sd)
    gram = X.T @ X

    # 2. Fit the sources' model to the target, and correct it.
    whitener = whitener_of(Y, nuisance.df)
    guess = rescaled(borrowed[:, proteins] * sd[:, None], X, Y, whitener)
    fit = first_fit(X, Y, gram, guess, nuisance.df)
    df = nuisance.df - len(fit.selected)

    # 3. Free each gene's estimate of that fit's bias, and test it.
    desparsifier = Desparsifier(X, fit, score_directions(gram, nuisance.df), nuisance.leverage)
    row_test = RowTest(fit.residuals, whitener, df)
    least_noise = ROUNDING * column_squares(Y) / df
    for block in np.array_split(genes, min(len(genes), 1 + len(X) * len(genes) // _BLOCK_VALUES)):
        scores = desparsifier.scores(block)
        pairs = np.ix_(scores.genes, proteins)
        pvalue, half_width = pair_tests(scores, fit.residuals, df, least_noise)
        tests.pvalue[pairs] = pvalue
        tests.effect[pairs] = scores.estimates / sd[scores.genes, None]
        tests.half_width[pairs] = half_width / sd[scores.genes, None]
        tests.row_pvalue[scores.genes] = row_test.pvalues(scores)
    return tests
