"""Reading the cells that are to be predicted: their genes, in chunks, and their annotations."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._counts import Matrix, as_csr, check_counts, check_finite, row_slices
from .._prepared import SCALED_KEY, RnaTransform
from .._resolve import find_modality
from .._text import sample, warn


def missing_genes(genes: pd.Index, transform: RnaTransform, max_missing: float) -> pd.Index:
    """The model's genes that the query lacks. Any is a warning, and too many an error."""
    missing = transform.genes[~transform.genes.isin(genes)]
    count = f"The query lacks {len(missing)} of the model's {len(transform.genes)} genes ({sample(missing)})"
    if len(missing) == len(transform.genes):
        raise ValueError(f"{count}; its own are named {sample(genes)}. Name genes in the same way in both.")
    if len(missing) > max_missing * len(transform.genes):
        raise ValueError(
            f"{count}, which is more than max_missing={max_missing} allows. Pass the query with all its genes, fit "
            "the reference on the genes that both have, or raise `max_missing`."
        )
    if len(missing):
        warn(f"{count}. They are taken to be at the reference's mean, so errors are larger than the held-out ones.")
    return missing


def standardized_chunks(
    matrix: Matrix, cells: pd.Index, genes: pd.Index, transform: RnaTransform, chunk_size: int | None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Rows of the query, checked and normalised as the reference was."""
    read = np.flatnonzero(genes.isin(transform.library_genes) | genes.isin(transform.genes))
    names, n_empty = genes[read], 0
    if chunk_size is None:
        slices = row_slices(*matrix.shape)
    else:
        slices = (slice(start, min(start + chunk_size, len(cells))) for start in range(0, len(cells), chunk_size))
    for rows in slices:
        chunk = as_csr(matrix[rows])[:, read]
        if transform.takes_counts:
            check_counts(chunk, cells[rows], names, what="The query", allow_fractional=transform.allow_fractional)
            n_empty += int((chunk.getnnz(axis=1) == 0).sum())
        else:
            check_finite(chunk, cells[rows], names, what="The query")
        yield rows, transform.apply(chunk, names)
    if n_empty:
        warn(f"{n_empty} cells have no counts in the reference's genes, so their predictions mean little. Drop them.")


def annotated_like(query: AnnData | MuData, rna_mod: str | None, values: np.ndarray, proteins: pd.Index) -> AnnData:
    """An AnnData of `values` with copies of the query's cell annotations, embeddings and category colours."""
    rna = query.mod[find_modality(list(query.mod), "rna", rna_mod)] if isinstance(query, MuData) else query
    obs, obsm, uns = rna.obs.copy(), dict(rna.obsm), dict(rna.uns)
    obsm.pop(SCALED_KEY, None)
    obsm = {name: value.copy() for name, value in obsm.items()}
    if isinstance(query, MuData):
        pulled = [f"{name}:{column}" for name, adata in query.mod.items() for column in adata.obs]
        obs = query.obs.drop(columns=[*pulled, *obs.columns], errors="ignore").reindex(obs.index).join(obs)
        uns |= query.uns
        rows = query.obs_names.get_indexer(obs.index)
        if (rows >= 0).all():
            # A MuData keeps the mask of each modality's cells in .obsm too.
            shared = {name: value for name, value in query.obsm.items() if name not in query.mod}
            obsm |= {name: v.iloc[rows] if isinstance(v, pd.DataFrame) else v[rows] for name, v in shared.items()}
    colors = {name: np.array(uns[name]) for name in (f"{column}_colors" for column in obs) if name in uns}
    return AnnData(values, obs=obs, var=pd.DataFrame(index=proteins), obsm=obsm, uns=colors)
