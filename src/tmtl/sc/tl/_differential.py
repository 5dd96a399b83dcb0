"""Comparing conditions on predicted proteins."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from anndata import AnnData

from tmtl._checks import check_count
from tmtl.analysis import as_prediction
from tmtl.analysis.conditions import Design, compare_conditions


def differential(
    predicted: AnnData,
    condition: str,
    *,
    reference: Any,
    sample_key: str,
    groupby: str | None = "tmtl_domain",
    covariates: str | Sequence[str] | None = (),
    min_cells: int = 10,
) -> pd.DataFrame:
    """Test which predicted proteins differ between conditions, within each cell type.

    Samples are tested, never cells. Each sample's mean prediction is regressed on its condition and covariates, and
    the standard error includes the errors that the model made between held-out samples of its reference. Cells that
    are unlike any in the reference are left out.

    A predicted difference is evidence from RNA. If a condition changes the genes that predict a protein, and not the
    protein, no test of predictions can tell.

    Parameters
    ----------
    predicted
        What :func:`predict` returns for a trained model, which should have been trained with `sample_key`. Otherwise
        the test is conservative, and a warning says so. It is not changed.
    condition
        The column of ``.obs`` that holds the conditions. Every level is compared with `reference`.
    reference
        The level to compare with, such as the healthy controls.
    sample_key
        The column of biological replicates, such as donors. If they have cells in several conditions, the design is
        paired: each is compared with itself.
    groupby
        The column of cell types or clusters, which need not be the model's. `None` takes all cells together.
    covariates
        Columns to adjust for, such as the batch, sex or age. Numbers get a slope, and anything else a mean for each
        label, so make numbered batches categorical.
    min_cells
        A sample counts in a group if it has at least this many cells there.

    Returns
    -------
    One row for each group, condition and protein.

    ``group``, ``protein``, ``condition``, ``reference``
        What is compared.
    ``effect``, ``se``
        The predicted difference of the condition from the reference on the CLR scale, and its standard error.
    ``pvalue``, ``qvalue``
        Of a two-sided t-test, and after Benjamini and Hochberg's correction over all testable rows.
    ``testable``, ``reason``
        Whether there is a test and, if not, why. Without one, ``se``, ``pvalue`` and ``qvalue`` are NaN.
    ``reliability``, ``held_out``
        The correlation of predicted and measured differences in the model's reference, and whether that and the
        model's error come from held-out ``"samples"`` or, as a fallback, from held-out ``"cells"``.
    ``n_samples``, ``n_reference``, ``df``
        The samples of the condition and of the reference that count in the group, and the degrees of freedom.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=1600, n_genes=60, n_proteins=8, n_cell_types=2)
    >>> model = ts.tl.train(mdata, batch_key="batch", sample_key="donor", progress=False)
    >>> predicted = ts.tl.predict(mdata, model)
    >>> predicted.obs["treated"] = predicted.obs["donor"].isin(["D1", "D2", "D5", "D6"])
    >>> table = ts.tl.differential(predicted, "treated", reference=False, sample_key="donor", covariates=["batch"])
    >>> len(table), int((table["qvalue"] < 0.05).sum())
    (16, 0)
    """
    predicted = as_prediction(predicted)
    check_count("min_cells", min_cells)
    keys = [covariates] if isinstance(covariates, str) else [] if covariates is None else list(covariates)
    if groupby is not None and groupby in (condition, sample_key):
        raise ValueError(f"groupby={groupby!r} would put the samples to compare in different groups. Name cell types.")
    return compare_conditions(
        predicted, Design.read(predicted, condition, reference, sample_key, keys), groupby, min_cells
    )
