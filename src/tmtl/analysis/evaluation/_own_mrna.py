"""The rival that needs no model: a protein's own gene, averaged over each cell's neighbours."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from tmtl.arrays import CountRows, Features, Measurement, blocks, read_rows, row_sums, spread_rows
from tmtl.data import Counts, MatrixView, find_counts
from tmtl.data.names import GeneNames, match_genes

logger = logging.getLogger(__name__)

_N_NEIGHBOURS = 30
_MAX_CELLS = 20_000  # the search for neighbours grows with their square
_COMPONENT_CELLS = 3000
_READ_CELLS = 2000


@dataclass(frozen=True, eq=False)
class CellRna:
    """Where the RNA of the scored cells is. Nothing is read until it is scored."""

    adata: AnnData
    #: Each scored cell's row, or -1.
    rows: np.ndarray
    layer: str | None

    def score(self, genes: np.ndarray, measurement: Measurement) -> np.ndarray:
        """The score of each protein's gene, or NaN if the RNA lacks it."""
        scores = np.full(len(genes), np.nan)
        cells = np.flatnonzero(self.rows >= 0)
        if len(cells) <= _N_NEIGHBOURS or (genes == "").all():
            return scores
        try:
            found = find_counts(self.adata, self.layer, allow_normalized=True, most_genes=True)
            columns = _columns_of(genes, found)
            if (has_gene := columns >= 0).any():
                cells = cells[spread_rows(len(cells), _MAX_CELLS)]
                cells = cells[np.argsort(self.rows[cells], kind="stable")]
                values = smoothed_mrna(_LinearRows.of(found, self.rows[cells]), columns[has_gene])
                scores[has_gene] = measurement.take(cells, has_gene).score(values)
        except ValueError as error:  # the prediction's own scores do not need the RNA
            logger.warning("There is no own_mrna. %s", error)
        return scores


def smoothed_mrna(counts: CountRows, columns: np.ndarray) -> np.ndarray:
    """(cells, columns): log-normalised counts, averaged over the 30 nearest cells in the RNA's principal components."""
    from sklearn.neighbors import NearestNeighbors

    n_cells = counts.shape[0]
    features = Features.fit(read_rows(counts, spread_rows(n_cells, _COMPONENT_CELLS)))
    components = np.empty((n_cells, features.loadings.shape[1]), np.float32)
    values = np.empty((n_cells, len(columns)), np.float32)
    totals = np.empty(n_cells, np.float32)
    for rows in blocks(n_cells, _READ_CELLS):
        block = counts[rows]
        components[rows] = features.normalize(block[:, features.columns])[0] @ features.loadings
        values[rows] = block[:, columns].toarray()
        totals[rows] = row_sums(block.data, block.indptr)
    values = np.log1p(values * (np.median(totals) / np.maximum(totals, 1e-12))[:, None])
    n_neighbours = min(_N_NEIGHBOURS, n_cells)
    search = NearestNeighbors(n_neighbors=n_neighbours, algorithm="brute").fit(components)
    return search.kneighbors_graph(components) @ values / n_neighbours


def _columns_of(genes: np.ndarray, found: Counts) -> np.ndarray:
    """Each gene's position among the genes of `found`, or -1. A mouse's genes are found despite their case."""
    var = found.var[found.is_gene]
    wanted = GeneNames(pd.Index(pd.unique(genes[genes != ""]), dtype=object))
    match = match_genes(wanted, var)
    if match.differs_in_case:
        match = match_genes(wanted, pd.DataFrame(index=match.own_names.str.upper()))
    return np.append(match.columns, -1)[wanted.names.get_indexer(genes)]


@dataclass(frozen=True, eq=False)
class _LinearRows:
    """Some cells' genes, with any logarithm undone."""

    view: MatrixView
    base: float | None
    picks_rows = True

    @classmethod
    def of(cls, found: Counts, rows: np.ndarray) -> "_LinearRows":
        if (found.sample.data < 0).any():
            raise ValueError(f"The RNA's {found.place} has {found.kind}. Pass its raw counts.")
        return cls(MatrixView(found.matrix, rows, found.is_gene), found.normalization.base)

    @property
    def shape(self) -> tuple[int, int]:
        return self.view.shape

    def __getitem__(self, rows: slice | np.ndarray) -> sparse.csr_matrix:
        block = self.view[rows]
        return block if self.base is None else (block * np.float32(np.log(self.base))).expm1()
