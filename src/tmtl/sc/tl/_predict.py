"""Proteins for cells of which only the RNA is known."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Literal

import numpy as np
from anndata import AnnData
from mudata import MuData

from tmtl._checks import check_choice
from tmtl.data.results import DEFAULT_METHOD
from tmtl.io import open_backed
from tmtl.model import Model
from tmtl.predict import predict_with_model
from tmtl.predict.query import Request
from tmtl.sc._study import predict_with_study

from .._docs import shared_docs
from ._load_model import as_model


@shared_docs()
def predict(
    query: AnnData | MuData | str | PathLike[str],
    reference: Model | MuData | str | PathLike[str] = "human_immune",
    domain_key: str | None = None,
    *,
    batch_key: str | None = None,
    align: bool | None = None,
    measured: bool = False,
    interval: float | None = None,
    max_missing: float | None = None,
    layer: str | None = None,
    rna_mod: str | None = None,
    prot_mod: str | None = None,
    chunk_size: int | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
    method: str = DEFAULT_METHOD,
    unseen: Literal["nan", "pooled"] = "nan",
    key: str = "tmtl",
) -> AnnData:
    """Predict proteins from raw RNA counts, with a trained model or with the result of a study.

    A model of :func:`train` needs no labels: it routes each cell among its cell types, aligns the query to its
    reference and estimates the genes that are missing. A result of :func:`tmtl` applies the coefficients of each
    cell's type as they are.

    Genes are matched in any order, by Ensembl ID or by the names in the index or column of ``.var`` that fits best.
    Genes that were filled in with zeros count as missing.

    Parameters
    ----------
    query
        Raw RNA counts: in memory, backed, or a Dask array, whose blocks are predicted on the current Dask cluster. It
        is not changed. Or the path of a file that :func:`tmtl.sc.read` opens, whose matrix stays on disk if its format
        allows. If you normalised a study's reference yourself, normalise the query in the same way.
    reference
        A model, its file or a data set's name (see :func:`tmtl.sc.load_model`), or a result of :func:`tmtl`.
        By default, the model of human blood and bone marrow that comes with the package.
    domain_key
        The column of the query's ``.obs`` that holds the cell types, named as in the reference. A model uses the
        labels that it knows, and routes the other cells. For a study, the default is the column it was fitted with.
    batch_key
        The column with each cell's sample or run. A model gives batches of one platform one correction, so differences
        between them are kept. Only batches that differ in most genes are corrected apart, with a warning. A study
        fitted with `batch_key` uses the models of the batch of the same name, and otherwise their mean.
    align
        Whether a model corrects the shift between the query and its reference, as it does by default. Without it,
        each cell's prediction is independent of the other cells.
    measured
        Whether a model also uses the query's own antibody counts to improve the other proteins. They are matched by
        antigen, and a stain that does not follow its prediction is hardly used.
    interval
        The coverage of prediction intervals, such as 0.9. They come from the reference's held-out errors. A model
        widens them for a query that is further from the reference than its held-out cells were.
    max_missing
        The largest share of the model's genes that the query may lack. By default 0.2 for a study, which sets them to
        the reference's mean. A model refuses only a query with next to none of its genes.
    layer
        The layer to read; ``"raw"`` is ``.raw``. By default, the matrix with the counts of the most genes, or else
        normalised values from which counts can be recovered. For a study of RNA that you normalised, the first matrix
        with values of that kind.
    rna_mod, prot_mod
        The query's RNA modality and, for `measured`, its protein modality, if they do not have usual names.
    chunk_size
        The number of cells predicted at once. By default, as many as make 16 million values, and at most 2,048.
    n_jobs
        The number of threads, which does not change the result. By default one; -1 uses every core. The blocks of a
        Dask array are spread by its scheduler instead.
    {progress}
    method
        For a study: one of the fitted methods.
    unseen
        For a study: what to do with cells that have no label, or whose type has no model. Give NaN and a warning, or
        use one ridge model of all the reference's cells (``"pooled"``), which has no held-out scores or intervals.
    key
        For a study: the `key_added` of its run.

    Returns
    -------
    A new AnnData of cells by proteins, with the query's ``.obs``, ``.obsm`` and category colours.

    ``.X``
        The predictions, on the scale of the reference's proteins (CLR by default).
    ``.layers["positive"]``, ``.layers["signal"]``
        From a model: the probability that the cell carries the antigen, and its level above background, which is zero
        where that probability is under 0.5. Both are zero in novel cells.
    ``.layers["lower"]``, ``.layers["upper"]``
        The ends of the intervals, if `interval` is given.
    ``.varm["pearson"]``
        Each protein's held-out correlation in each of the cell types in ``.uns["tmtl"]["domains"]``.
    ``.uns["tmtl"]``
        ``domains``, ``missing_genes``, ``unseen_domains`` and, if given, ``interval``; ``method`` for a study, and
        ``padded_genes`` (filled with zeros in only some cells),
        ``align``, ``measured`` and ``model`` (its name, version, studies and citations) for a model.
    ``.obs["tmtl_domain"]``, ``.obs["tmtl_confidence"]``, ``.obs["tmtl_novel"]``
        From a model: the likeliest cell type, its probability, and whether the cell is unlike any in the reference.
    ``.obs["tmtl_cell_type"]``
        From a model: the likeliest cell type, or ``"Unknown"`` for a novel cell.
    ``.obs["tmtl_total"]``
        From a model: the sum of the cell's predictions, by which later tools notice that ``X`` was transformed.
    ``.obsm["tmtl_probabilities"]``
        From a model: the probability of each of the cell types in ``.uns["tmtl"]["domains"]``.
    ``.var["expected_pearson"]``, ``.var["pearson"]``
        From a model: each protein's score in :func:`evaluate`, as expected in this query and as it was in the
        reference's held-out cells.
    ``.var["sd"]``
        From a model: the SD of each protein's predictions over the whole query.
    ``.var["callable"]``, ``.var["stain"]``, ``.var["threshold"]``
        From a model: whether the reference's stain had two modes, what else it showed, and the one value of ``X``
        that best sums up the calls, which also depend on a cell's type.
    ``.var["measured"]``, ``.obs["tmtl_measured"]``
        From a model: whether the protein's own counts were used, and the names of those proteins.
    ``.varm["sample_*"]``
        From a model trained with `sample_key`: its errors between samples, which :func:`differential` reads.
    ``.obs["tmtl_model"]``
        From a study: `method`, ``"nearest_types"`` for a type too small to model, ``"pooled_ridge"``, or missing where
        there is no prediction.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=800, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> reference, query = (mdata[mdata.obs["batch"] == batch].copy() for batch in ["B1", "B2"])
    >>> model = ts.tl.train(reference, domain_key="cell_type", progress=False)
    >>> predicted = ts.tl.predict(query["rna"], model, interval=0.9)
    >>> predicted.shape, predicted.obs["tmtl_cell_type"].value_counts().index[0]
    ((400, 8), 'CD4 T')
    """
    check_choice("unseen", unseen, ("nan", "pooled"))
    if not isinstance(measured, bool | np.bool_):
        raise TypeError("`measured` must be True or False. To use only some antibodies, pass a query with only those.")
    request = Request(
        domain_key=domain_key,
        batch_key=batch_key,
        interval=interval,
        max_missing=max_missing,
        layer=layer,
        rna_mod=rna_mod,
        prot_mod=prot_mod,
        measured=measured,
        chunk_size=chunk_size,
        n_jobs=n_jobs,
        progress=progress,
    )
    if isinstance(reference, MuData):
        if align:
            raise ValueError("A study's result cannot align a query. Train a model with ts.tl.train, or omit `align`.")
        if measured:
            raise ValueError("A study's result cannot use `measured`. Train a model with ts.tl.train, or omit it.")
        with _opened(query, batch_key) as cells:
            return predict_with_study(cells, reference, request, method=method, unseen=unseen, key=key)
    if not isinstance(reference, Model | str | PathLike):
        raise TypeError(
            f"The reference must be a model of ts.tl.train, or a MuData with a result of ts.tl.tmtl, not "
            f"{type(reference).__name__}. The query comes first."
        )
    study_options = {"method": method != DEFAULT_METHOD, "unseen": unseen != "nan", "key": key != "tmtl"}
    if given := [name for name, is_given in study_options.items() if is_given]:
        raise ValueError(f"`{given[0]}` applies to a result of ts.tl.tmtl, and not to a trained model. Omit it.")
    model = as_model(reference, "reference", n_jobs=n_jobs, progress=progress)
    with _opened(query, batch_key) as cells:
        return predict_with_model(cells, model, request, align=align is None or bool(align))


@contextmanager
def _opened(query: AnnData | MuData | str | PathLike[str], batch_key: str | None) -> Iterator[AnnData | MuData]:
    if isinstance(query, str | PathLike):
        with open_backed(query, batch_key=batch_key) as opened:
            yield opened.data
    else:
        yield query
