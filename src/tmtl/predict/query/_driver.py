"""The one way from a query to its prediction, for a study's result and a model alike."""

from collections.abc import Callable, Mapping
from contextlib import closing
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse
from tqdm.auto import tqdm

from tmtl._limits import require_memory
from tmtl._prediction_format import PREDICTION_FORMAT
from tmtl._text import warn
from tmtl.data import SCALED_KEY, STAMP, in_memory, is_stored, own_arrays, take_rows, zero_filled_advice
from tmtl.predict.query._blocks import map_blocks
from tmtl.predict.query._cluster import Cluster
from tmtl.predict.query._query import Query
from tmtl.predict.query._request import Request

#: From a block of cells and its part of some arrays to their outputs, by their place in an AnnData, such as "X" or
#: "obs/name". What it gives as "sums" is added up over the blocks.
Predictor = Callable[..., dict[str, np.ndarray]]
#: From a matrix's place and shape to a float32 array that takes its rows.
Allocator = Callable[[str, tuple[int, ...]], Any]

_MEMORY_REMEDY = "Predict fewer cells at a time. With a model, `tmtl predict` writes to a file as it goes."


def predict_cells(
    query: Query,
    predictor: Predictor,
    by_cell: Mapping[str, Any],
    proteins: pd.Index,
    request: Request,
    *,
    allocate: Allocator | None = None,
    cluster: Cluster | None = None,
) -> tuple[AnnData, Any]:
    """The prediction and its "sums". If `allocate` gives the matrices a place, such as a file, it is without them."""
    n_cells, n_empty, sums = len(query.cells), 0, 0
    if allocate is None:  # before Dask gathers any block
        require_memory(4 * n_cells * len(proteins), "The prediction", _MEMORY_REMEDY)
    counting = partial(_with_empty_cells, predictor)
    outputs: dict[str, Any] = {}
    if cluster is None:
        blocks = map_blocks(
            counting, query.matrix, query.reader, query.cells, by_cell, request.chunk_size, request.n_threads
        )
    else:
        blocks = cluster.map_blocks(counting, query, by_cell, proteins, request)
    bar = tqdm(total=n_cells, desc="Predicting", unit=" cells", unit_scale=True, disable=not request.progress)
    with bar, closing(blocks):
        for rows, (block, n_empty_here) in blocks:
            n_empty, sums = n_empty + n_empty_here, sums + block.pop("sums", 0)
            outputs = outputs or _room_for(block, n_cells, allocate)
            for place, values in block.items():
                outputs[place][rows] = values
            bar.update(rows.stop - rows.start)
    if n_empty and query.expected.takes_counts:
        advice = zero_filled_advice(query.place) or " Drop them."
        warn(f"{n_empty} cells have no counts in the reference's genes, so their predictions mean little.{advice}")
    result = _annotated_like(query, proteins, copy=allocate is None)
    for place, values in outputs.items():
        slot, _, name = place.partition("/")
        if isinstance(values, np.ndarray) and name:
            getattr(result, slot)[name] = values
    result.X = None if allocate else outputs["X"]
    result.uns["tmtl"] = PREDICTION_FORMAT | ({} if request.interval is None else {"interval": request.interval})
    return result, sums


def _room_for(block: Mapping[str, np.ndarray], n_cells: int, allocate: Allocator | None) -> dict[str, Any]:
    """A place for all cells' values of each output that the first block has."""
    if allocate is None:
        require_memory(n_cells * sum(values[:1].nbytes for values in block.values()), "The prediction", _MEMORY_REMEDY)
    room = {}
    for place, values in block.items():
        shape = (n_cells, *values.shape[1:])
        room[place] = allocate(place, shape) if allocate and values.ndim > 1 else np.empty(shape, values.dtype)
    return room


def _with_empty_cells(predictor: Predictor, block: sparse.csr_matrix, **by_cell: np.ndarray) -> tuple[dict, int]:
    return predictor(block, **by_cell), int((np.diff(block.indptr) == 0).sum())


def _annotated_like(query: Query, proteins: pd.Index, *, copy: bool) -> AnnData:
    """An AnnData without values, with the query's cell annotations, embeddings and category colours."""
    data, rna = query.data, query.rna
    obs, uns = query.obs.copy(deep=copy), dict(rna.uns)
    if STAMP in obs:
        del obs[STAMP]
    obsm = {name: value for name, value in rna.obsm.items() if name != SCALED_KEY}
    obsm = {name: value if is_stored(value) and not copy else in_memory(value) for name, value in obsm.items()}
    obsm = deepcopy(obsm) if copy else obsm
    if isinstance(data, MuData):
        pulled = [
            f"{name}:{column}"
            for name, adata in data.mod.items()
            for column in (adata.obs if adata is rna else [STAMP])
        ]
        shared_obs = data.obs.drop(columns=[*pulled, *obs.columns], errors="ignore")
        uns |= data.uns
        in_step = data.obs_names.equals(obs.index)  # which also serves where barcodes repeat
        if in_step or data.obs_names.is_unique:
            rows = np.arange(len(obs)) if in_step else data.obs_names.get_indexer(obs.index)
            obs = pd.concat([shared_obs.reset_index(drop=True).reindex(rows).set_axis(obs.index), obs], axis=1)
            if (rows >= 0).all():
                arrays = own_arrays(data, "obs")
                obsm |= {name: take_rows(in_memory(array), rows, obs.index) for name, array in arrays.items()}
    colors = {name: np.array(uns[name]) for name in (f"{column}_colors" for column in obs) if name in uns}
    return AnnData(obs=obs, var=pd.DataFrame(index=proteins), obsm=obsm, uns=colors)
