"""A query whose matrix is chosen and whose genes are matched."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from tmtl.data import Matrix, find_modality, in_memory, resolve_labels
from tmtl.data.names import GeneMatch
from tmtl.predict.query._blocks import BlockReader, read_rows
from tmtl.predict.query._values import ReferenceRna, choose_values


@dataclass(frozen=True, eq=False)
class Query:
    """Cells to predict. Their values come as checked float32 CSR, with the expected genes as the columns."""

    data: AnnData | MuData
    rna: AnnData
    obs: pd.DataFrame
    expected: ReferenceRna
    genes: GeneMatch
    matrix: Matrix
    #: What turns a stored block of `matrix` into values.
    reader: BlockReader
    #: Where the user finds `matrix`.
    place: str = "X"

    @property
    def cells(self) -> pd.Index:
        """The cells' names, which may repeat."""
        return self.obs.index

    def labels(self, key: str) -> pd.Categorical:
        """Each cell's label as text."""
        labels = resolve_labels(self.data, key)
        return pd.Categorical(labels if labels.index.equals(self.cells) else labels.reindex(self.cells))

    def batches(self, key: str | None) -> pd.Categorical:
        """Each cell's batch. Cells without one form a batch of their own."""
        if key is None:
            return pd.Categorical.from_codes(np.zeros(len(self.cells), dtype=np.int8), [""])
        batches = self.labels(key)
        return batches.add_categories("").fillna("") if batches.isna().any() else batches

    def read(self, rows: np.ndarray) -> sparse.csr_matrix:
        """The values of some cells, given by increasing row numbers."""
        return read_rows(self.matrix, self.reader, self.cells, rows)


def open_query(data: AnnData | MuData, expected: ReferenceRna, *, layer: str | None, rna_mod: str | None) -> Query:
    """Find the RNA, the matrix that is on the reference's scale, and the reference's genes."""
    if not isinstance(data, MuData | AnnData):
        raise TypeError(f"The query must be an AnnData or a MuData, not {type(data).__name__}.")
    rna = data.mod[find_modality(list(data.mod), "rna", rna_mod)] if isinstance(data, MuData) else data
    if not rna.n_obs:
        raise ValueError("The query has no cells. Check the filter that selected them.")
    obs = in_memory(rna.obs)
    values = choose_values(rna, expected, layer)
    values.genes.log()
    return Query(data, rna, obs, expected, values.genes, values.matrix, values.reader, values.place)
