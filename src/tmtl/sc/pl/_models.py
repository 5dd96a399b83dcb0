"""Plots of what the models learned."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from mudata import MuData

from tmtl._checks import check_choice
from tmtl.study import N_TOP_GENES

from .. import get
from .._store import DEFAULT_METHOD, load
from ..get._arrays import mean_over_splits
from ._selection import select
from ._style import (
    COLORS,
    ROW_INCHES,
    axes_or_new,
    describe,
    group_style,
    heatmap,
    largest_magnitude,
    legend,
    log_x_axis,
    name_rows,
    text_inches,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: For each column of `get.sources`: the method that it comes from, the plot's title and the colour bar's label.
_SOURCE_VALUES = {
    "weight": ("adaptive", "What each cell type borrows", "Weight of the source"),
    "contrast_norm": ("fused", "How far each source is from the target", "Norm of the contrast"),
}


def top_genes(
    mdata: MuData,
    domain: str,
    protein: str,
    *,
    method: str = DEFAULT_METHOD,
    n_genes: int = 15,
    key: str = "tmtl",
    ax: Axes | None = None,
) -> Axes:
    """Plot the largest coefficients for one protein, with the share of splits in which each gene was a top gene.

    Parameters
    ----------
    mdata, domain, protein, method, n_genes, key
        As in :func:`tmtl.sc.get.top_genes`.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=600, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> ts.pp.prepare(mdata)
    >>> ts.tl.tmtl(mdata, n_splits=2, methods="ridge", progress=False)
    >>> ax = ts.pl.top_genes(mdata, "CD8 T", mdata["prot"].var_names[0], method="ridge")
    """
    table = get.top_genes(mdata, domain, protein, method=method, n_genes=n_genes, key=key)
    ax = axes_or_new(ax, width=4.6 + text_inches(table.index), height=max(ROW_INCHES * len(table), 1.8) + 1)
    describe(ax, title=f"{protein} in {domain}", xlabel=f"Coefficient ({method})")
    if table.empty:
        ax.text(0.5, 0.5, "The model uses no gene", transform=ax.transAxes, ha="center", va="center")
        ax.set(xticks=[], yticks=[])
        return ax

    values = table["coefficient"].to_numpy()
    ax.barh(range(len(table)), values, height=0.7, color=np.where(values > 0, COLORS[1], COLORS[0]))
    ax.axvline(0, color="0.35", linewidth=0.9)
    ax.locator_params(axis="x", nbins=6)
    ax.spines["left"].set_visible(False)
    name_rows(ax, table.index)

    frequencies = ax.secondary_yaxis("right")
    frequencies.set_ticks(range(len(table)), [f"{share:.0%}" for share in table["top_frequency"]], usetex=False)
    frequencies.set_ylabel(f"Splits with the gene in the top {N_TOP_GENES}", color="0.35", fontsize="small", labelpad=8)
    frequencies.tick_params(length=0, labelsize="small", labelcolor="0.35")
    frequencies.spines[:].set_visible(False)
    return ax


def coefficients(
    mdata: MuData,
    domain: str,
    *,
    method: str = DEFAULT_METHOD,
    genes: int | Sequence[str] = 25,
    proteins: int | Sequence[str] = 25,
    key: str = "tmtl",
    ax: Axes | None = None,
) -> Axes:
    """Plot one cell type's coefficients as a heatmap of genes by proteins.

    Parameters
    ----------
    mdata, domain, method, key
        As in :func:`tmtl.sc.get.coefficients`.
    genes
        Names, or the number of genes to show. Each protein's largest coefficient is taken first, then its second
        largest, and so on.
    proteins
        Names, or the number of proteins to show. Those with the best held-out correlation are taken.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=600, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> ts.pp.prepare(mdata)
    >>> ts.tl.tmtl(mdata, n_splits=1, methods="ridge", progress=False)
    >>> ax = ts.pl.coefficients(mdata, "CD8 T", method="ridge", genes=10)
    """
    record = load(mdata, key)
    pearson = record.study.protein_pearson[record.method_index(method), record.target_index(domain)]
    table = get.coefficients(mdata, domain, method=method, key=key)
    table = table[select(proteins, pd.Series(mean_over_splits(pearson, axis=0), record.proteins), "protein")]
    # Ranked within each protein, or the most variable one would take every row. Size only breaks ties.
    sizes = table.abs().fillna(0) / largest_magnitude(table)
    standing = sizes / 2 - sizes.rank(ascending=False, method="max")
    table = table.loc[select(genes, standing.max(axis=1), "gene")]
    if isinstance(genes, Integral):
        table = table.iloc[np.argsort(standing.loc[table.index].to_numpy().argmax(axis=1), kind="stable")]

    limit = largest_magnitude(table)
    ax = heatmap(table, ax, value_label=f"Coefficient ({method})", cmap="RdBu_r", vmin=-limit, vmax=limit)
    describe(ax, title=str(domain), xlabel="Protein", ylabel="Gene")
    return ax


def sources(
    mdata: MuData, *, value: Literal["weight", "contrast_norm"] = "weight", key: str = "tmtl", ax: Axes | None = None
) -> Axes:
    """Plot which cell types each target borrows from, as a heatmap of targets by sources.

    Parameters
    ----------
    mdata
        A result of :func:`tmtl.sc.tl.tmtl`.
    value
        The column of :func:`tmtl.sc.get.sources` to show.
    key
        The `key_added` of that run.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=600, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> ts.pp.prepare(mdata)
    >>> ts.tl.tmtl(mdata, n_splits=1, methods="adaptive", progress=False)
    >>> ax = ts.pl.sources(mdata)
    """
    check_choice("value", value, tuple(_SOURCE_VALUES))
    method, title, value_label = _SOURCE_VALUES[value]
    study = load(mdata, key).study
    if method not in study.methods:
        raise ValueError(
            f"`value={value!r}` comes from the method {method!r}, but this result holds {list(study.methods)}. "
            "Pass another `value`, or run `tl.tmtl` again with that method."
        )
    table = get.sources(mdata, key=key).pivot(index="domain", columns="source", values=value)
    table = table.reindex(index=list(study.targets), columns=list(study.domains))
    ax = heatmap(table, ax, value_label=value_label, cmap="Blues", vmin=0, vmax=largest_magnitude(table))
    describe(ax, title=title, xlabel="Source", ylabel="Target")
    return ax


def validation_path(
    mdata: MuData, domain: str, *, method: str = "debiased", key: str = "tmtl", ax: Axes | None = None
) -> Axes:
    """Plot the validation error against the penalty: one line a split, with a marker on the chosen penalty.

    Markers at the left end of their lines mean that the grid stops too soon: pass smaller `lambdas`.

    Parameters
    ----------
    mdata
        A result of :func:`tmtl.sc.tl.tmtl`.
    domain
        The cell type.
    method
        A fitted method that has one penalty for all proteins. For ``debiased``, the penalty is the correction's.
    key
        The `key_added` of that run.
    ax
        The Axes to draw on. By default, those of a new figure.

    Returns
    -------
    The Axes.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=600, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> ts.pp.prepare(mdata)
    >>> ts.tl.tmtl(mdata, n_splits=2, methods="target_only", progress=False)
    >>> ax = ts.pl.validation_path(mdata, "CD8 T", method="target_only")
    """
    record = load(mdata, key)
    paths = record.study.paths
    record.method_index(method)
    rows = paths[(paths["domain"] == record.study.targets[record.target_index(domain)]) & (paths["method"] == method)]
    if rows.empty:
        raise ValueError(
            f"Method {method!r} has no single penalty, and so no path. "
            f"In this result, these have one: {list(paths['method'].unique())}."
        )

    families = list(rows["weights"].unique())
    ax = axes_or_new(ax, width=5.4 if len(families) == 1 else 6.4, height=3.8)
    handles = []
    for index, family in enumerate(families):
        style, tried = group_style(index, size=28), rows[rows["weights"] == family].sort_values("penalty")
        for _, path in tried.groupby("split"):
            ax.plot(path["penalty"], path["validation_relative_mse"], color=style["color"], alpha=0.45, linewidth=1.1)
        chosen = tried[tried["chosen"]]
        handles.append(ax.scatter(chosen["penalty"], chosen["validation_relative_mse"], zorder=3, **style))
    log_x_axis(ax, rows["penalty"])
    describe(ax, title=str(domain), xlabel=f"Penalty ({method})", ylabel="Relative MSE on validation cells")
    if len(families) > 1:
        legend(ax, handles, families, title="Weights")
    return ax
