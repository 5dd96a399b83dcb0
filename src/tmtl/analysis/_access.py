"""Reading a prediction, whose matrices may be on disk."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from tmtl._prediction_format import UNKNOWN, require_readable_prediction
from tmtl.arrays import blocks, group_sums
from tmtl.data import Matrix, MatrixView, as_dense, in_memory, labels_as_text, resolve_labels, row_slices

JOIN_ADVICE = 'Join predictions with anndata.concat(..., merge="first", uns_merge="first"), which keeps them.'
_READ_CELLS = 8192


def as_prediction(predicted: Any) -> AnnData:
    """A result of `predict` with its tables in memory, which `read_lazy` leaves on disk. Anything else is refused."""
    if not isinstance(predicted, AnnData):
        raise TypeError(f"Expected the AnnData that ts.tl.predict returns, not {type(predicted).__name__}.")
    if not predicted.n_obs or not predicted.n_vars:
        raise ValueError(f"The prediction has {predicted.n_obs} cells and {predicted.n_vars} proteins: it is empty.")
    if not predicted.isbacked and predicted.X is None:
        raise ValueError("The prediction has no .X. Pass what ts.tl.predict returns.")
    require_readable_prediction(predicted.uns.get("tmtl"))
    if isinstance(predicted.obs, pd.DataFrame):
        return predicted
    varm = {name: in_memory(array) for name, array in predicted.varm.items()}
    return AnnData(predicted.X, in_memory(predicted.obs), in_memory(predicted.var), predicted.uns, varm=varm)


def labels_of(predicted: AnnData, key: str) -> pd.Categorical:
    """A column of `.obs` as text, with the labels in use in the order of its categories, or else sorted."""
    texts = resolve_labels(predicted, key).to_numpy()
    column = predicted.obs.get(key)
    if column is None:
        return pd.Categorical(texts)
    ordered = labels_as_text(pd.Series(pd.Categorical(column).remove_unused_categories().categories))
    return pd.Categorical(texts, pd.Index(ordered, dtype=object).dropna().unique())


def novel_cells(predicted: AnnData) -> np.ndarray:
    """The mask of the cells that are unlike any in the reference."""
    if "tmtl_novel" not in predicted.obs:
        return np.zeros(predicted.n_obs, bool)
    return predicted.obs["tmtl_novel"].eq(True).to_numpy(dtype=bool, na_value=False)


def cell_types_of(predicted: AnnData) -> pd.Categorical:
    """The model's type of each cell, and "Unknown" for novel cells. A prediction saved without the column gets it."""
    if "tmtl_cell_type" in predicted.obs:
        return labels_of(predicted, "tmtl_cell_type")
    types = labels_of(predicted, "tmtl_domain")
    if UNKNOWN not in types.categories:
        types = types.add_categories(UNKNOWN)
    types[novel_cells(predicted)] = UNKNOWN
    return types.remove_unused_categories()


def dense_part(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Some rows and columns as float32. They are read in blocks, so that no second copy of them all is held."""
    part = np.empty((len(rows), len(columns)), np.float32)
    order = np.argsort(rows, kind="stable")
    view = MatrixView(matrix, rows[order], columns)
    is_dense = isinstance(matrix, np.ndarray)
    for block in blocks(len(rows), _READ_CELLS):
        part[order[block]] = matrix[np.ix_(rows[order[block]], columns)] if is_dense else view[block].toarray()
    return part


def group_means(
    matrix: Matrix, codes: np.ndarray, n_groups: int, *functions: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """(1 + functions, groups, columns): the means of the values, and of each function of them. Code -1 is no group."""
    if isinstance(matrix, MatrixView) and matrix.rows is None and matrix.columns is None:
        matrix = matrix.base  # the view would make dense rows sparse
    sums = np.zeros((1 + len(functions), n_groups + 1, matrix.shape[1]))
    for rows in row_slices(matrix.shape[0], 4 * matrix.shape[1]):
        values = as_dense(matrix[rows]).astype(np.float64)
        for total, summand in zip(sums, [values, *(function(values) for function in functions)], strict=True):
            total += group_sums(codes[rows] + 1, summand, n_groups + 1)
    return sums[:, 1:] / np.maximum(np.bincount(codes + 1, minlength=n_groups + 1)[1:], 1)[:, None]
