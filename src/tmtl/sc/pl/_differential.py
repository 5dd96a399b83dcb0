"""The plot of a comparison of conditions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tmtl._checks import check_number
from tmtl._text import sample
from tmtl.analysis.conditions import level_named
from tmtl.data.results import position

from .._docs import shared_docs
from ._selection import select
from ._style import axes_or_new, describe, dot_grid, largest_magnitude, legend, text_inches

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("group", "protein", "condition", "reference", "effect", "pvalue", "qvalue")


@shared_docs()
def differential(
    table: pd.DataFrame,
    *,
    condition: Any = None,
    proteins: int | Sequence[str] = 25,
    fdr: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Plot the predicted or measured differences between two conditions, by group and protein.

    Colour is the effect, and large ringed dots are significant. A cross marks what could not be tested, which is not
    the same as no difference. Groups without any test are left out.

    Parameters
    ----------
    table
        What :func:`tmtl.sc.tl.differential` returns.
    condition
        The level to show, if the table compares several with the reference.
    proteins
        Names, or the number of proteins to show. Those with the smallest p-values are taken.
    fdr
        The q-value below which a difference is significant.
    {ax}

    Returns
    -------
    The Axes.

    Examples
    --------
    >>> import pandas as pd
    >>> import tmtl.sc as ts
    >>> table = pd.DataFrame({"protein": ["CD38", "CD64"], "effect": [0.1, 0.6], "pvalue": [0.4, 0.001]})
    >>> table = table.assign(group="Monocyte", condition="Severe", reference="HC", qvalue=[0.4, 0.002])
    >>> ax = ts.pl.differential(table)
    """
    from matplotlib.lines import Line2D

    check_number("fdr", fdr, 0, 1)
    table = _of_one_condition(table, condition)
    title = f"{table['condition'].iloc[0]} against {table['reference'].iloc[0]}"
    ranking = -table.groupby("protein", sort=False)["pvalue"].min()
    is_number = not isinstance(proteins, str) and not pd.api.types.is_list_like(proteins)
    names = select(proteins, ranking.dropna() if is_number and ranking.notna().any() else ranking, "protein")
    groups = table["group"][table["pvalue"].notna() | table["pvalue"].isna().all()].unique()
    effects, qvalues = (
        table.pivot(index="group", columns="protein", values=value).reindex(index=groups, columns=names)
        for value in ("effect", "qvalue")
    )

    width, height = max(0.26 * len(names), 2.6), max(0.28 * len(groups), 2.4)
    ax = axes_or_new(ax, width=width + text_inches(groups) + 2.4, height=height + text_inches(names) + 0.9)
    is_tested, is_hit = qvalues.notna().to_numpy(), (qvalues < fdr).to_numpy()
    effects = effects.where(is_tested)
    # One outlier must not leave all other dots white.
    limit = largest_magnitude(effects.abs().clip(upper=effects.abs().stack().quantile(0.97, "higher")))
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    label = f"{'Measured' if _is_measured(table) else 'Predicted'} difference (CLR)"
    dots = dot_grid(ax, effects, np.where(is_hit, 170, 45), label, **style)
    dots.set_edgecolor(list(np.where(is_hit[is_tested], "black", "0.75")))
    rows, columns = np.nonzero(~is_tested)
    ax.scatter(columns, rows, marker="x", s=12, color="0.7", linewidths=0.7)
    describe(ax, title=title)
    keys = [("o", 12, "black"), ("o", 6.5, "0.75"), ("x", 4, "0.7")]
    handles = [
        Line2D([], [], linestyle="", marker=m, markersize=s, color=c, markerfacecolor="none") for m, s, c in keys
    ]
    legend(ax, handles, [f"q < {fdr:g}", "not significant", "not testable"])
    return ax


def _is_measured(table: pd.DataFrame) -> bool:
    """Only a prediction's tests name the held-out data that they rest on. A CSV file gives back NaN for none."""
    return "held_out" in table and not table["held_out"].isin(["samples", "cells"]).any()


def _of_one_condition(table: pd.DataFrame, condition: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"Expected the table that ts.tl.differential returns, not {type(table).__name__}.")
    if missing := [name for name in _COLUMNS if name not in table]:
        raise ValueError(f"The table lacks the columns {missing}. Pass what ts.tl.differential returns.")
    if table.empty:
        raise ValueError("The table has no rows.")
    table = table.astype(dict.fromkeys(["group", "protein", "condition"], str))
    levels = list(table["condition"].unique())
    if condition is None and len(levels) > 1:
        raise ValueError(f"The table has several conditions: {sample(levels, 10)}. Choose one with condition=.")
    name = levels[0] if condition is None else level_named(levels, condition) or str(condition)
    return table[table["condition"] == levels[position(name, levels, "condition")]]
