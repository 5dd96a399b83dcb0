"""Proteins for cells of which only the RNA is known."""

from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl._checks import check_choice, check_count, check_number
from tmtl._limits import require_memory
from tmtl.study import StudyResult

from .._resolve import resolve_labels, rna_counts
from .._store import DEFAULT_METHOD, load
from .._text import sample, warn
from ..get._arrays import mean_over_splits
from ._query import annotated_like, missing_genes, standardized_chunks

_UNSEEN = -1  # what get_indexer gives for a label that has no model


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
    check_number("max_missing", max_missing, 0, 1)
    if chunk_size is not None:
        check_count("chunk_size", chunk_size)
    record = load(reference, key)
    study, transform, method_index = record.study, record.transform, record.method_index(method)
    radii = None if interval is None else _radii(study, method_index, interval)

    matrix, cells, genes = rna_counts(query, rna_mod=rna_mod, layer=layer, counts=transform.takes_counts)
    labels = resolve_labels(query, record.info.domain_key if domain_key is None else domain_key).reindex(cells)
    targets = pd.Index(study.targets, dtype=object).get_indexer(labels)
    missing = missing_genes(genes, transform, max_missing)
    shape = (len(cells), len(record.proteins))
    n_arrays = 1 if radii is None else 4
    require_memory(4 * n_arrays * shape[0] * shape[1], "The prediction", "Predict fewer cells at a time.")

    models = dict(enumerate(zip(study.coefs[method_index], study.intercepts[method_index], strict=True)))
    if unseen == "pooled":
        models[_UNSEEN] = (study.pooled_coef, study.pooled_intercept)
    values = np.full(shape, np.nan, dtype=np.float32)
    for rows, X in standardized_chunks(matrix, cells, genes, transform, chunk_size):
        for target in models.keys() & set(targets[rows]):
            coef, intercept = models[target]
            of_type = targets[rows] == target
            values[rows][of_type] = X[of_type] @ coef + intercept

    without_model = labels[targets == _UNSEEN]
    if len(without_model) and unseen == "nan":
        _warn_of_unseen(without_model, study)
    result = annotated_like(query, rna_mod, values, record.proteins)
    fallback = "pooled_ridge" if unseen == "pooled" else None
    result.obs["tmtl_model"] = pd.Categorical(np.array([method, fallback])[(targets == _UNSEEN).astype(int)])
    result.varm["pearson"] = mean_over_splits(study.protein_pearson[method_index], axis=1).T
    result.uns["tmtl"] = {
        "method": method,
        "domains": np.array(study.targets, dtype=object),
        "missing_genes": missing.to_numpy(dtype=object),
        "unseen_domains": without_model.dropna().unique(),
    }
    if radii is not None:
        half_widths = radii[targets]
        half_widths[targets == _UNSEEN] = np.nan
        result.layers["lower"], result.layers["upper"] = values - half_widths, values + half_widths
        result.uns["tmtl"]["interval"] = interval
    return result


def _radii(study: StudyResult, method_index: int, interval: float) -> np.ndarray:
    """(targets, proteins) half-widths, interpolated between the stored levels."""
    levels = study.interval_levels.astype(float).round(6)
    check_number("interval", interval, levels[0], levels[-1])
    place = float(np.interp(interval, levels, np.arange(len(levels))))
    below, above = (study.interval_radii[method_index, :, :, int(index)] for index in (np.floor(place), np.ceil(place)))
    return below + (above - below) * (place % 1)


def _warn_of_unseen(labels: pd.Series, study: StudyResult) -> None:
    causes = []
    if labels.notna().any():
        causes.append(
            f"the reference has no model of {sample(labels.dropna().unique(), 10)}, only of {sample(study.targets, 20)}"
        )
    if labels.isna().any():
        causes.append(f"{labels.isna().sum()} have no label")
    warn(
        f"{len(labels)} cells are predicted as NaN: {'; '.join(causes)}. "
        "Name cell types as in the reference, or pass unseen='pooled'."
    )
