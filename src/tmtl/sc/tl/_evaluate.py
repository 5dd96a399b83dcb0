"""Scoring a prediction against measured antibodies."""

from collections.abc import Mapping

import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl.analysis.evaluation import Comparison, score_table


def evaluate(
    predicted: AnnData,
    cite: MuData | AnnData,
    *,
    groupby: str | None = None,
    batch_key: str | None = None,
    sample_key: str | None = None,
    antibodies: Mapping[str, str | None] | None = None,
    layer: str | None = None,
    rna_mod: str | None = None,
    prot_mod: str | None = None,
) -> pd.DataFrame:
    """Score each predicted protein against the antibody counts of the same cells.

    The score is the correlation of a protein's prediction with the log counts of its antibody, after each cell's
    background is taken out of both. That background comes from the other antibodies' counts, so a score depends on
    no other protein's prediction, and a constant scores zero.

    Cells are matched by barcode, and antibodies by antigen. A protein is not scored in the cells whose antibody was
    given to the model with ``measured=True``. Of over 100,000 cells, that many are drawn.

    Parameters
    ----------
    predicted
        What :func:`predict` returns. The model should not have been trained on these cells.
    cite
        Raw antibody counts: a MuData, an AnnData of RNA and antibodies, or one of antibodies alone.
        ``own_mrna`` needs the RNA.
    groupby
        The column of cell types, in the ``.obs`` of either. By default the model's own, ``"tmtl_domain"``.
    batch_key
        The column of batches, whose offsets are removed. By default, the one that was passed to :func:`predict`.
    sample_key
        The column of samples, in each of which every stain is judged. By default, the batches. Samples keep their
        offsets.
    antibodies
        The antigen of any antibody whose name is not recognised, or `None` to match it with nothing.
    layer
        The layer that holds the counts, if it is not found by itself.
    rna_mod, prot_mod
        The modalities, if they do not have usual names.

    Returns
    -------
    One row for each protein that has an antibody, indexed by the protein's name.

    ``antibody``, ``n_cells``
        The antibody's name in `cite`, and the number of cells scored.
    ``pearson``, ``pearson_within``
        The score over all cells, and after removing each type's mean.
    ``own_mrna``
        The score of the protein's own gene, averaged over each cell's 30 nearest neighbours: what you have without a
        model. It is taken on up to 20,000 cells, and is NaN if `cite` lacks the gene.
    ``ceiling``, ``ceiling_within``
        The most that any prediction can reach, given the noise of counting.
    ``baseline``
        The score that the types' measured means reach: what the cell type alone tells of the protein.
    ``stain_signal``
        The share of the stain's variance, beyond the background, that is not counting noise.
    ``failed_samples``
        The samples in which the stain failed, or no cell carries the antigen, joined by commas. If the stain is sound
        in any other sample, their cells are left out of the protein's scores.
    ``verdict``
        ``"stain shows nothing"`` if `stain_signal` is under 0.2, or the stain hardly varies or failed in every sample.
        Otherwise ``"well predicted"`` from 0.7 of the ceiling, ``"partly predicted"`` from 0.4 of it, and ``"RNA does
        not predict it"`` below that, under 0.3, or within chance. Under ten cells, ``"too few cells"``.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=800, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> reference, cite = (mdata[mdata.obs["batch"] == batch].copy() for batch in ["B1", "B2"])
    >>> predicted = ts.tl.predict(cite, ts.tl.train(reference, progress=False))
    >>> scores = ts.tl.evaluate(predicted, cite)
    >>> bool((scores["pearson"] < scores["ceiling"]).all())
    True
    """
    comparison = Comparison.of(
        predicted,
        cite,
        groupby=groupby,
        batch_key=batch_key,
        sample_key=sample_key,
        antibodies=antibodies,
        layer=layer,
        rna_mod=rna_mod,
        prot_mod=prot_mod,
    )
    return score_table(comparison)
