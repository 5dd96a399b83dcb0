"""The plot of a gene panel."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._docs import shared_docs
from ._style import COLORS, REFERENCE_LINE, axes_or_new, describe, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVES = {"score_overall": "Over all cells", "score": "Within cell types", "score_targets": "Within the targets"}
_COLUMNS = ("score", "score_se", "score_overall", "interpolated", "kept")


@shared_docs()
def gene_panel(panel: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot a panel's held-out scores against its size, to see where more genes stop helping.

    Dots mark the sizes that were fitted, and the band spans two standard errors on each side. A dashed line marks the
    end of the kept genes.

    Parameters
    ----------
    panel
        What :func:`tmtl.sc.tl.gene_panel` returns, or its first rows.
    {ax}

    Returns
    -------
    The Axes.

    Examples
    --------
    {example_counts}
    >>> ax = ts.pl.gene_panel(ts.tl.gene_panel(mdata, n_genes=10))
    """
    from matplotlib.ticker import MaxNLocator

    _check(panel)
    ax = axes_or_new(ax, width=6.6, height=3.6)
    sizes = np.arange(1, len(panel) + 1)
    is_fitted = (~panel["interpolated"].to_numpy(bool)).tolist()
    handles = {}
    for (column, name), color in zip(_CURVES.items(), COLORS, strict=False):
        if column in panel and panel[column].notna().any():
            style = {"color": color, "marker": "o", "markersize": 3.5, "markevery": is_fitted}
            [handles[name]] = ax.plot(sizes, panel[column].to_numpy(float), **style)
    scores = panel["score"].to_numpy(float)
    margins = 2 * panel["score_se"].to_numpy(float)
    ax.fill_between(sizes, scores - margins, scores + margins, color=COLORS[1], alpha=0.18, linewidth=0)
    if n_kept := int(panel["kept"].sum()):
        handles["End of the kept genes"] = ax.axvline(n_kept, **REFERENCE_LINE)

    # Zero and a fair score stay in view, so that noise does not look like a rising curve.
    ax.update_datalim([(0, 0), (0, 0.3)])
    ax.autoscale_view()
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    describe(ax, title="Proteins predicted from the panel", xlabel="Genes", ylabel="Held-out score")
    legend(ax, list(handles.values()), list(handles))
    return ax


def _check(panel: pd.DataFrame) -> None:
    if not isinstance(panel, pd.DataFrame):
        raise TypeError(f"Expected the table that ts.tl.gene_panel returns, not {type(panel).__name__}.")
    if missing := [name for name in _COLUMNS if name not in panel]:
        raise ValueError(f"The table lacks the columns {missing}. Pass what ts.tl.gene_panel returns.")
    if panel.empty:
        raise ValueError("The table has no rows.")
