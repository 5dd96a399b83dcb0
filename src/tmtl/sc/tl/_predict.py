"""Proteins for cells of which only the RNA is known."""

from typing import Literal

from anndata import AnnData
from mudata import MuData

from tmtl._checks import check_choice

from .._store import DEFAULT_METHOD
from ._predict_study import predict_with_study
from ._request import Request


def predict(
    query: AnnData | MuData,
    reference: MuData,
    domain_key: str | None = None,
    *,
    method: str = DEFAULT_METHOD,
    unseen: Literal["nan", "pooled"] = "nan",
    interval: float | None = None,
    max_missing: float = 0.2,
    layer: str | None = None,
    rna_mod: str | None = None,
    chunk_size: int | None = None,
    key: str = "tmtl",
    batch_key: str | None = None,
) -> AnnData:
    """Predict proteins from raw RNA counts, each cell by the model of its cell type.

    The counts are normalised as the reference's were. Genes are matched by name, in any order.

    Parameters
    ----------
    query
        Raw RNA counts, in memory or backed. It is not changed. If you normalised the reference yourself, normalise the
        query in the same way.
    reference
        A result of :func:`tmtl`, which may have been saved and read back.
    domain_key
        The column of the query's ``.obs`` that holds the cell types, named as in the reference. By default, the column
        that the reference was fitted with.
    method
        One of the fitted methods.
    unseen
        What to do with cells that have no label, or whose type has no model: give NaN and a warning, or use one ridge
        model of all the reference's cells (``"pooled"``), which has neither held-out scores nor intervals.
    interval
        The coverage of prediction intervals, such as 0.9. They come from the reference's held-out errors, so they hold
        for cells like the reference's, and are too narrow after a batch effect.
    max_missing
        The largest share of the model's genes that the query may lack. Missing genes are set to the reference's mean.
    layer
        The layer that holds the counts. By default ``"counts"`` if there is one, and otherwise ``X``.
    rna_mod
        The query's RNA modality, if it does not have a usual name.
    chunk_size
        The number of cells read at once. By default, as many as make 16 million values.
    key
        The `key_added` of the reference's run.
    batch_key
        The column of the query's batches.

    Returns
    -------
    A new AnnData of cells by proteins, with the query's ``.obs``, ``.obsm`` and category colours.

    ``.X``
        The predictions, on the scale of the reference's prepared proteins (CLR by default).
    ``.layers["lower"]``, ``.layers["upper"]``
        The ends of the intervals, if `interval` is given.
    ``.obs["tmtl_model"]``
        `method`, ``"pooled_ridge"``, or missing where there is no prediction.
    ``.varm["pearson"]``
        Each protein's held-out correlation in each of the cell types in ``.uns["tmtl"]["domains"]``.
    ``.uns["tmtl"]``
        ``method``, ``domains``, ``missing_genes``, ``unseen_domains`` and, if given, ``interval``.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=1200, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> reference, query = (mdata[mdata.obs["batch"] == batch].copy() for batch in ["B1", "B2"])
    >>> ts.pp.prepare(reference)
    >>> ts.tl.tmtl(reference, n_splits=2, methods="adaptive", progress=False)
    >>> predicted = ts.tl.predict(query, reference, domain_key="cell_type", interval=0.9)
    >>> predicted.n_obs, bool((predicted.layers["lower"] < predicted.X).all())
    (600, True)
    """
    check_choice("unseen", unseen, ("nan", "pooled"))
    request = Request(
        domain_key=domain_key,
        batch_key=batch_key,
        interval=interval,
        max_missing=max_missing,
        layer=layer,
        rna_mod=rna_mod,
        chunk_size=chunk_size,
    )
    return predict_with_study(query, reference, request, method=method, unseen=unseen, key=key)
