"""Comparing conditions on predicted or measured proteins."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl._checks import check_count
from tmtl.analysis.conditions import DesignKeys, compare_measured, compare_predicted, is_prediction
from tmtl.io import open_proteins


def differential(
    predicted: AnnData | MuData | str | PathLike[str],
    condition: str,
    *,
    reference: Any,
    sample_key: str,
    groupby: str | None = "tmtl_domain",
    covariates: str | Sequence[str] | None = (),
    min_cells: int = 10,
    layer: str | None = None,
    prot_mod: str | None = None,
) -> pd.DataFrame:
    """Test which proteins differ between conditions, within each cell type. They may be predicted or measured.

    Samples are tested, never cells: each sample's mean is regressed on its condition and covariates. Antigens that a
    type lacks serve as negative controls. If they differ between the conditions, as with ambient RNA in one of them,
    the standard errors grow to match, and a warning names the likely causes.

    For a prediction, the standard error includes the errors that the model made between held-out samples of its
    reference, and cells that are unlike any in the reference are left out. A predicted difference is evidence from
    RNA. If a condition changes the genes that predict a protein, and not the protein, no test of predictions can tell.

    Measured counts are put on the CLR scale with one divisor for each sample and group, which evens out how strongly
    the samples were stained. A sample is left out for an antibody whose stain failed in it.

    Parameters
    ----------
    predicted
        What :func:`predict` returns for a trained model, which should have been trained with `sample_key`. Otherwise
        the test is conservative, and a warning says so. Or raw antibody counts: a MuData, or an AnnData with or
        without the genes. Or the path of either. It is not changed.
    condition
        The column of ``.obs`` that holds the conditions. Every level is compared with `reference`. Numbers and dates
        are levels too.
    reference
        The level to compare with, such as the healthy controls.
    sample_key
        The column of biological replicates, such as donors. A level that shares its donors with the reference is
        paired: each donor is compared with itself. Other levels, in the same call, are compared between donors.
    groupby
        The column of cell types or clusters, which need not be the model's. `None` takes all cells together. For
        measured cells, ``"cell_type"`` stands in for the default.
    covariates
        Columns to adjust for, such as the batch, sex or age. Numbers and dates get a slope, and anything else a mean
        for each label, so make numbered batches categorical.
    min_cells
        A sample counts in a group if it has at least this many cells there.
    layer
        The layer that holds measured antibody counts, if it is not found by itself.
    prot_mod
        The modality of measured antibodies, if it does not have a usual name.

    Returns
    -------
    One row for each group, condition and protein.

    ``group``, ``protein``, ``condition``, ``reference``
        What is compared.
    ``effect``, ``se``
        The difference of the condition from the reference on the CLR scale, and its standard error.
    ``pvalue``, ``qvalue``
        Of a two-sided t-test, and after Benjamini and Hochberg's correction over all testable rows.
    ``testable``, ``reason``
        Whether there is a test and, if not, why. Without one, ``se``, ``pvalue`` and ``qvalue`` are NaN.
    ``reliability``, ``held_out``
        The correlation of predicted and measured differences in the model's reference, and whether that and the
        model's error come from held-out ``"samples"`` or, as a fallback, from held-out ``"cells"``. For measured
        antibodies they are NaN and empty.
    ``n_samples``, ``n_reference``, ``df``
        The samples of the condition and of the reference that count in the group, and the degrees of freedom.
    ``control_error``
        The error that the negative controls call for, whose square is part of ``se`` squared. Zero unless they differ.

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

    The same design, on the measured antibodies:

    >>> mdata.obs["treated"] = predicted.obs["treated"]
    >>> table = ts.tl.differential(mdata, "treated", reference=False, sample_key="donor", groupby="cell_type")
    >>> len(table), int((table["qvalue"] < 0.05).sum())
    (16, 0)
    """
    check_count("min_cells", min_cells)
    if groupby is not None and groupby in (condition, sample_key):
        raise ValueError(f"groupby={groupby!r} would put the samples to compare in different groups. Name cell types.")
    adjusted = [covariates] if isinstance(covariates, str) else [] if covariates is None else list(covariates)
    keys = DesignKeys(condition, reference, sample_key, groupby, adjusted, min_cells)
    if isinstance(predicted, str | PathLike):
        with open_proteins(predicted) as opened:
            return _compare(opened.data, keys, layer, prot_mod)
    return _compare(predicted, keys, layer, prot_mod)


def _compare(data: Any, keys: DesignKeys, layer: str | None, prot_mod: str | None) -> pd.DataFrame:
    if not isinstance(data, AnnData | MuData):
        raise TypeError(
            "Expected the AnnData that ts.tl.predict returns, measured cells as a MuData or an AnnData, or a path, "
            f"not {type(data).__name__}."
        )
    if not is_prediction(data):
        return compare_measured(data, keys, layer=layer, prot_mod=prot_mod)
    if layer is not None or prot_mod is not None:
        raise ValueError("layer and prot_mod are for measured antibodies. A prediction is compared on .X: omit them.")
    return compare_predicted(data, keys)
