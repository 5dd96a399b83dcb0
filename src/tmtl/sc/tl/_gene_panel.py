"""Choosing the genes of a targeted or spatial assay."""

import logging
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl._text import sample, warn
from tmtl.analysis.panels import PanelRequest, choose_panel
from tmtl.data import DEFAULT_DOMAIN_KEY, has_labels, resolve_modalities, view_as_mudata
from tmtl.data.names import antibody_kinds, unique_names
from tmtl.sc._model import read_reference

from .._docs import shared_docs
from ._tmtl import seed_from
from ._training_options import USUAL_KEY

logger = logging.getLogger(__name__)


@shared_docs()
def gene_panel(
    cite: MuData | AnnData,
    n_genes: int = 100,
    domain_key: str | None = USUAL_KEY,
    *,
    proteins: Iterable[str] | None = None,
    targets: Iterable[str] | None = None,
    keep: Iterable[str] = (),
    exclude: Iterable[str] = (),
    allow: Iterable[str] = (),
    batch_key: str | None = None,
    sample_key: str | None = None,
    exclude_proteins: Sequence[str] = (),
    layer: str | None = None,
    allow_fractional: bool = False,
    rng: int | np.random.Generator | None = 0,
    rna_mod: str | None = None,
    prot_mod: str | None = None,
) -> pd.DataFrame:
    """Rank genes for a targeted or spatial assay, so that few of them predict the proteins.

    A joint-sparse fit finds what the genes say about the proteins in each cell type. Genes are then taken one by one,
    for what they add between and within types. A quarter of the cells play no part in that, and score the panel.

    Parameters
    ----------
    cite
        Raw counts of RNA and proteins, as for :func:`train`. It is not changed.
    n_genes
        The size of the panel, with the genes of `keep`.
    domain_key
        The column of ``.obs`` that holds the cell types. With `None`, or by default if there is no column
        ``"cell_type"``, the cells are clustered instead, and a warning says so.
    proteins
        The proteins to serve. By default all. Isotype controls and hashtags are always left out.
    targets
        The cell types that matter most. By default all count, and a rare one more than its share of the cells.
    keep
        Genes that the panel must have, such as a base panel, as symbols or IDs. They come first.
    exclude
        Genes that cannot be probed.
    allow
        Kinds of genes to consider, of those that are otherwise passed over: ``"mitochondrial"``, ``"ribosomal"``,
        ``"sex-linked"`` and ``"vdj"`` (the variable segments of antigen receptors).
    batch_key
        The column of batches. Their offsets are removed, and their antibody panels may differ.
    sample_key
        The column of biological replicates. Whole samples are then held out, in place of cells.
    exclude_proteins, layer, allow_fractional
        As for :func:`train`.
    rng
        A seed or a generator, which decides what is held out; `None` draws a new seed.
    {modalities}

    Returns
    -------
    A table indexed by gene, in the order chosen. A row's scores are those of the panel up to that gene, from a model
    that sees only those genes' counts, also for the library size. They are means over the proteins.

    ``score``, ``score_se``
        The held-out score within cell types, which :func:`evaluate` calls ``pearson_within``, and its standard error.
        A warning says if it is no better than chance.
    ``score_overall``
        The same over all cells, which :func:`evaluate` calls ``pearson``.
    ``score_targets``
        With `targets`, the mean of their own scores.
    ``interpolated``
        Whether the scores lie between those of two sizes that were fitted. Round sizes and the last are fitted.
    ``proteins``
        Up to five proteins that the gene clearly helps beyond the genes above it, the best first.
    ``kept``
        Whether the gene is from `keep`.

    ``.attrs["passed_over"]`` lists the genes of each kind that were passed over.

    Examples
    --------
    {example_counts}
    >>> panel = ts.tl.gene_panel(mdata, n_genes=10)
    >>> len(panel), bool(panel["score"].iloc[-1] > panel["score"].iloc[0])
    (10, True)
    >>> model = ts.tl.train(mdata, genes=panel.index, progress=False)
    """
    if not isinstance(cite, MuData | AnnData):
        raise TypeError(f"The CITE-seq data must be a MuData or an AnnData, not {type(cite).__name__}. See ts.read.")
    seed = seed_from(rng)
    if domain_key is USUAL_KEY:
        domain_key = DEFAULT_DOMAIN_KEY if has_labels(cite, DEFAULT_DOMAIN_KEY) else None
    reference, _ = read_reference(
        cite,
        domain_key=domain_key,
        batch_key=batch_key,
        sample_key=sample_key,
        exclude_proteins=_with_controls(cite, exclude_proteins, rna_mod, prot_mod),
        layer=layer,
        allow_fractional=allow_fractional,
        rna_mod=rna_mod,
        prot_mod=prot_mod,
    )
    request = PanelRequest.of(
        reference, n_genes, proteins=proteins, targets=targets, keep=keep, exclude=exclude, allow=allow
    )
    table = choose_panel(reference, request, seed)
    if domain_key is None:
        warn("The cells have no labels, so clusters stood in for types. To use cell types, name them with domain_key=.")
    return table


def _with_controls(
    cite: MuData | AnnData, excluded: Sequence[str] | None, rna_mod: str | None, prot_mod: str | None
) -> list[str]:
    """The `excluded` proteins, and the antibodies that are named like controls or tags: no gene should serve those."""
    named = [excluded] if isinstance(excluded, str) else list(() if excluded is None else excluded)
    mdata = view_as_mudata(cite, prot_mod=prot_mod) if isinstance(cite, AnnData) else cite
    names = unique_names(mdata.mod[resolve_modalities(mdata, rna_mod, prot_mod)[1]].var_names)
    controls = [name for name in names[antibody_kinds(names) != "antigen"] if name not in named]
    if controls:
        logger.warning("Left out these controls and tags: %s.", sample(controls, 10))
    return named + controls
