"""Scoring a prediction against measured antibodies."""

from collections.abc import Mapping

import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl.analysis.evaluation import Comparison


def evaluate(
    predicted: AnnData,
    cite: MuData | AnnData,
    *,
    groupby: str | None = None,
    batch_key: str | None = None,
    antibodies: Mapping[str, str | None] | None = None,
    layer: str | None = None,
    prot_mod: str | None = None,
) -> pd.DataFrame:
    """Score each predicted protein against the antibody counts of the same cells.

    Cells are matched by barcode, and antibodies by antigen. A CLR depends on its panel, so each cell's mean over the
    shared proteins is subtracted on both sides, unless there are only three or fewer. Proteins that were given to the
    model with ``measured=True`` are left out. Of over 100,000 cells, that many are drawn.

    Parameters
    ----------
    predicted
        What :func:`predict` returns. The model should not have been trained on these cells.
    cite
        Raw antibody counts: a MuData, an AnnData of RNA and antibodies, or one of antibodies alone.
    groupby
        The column of cell types, in the ``.obs`` of either. By default the model's own, ``"tmtl_domain"``.
    batch_key
        The column of batches, whose offsets are removed. By default, the one that was passed to :func:`predict`.
    antibodies
        The antigen of any antibody whose name is not recognised, or `None` to match it with nothing.
    layer
        The layer that holds the antibody counts, if it is not found by itself.
    prot_mod
        The protein modality, if it does not have a usual name.

    Returns
    -------
    One row for each protein that has an antibody, indexed by the protein's name.

    ``antibody``, ``n_cells``
        The antibody's name in `cite`, and the number of cells scored.
    ``pearson``, ``pearson_within``
        The correlation of prediction and measurement over all cells, and after removing each type's mean.
    ``ceiling``, ``ceiling_within``
        The most that any prediction can reach, given the noise of counting.
    ``baseline``
        The correlation that the types' measured means reach: what the cell type alone tells of the protein.
    ``stain_signal``
        The share of the stain's variance that is neither counting noise nor the cell's general level of antibodies.
    ``verdict``
        ``"stain shows nothing"`` if that share is under 0.2. Otherwise ``"well predicted"`` from 0.7 of the ceiling,
        ``"partly predicted"`` from 0.4 of it, and ``"RNA does not predict it"`` below.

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
    options = {"groupby": groupby, "batch_key": batch_key, "layer": layer, "prot_mod": prot_mod}
    return Comparison.of(predicted, cite, antibodies=antibodies, **options).scores()
