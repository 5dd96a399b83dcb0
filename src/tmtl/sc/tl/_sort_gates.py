"""Antibodies and gates with which to sort a group of cells."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl._checks import check_count, check_number
from tmtl.analysis.gates import group_labels, plan_gate, read_levels


def sort_gates(
    data: AnnData | MuData,
    groupby: str,
    group: Any,
    n_markers: int = 4,
    proteins: str | Sequence[str] | None = None,
    *,
    purity_weight: float = 0.5,
    layer: str | None = None,
    prot_mod: str | None = None,
) -> pd.DataFrame:
    """Choose the antibodies, their signs and their order, with which to sort a group of cells.

    Half of the cells choose the gate, and the other half give its purity and recovery. On a prediction, both allow for
    the model's error and for the noise of a measurement, and proteins that the model cannot predict are never used.
    A warning says if no gate is good, and names the groups that contaminate the best one.

    Thresholds must be set again on the instrument. The gates were checked against CITE-seq, and never on a sorter.

    Parameters
    ----------
    data
        What :func:`predict` returns for a model, or CITE-seq with raw antibody counts. It should hold the cells that
        will go into the sorter, in their proportions. It is not changed.
    groupby
        The column of ``.obs`` that holds the clusters or cell types. Cells without a label are left out.
    group
        The label of the cells to sort, or a list of labels to sort together. It needs at least 20 cells.
    n_markers
        The most antibodies to use. Fewer are chosen if another would add next to nothing.
    proteins
        The antibodies to choose from, by their names or their antigens. By default, all but controls and hashtags.
    purity_weight
        How much purity counts against recovery, from 0.01 to 0.99. The gate maximises their weighted harmonic mean,
        which by default is F1. Try 0.9 for a purer gate, or 0.1 to lose fewer cells.
    layer, prot_mod
        For CITE-seq: the layer of the antibody counts and their modality, if they are not found by themselves.

    Returns
    -------
    One row for each step, in the order to gate. It has no rows if nothing tells the group from the other cells.
    ``.attrs`` holds `groupby` and `group`, for the plot.

    ``protein``, ``sign``, ``threshold``
        Keep the cells above (``"+"``) or below (``"-"``) the threshold. It is on the scale of a prediction's ``.X``,
        or for CITE-seq on that of log(1 + count).
    ``purity``, ``recovery``, ``f1``
        Up to this step: the share of the kept cells that are in the group, the share of the group that is kept, and
        their harmonic mean.
    ``contaminants``
        The largest other groups, with their shares of the kept cells.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=800, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> predicted = ts.tl.predict(mdata, ts.tl.train(mdata, progress=False))
    >>> steps = ts.tl.sort_gates(predicted, "cell_type", predicted.obs["cell_type"].iloc[0], n_markers=2)
    >>> list(steps.columns)
    ['protein', 'sign', 'threshold', 'purity', 'recovery', 'f1', 'contaminants']
    """
    check_count("n_markers", n_markers)
    check_number("purity_weight", purity_weight, 0.01, 0.99)
    labels = group_labels(group)
    if proteins is not None:
        proteins = list(proteins) if pd.api.types.is_list_like(proteins) else [str(proteins)]
        if not proteins:
            raise ValueError("`proteins` is empty. Name at least one antibody, or omit it to choose from all.")
    levels = read_levels(data, layer, prot_mod)
    steps = plan_gate(levels, groupby, labels, n_markers=n_markers, proteins=proteins, purity_weight=purity_weight)
    steps.attrs = {"groupby": groupby, "group": labels, "is_predicted": levels.is_predicted}
    return steps
