"""Training a model that puts proteins on new cells."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
from anndata import AnnData
from mudata import MuData

from tmtl._checks import count_jobs
from tmtl.model import Model

from .._docs import shared_docs
from ._load_model import as_model
from ._tmtl import seed_from
from ._training import USUAL_KEY, ReferenceOptions, train_on_one, train_on_several, with_own_options


@shared_docs()
def train(
    reference: MuData | AnnData | Mapping[str, MuData | AnnData | Mapping[str, Any]],
    domain_key: str | None = USUAL_KEY,
    *,
    batch_key: str | None = None,
    sample_key: str | None = None,
    genes: Iterable[str] | None = None,
    base: Model | str | PathLike[str] | None = None,
    exclude_proteins: Sequence[str] = (),
    antibodies: Mapping[str, str | None] | None = None,
    cell_types: Mapping[str, str | None] | None = None,
    layer: str | None = None,
    allow_fractional: bool = False,
    n_jobs: int | None = None,
    rng: int | np.random.Generator | None = 0,
    progress: bool = True,
    rna_mod: str | None = None,
    prot_mod: str | None = None,
    source: Mapping[str, Any] | None = None,
) -> Model:
    """Train a model of every protein from raw CITE-seq counts, for use with :func:`predict`.

    It chooses its own genes, and fits a model of each cell type that borrows from the others. No preparation is needed.

    Parameters
    ----------
    reference
        Raw counts of RNA and proteins, in memory or backed: a MuData, or an AnnData that holds both. It is not changed.
        Or a mapping from names to several such studies, which may differ in genes, antibodies and labels. Their
        proteins are then named by antigen, controls and hashtags are left out, and each of the keys below is used in
        the studies that have its column. To give a study options of its own, pass
        ``dict(data=mdata, batch_key="run")`` in its place.
    domain_key
        The column of ``.obs`` that holds the cell types; cells without a label are left out. With `None`, or by default
        if there is no column ``"cell_type"``, the cells are clustered instead, and a warning says so.
    batch_key
        The column of batches. Each gets offsets of its own and may have its own antibody panel, and the held-out
        scores and intervals then come from held-out batches.
    sample_key
        The column of biological replicates, such as donors. Their differences are kept, and the model learns how
        well it predicts them, which :func:`differential` needs.
    genes
        The only genes that the model may read, as symbols or IDs: those of a targeted or spatial panel, say.
    base
        A model, its file or a data set's name, to adapt to the cells of `reference`, which may be few. Cell types and
        proteins that only one of the two has are kept.
    exclude_proteins
        Proteins to leave out, such as isotype controls and hashtags.
    antibodies
        The antigen of each antibody that :func:`tmtl.sc.get.antibodies` gets wrong, or `None` to match it to nothing.
        With one study, the protein takes that name.
    cell_types
        The type that a label stands for, or `None` to have its cells labelled from the data; ``"*"`` is any label
        that would become a new type. Other labels of several studies, or of a pilot and its base, are reconciled from
        the data; see ``model.info["cell_types"]``.
    layer
        The layer that holds the counts; ``"raw"`` is ``.raw``. By default the matrix with the counts of the most genes.
    allow_fractional
        Accept counts that are not whole numbers, as after ambient-RNA removal.
    n_jobs
        The number of threads. By default one; -1 uses every core.
    rng
        A seed or a generator; `None` draws a new seed. The same seed gives the same model for any `n_jobs`.
    {progress}
    {modalities}
    source
        Notes on where the reference came from, as plain values. They are stored in ``model.info["source"]``.

    Returns
    -------
    The model. It holds no cell's data or name. Write it with ``model.save(path)``, and read it with
    :func:`tmtl.sc.load_model`.

    Examples
    --------
    {example_counts}
    >>> model = ts.tl.train(mdata, domain_key="cell_type", batch_key="batch", progress=False)
    >>> len(model.proteins), sorted(model.domains)
    (8, ['CD4 T', 'CD8 T', 'Monocyte'])
    """
    if not isinstance(reference, MuData | AnnData | Mapping):
        raise TypeError(
            f"The reference must be a MuData, an AnnData or a mapping of them, not {type(reference).__name__}. "
            "See ts.read."
        )
    count_jobs(n_jobs, "threads")
    run = {"seed": seed_from(rng), "n_jobs": n_jobs, "progress": progress}
    options = ReferenceOptions(
        domain_key=domain_key,
        batch_key=batch_key,
        sample_key=sample_key,
        genes=genes if genes is None or isinstance(genes, str) else list(genes),
        exclude_proteins=exclude_proteins,
        antibodies=antibodies,
        cell_types=cell_types,
        layer=layer,
        allow_fractional=allow_fractional,
        rna_mod=rna_mod,
        prot_mod=prot_mod,
        source=source,
    )
    if isinstance(reference, Mapping) and not isinstance(reference, MuData):
        studies = with_own_options(reference, options)
        if len(studies) > 1:
            if base is not None:
                raise ValueError("`base` adapts a model to one study. Pass one, or add the base's studies to these.")
            return train_on_several(studies, source, **run)
        ((reference, options),) = studies.values()
    model = None if base is None else as_model(base, "base", n_jobs=n_jobs, progress=progress)
    return train_on_one(reference, options, model, **run)
