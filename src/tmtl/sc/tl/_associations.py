"""Tests and intervals for the coefficients."""

from collections.abc import Sequence

import pandas as pd
from mudata import MuData

from tmtl.analysis.associations import Design, association_table
from tmtl.data import DEFAULT_DOMAIN_KEY, prepared_data

from .._docs import shared_docs


@shared_docs()
def associations(
    mdata: MuData,
    domain_key: str = DEFAULT_DOMAIN_KEY,
    *,
    targets: str | Sequence[str] | None = None,
    sample_key: str | None = None,
    batch_key: str | None = None,
    rna_mod: str | None = None,
    prot_mod: str | None = None,
) -> pd.DataFrame:
    """Test which genes go with which protein within each cell type, given the other genes.

    A hit means that the gene tells something about the protein that the other modelled genes do not. It need not be a
    cause. The other cell types add power where they share an effect, and the tests stay valid where they do not.
    Nothing is random, and nothing is stored in `mdata`. :doc:`/method` states the estimator.

    Parameters
    ----------
    mdata
        Data prepared by :func:`tmtl.sc.pp.prepare`, with either flavor. NaN marks a protein that was not measured in a
        cell. After ``flavor="full"``, the tests adjust for each cell's depth, and leave the components out.
    {domain_key}
    targets
        The cell types to test. By default, all that have 20 cells. The others still serve as sources, and a target's
        rows do not depend on this choice.
    sample_key
        The column of donors or other samples. Cells are then compared only within a sample. Without it, a gene and a
        protein that both differ between donors can be a hit.
    batch_key
        The column of batches. Cells are compared only within a batch, and a cell type's batches are tested together.
    {modalities}

    Returns
    -------
    A row for each ``domain`` (the cell type), ``gene`` and ``protein``.

    ``effect``, ``lower``, ``upper``
        The change in the prepared protein for one unit of the prepared gene, as in :func:`tmtl.sc.get.coefficients`,
        and its 95% interval. The interval is not adjusted for the number of tests.
    ``pvalue``, ``qvalue``
        The test of that effect. Within a cell type, pairs with ``qvalue <= 0.05`` have a false discovery rate of 5%.
        A pair that the other cell types show needs less evidence, so the two columns can rank pairs differently.
    ``gene_qvalue``
        The same for the test of the gene against all proteins at once. It is repeated in each of the gene's rows.
    ``testable``
        False, with NaN for the pair, if under 10 cells of the type show the gene or the protein, or if the gene cannot
        be told apart from other genes or from the samples.

    Examples
    --------
    {example_prepared}
    >>> table = ts.tl.associations(mdata, targets="CD8 T", sample_key="donor")
    >>> hits = table.query("qvalue <= 0.05").sort_values("pvalue")
    >>> list(hits.columns[:6])
    ['domain', 'gene', 'protein', 'effect', 'lower', 'upper']
    """
    prepared = prepared_data(mdata, rna_mod, prot_mod)
    design = Design.of(mdata, prepared, domain_key, sample_key=sample_key, batch_key=batch_key)
    return association_table(prepared, design, design.targets(targets))
