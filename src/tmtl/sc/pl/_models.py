"""Plots of what the models learned."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from mudata import MuData

from tmtl._checks import check_choice
from tmtl.data.results import DEFAULT_METHOD, load
from tmtl.model import Model
from tmtl.study import N_TOP_GENES

from .. import get
from .._docs import shared_docs
from ._scores import scores_by_protein
from ._selection import select, target_label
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

#: For each column of `get.sources`: the built-in method that reports it, the plot's title and the colour bar's label.
_SOURCE_VALUES = {
    "explained": ("adaptive", "What each source's model explains", "Share of the target's held-out variance"),
    "weight": ("adaptive", "The factor on each source's coefficients", "Weight of the source"),
    "contrast_norm": ("fused", "How far each source is from the target", "Norm of the contrast"),
}


@shared_docs()
def top_genes(
    mdata: MuData | Model,
    domain: str,
    protein: str,
    *,
    batch: str | None = None,
    method: str = DEFAULT_METHOD,
    n_genes: int = 15,
    key: str = "tmtl",
    ax: Axes | None = None,
) -> Axes:
    """Plot the largest coefficients for one protein, with the share of splits in which each gene was a top gene.

    This describes the model, and tests nothing. For that, see :func:`tmtl.sc.tl.associations`.

    Parameters
    ----------
    mdata, domain, protein, batch, method, n_genes, key
        As in :func:`tmtl.sc.get.top_genes`.
    {ax}

    Returns
    -------
    The Axes.

    Examples
    --------
    {example_prepared}
    >>> ts.tl.tmtl(mdata, n_splits=2, methods="ridge", progress=False)
    >>> ax = ts.pl.top_genes(mdata, "CD8 T", mdata["prot"].var_names[0], method="ridge")
    """
    table = get.top_genes(mdata, domain, protein, batch=batch, method=method, n_genes=n_genes, key=key)
    ax = axes_or_new(ax, width=4.6 + text_inches(table.index), height=max(ROW_INCHES * len(table), 1.8) + 1)
    target, unit, _ = _described(mdata, domain, batch=batch, method=method, key=key)
    describe(ax, title=f"{protein} in {target}", xlabel=unit)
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
    if "top_frequency" not in table:
        return ax

    frequencies = ax.secondary_yaxis("right")
    frequencies.set_ticks(range(len(table)), [f"{share:.0%}" for share in table["top_frequency"]], usetex=False)
    frequencies.set_ylabel(f"Splits with the gene in the top {N_TOP_GENES}", color="0.35", fontsize="small", labelpad=8)
    frequencies.tick_params(length=0, labelsize="small", labelcolor="0.35")
    frequencies.spines[:].set_visible(False)
    return ax


@shared_docs()
def coefficients(
    mdata: MuData | Model,
    domain: str,
    *,
    batch: str | None = None,
    method: str = DEFAULT_METHOD,
    genes: int | Sequence[str] = 25,
    proteins: int | Sequence[str] = 25,
    key: str = "tmtl",
    ax: Axes | None = None,
) -> Axes:
    """Plot one cell type's coefficients as a heatmap of genes by proteins.

    Parameters
    ----------
    mdata, domain, batch, method, key
        As in :func:`tmtl.sc.get.coefficients`.
    genes
        Names, or the number of genes to show. Each protein's largest coefficient is taken first, then its second
        largest, and so on.
    proteins
        Names, or the number of proteins to show. Those with the best held-out correlation are taken.
    {ax}

    Returns
    -------
    The Axes.

    Examples
    --------
    {example_prepared}
    >>> ts.tl.tmtl(mdata, n_splits=1, methods="ridge", progress=False)
    >>> ax = ts.pl.coefficients(mdata, "CD8 T", method="ridge", genes=10)
    """
    table = get.coefficients(mdata, domain, batch=batch, method=method, key=key)
    target, unit, n_genes = _described(mdata, domain, batch=batch, method=method, key=key)
    pearson = scores_by_protein(mdata, "pearson", method=method, key=key)[0].loc[target]
    table = table.iloc[:n_genes][select(proteins, pearson, "protein")]
    # Ranked within each protein, or the most variable one would take every row. Size only breaks ties.
    sizes = table.abs().fillna(0) / largest_magnitude(table)
    standing = sizes / 2 - sizes.rank(ascending=False, method="max")
    table = table.loc[select(genes, standing.max(axis=1), "gene")]
    if isinstance(genes, Integral):
        table = table.iloc[np.argsort(standing.loc[table.index].to_numpy().argmax(axis=1), kind="stable")]

    limit = largest_magnitude(table)
    ax = heatmap(table, ax, value_label=unit, cmap="RdBu_r", vmin=-limit, vmax=limit)
    describe(ax, title=target, xlabel="Protein", ylabel="Gene")
    return ax


@get.for_models(lambda model, domain: (str(domain), "Change per SD of the gene", len(model.genes)))
def _described(mdata: MuData | Model, domain: str, *, batch: str | None, method: str, key: str) -> tuple[str, str, int]:
    """The target's name, the coefficients' unit, and how many of them belong to genes."""
    result = load(mdata, key)
    return target_label(result, domain, batch), f"Coefficient ({method})", len(result.transform.genes)


@shared_docs()
def sources(
    mdata: MuData,
    *,
    value: Literal["explained", "weight", "contrast_norm"] | None = None,
    method: str | None = None,
    key: str = "tmtl",
    ax: Axes | None = None,
) -> Axes:
    """Plot how much each source has to offer each target, as a heatmap of targets by sources.

    Parameters
    ----------
    {result}
    value
        The column of :func:`tmtl.sc.get.sources` to show. By default ``explained``, or ``weight`` for a result of
        format 1, which lacks that.
    method
        The fitted method to ask. By default, the first that reports `value`.
    {key}
    {ax}

    Returns
    -------
    The Axes.

    Examples
    --------
    {example_prepared}
    >>> ts.tl.tmtl(mdata, n_splits=1, methods="adaptive", progress=False)
    >>> ax = ts.pl.sources(mdata)
    """
    rows = get.sources(mdata, method=method, key=key)
    if value is None:
        value = "explained" if "explained" in rows else "weight"
    check_choice("value", value, tuple(_SOURCE_VALUES))
    reporter, title, value_label = _SOURCE_VALUES[value]
    study = load(mdata, key).study
    if value not in rows:
        raise ValueError(
            f"This result is of format 1, which lacks {value!r}. Run `tl.tmtl` again, or pass another `value`."
        )
    if study.by_source(value, method) is None:
        asked = list(study.methods) if method is None else [method]
        raise ValueError(
            f"`value={value!r}` comes from the method {reporter!r}, not from {asked}. "
            "Pass another `value`, or run `tl.tmtl` again with that method."
        )
    values = np.full((len(study.targets), len(study.domains)), np.nan)
    values[get.is_source(study)] = rows[value]
    table = pd.DataFrame(values, list(study.targets), list(study.domains))
    ax = heatmap(table, ax, value_label=value_label, cmap="Blues", vmin=0, vmax=largest_magnitude(table))
    describe(ax, title=title, xlabel="Source", ylabel="Target")
    return ax


@shared_docs()
def validation_path(
    mdata: MuData,
    domain: str,
    *,
    batch: str | None = None,
    method: str = "debiased",
    key: str = "tmtl",
    ax: Axes | None = None,
) -> Axes:
    """Plot the validation error against the penalty: one line a split, with a marker on the chosen penalty.

    Markers at the left end of their lines mean that the grid stops too soon: pass smaller `lambdas`.

    Parameters
    ----------
    {result}
    {domain}
    {batch}
    method
        A fitted method that has one penalty for all proteins. For ``debiased``, the penalty is the correction's.
    {key}
    {ax}

    Returns
    -------
    The Axes.

    Examples
    --------
    {example_prepared}
    >>> ts.tl.tmtl(mdata, n_splits=2, methods="target_only", progress=False)
    >>> ax = ts.pl.validation_path(mdata, "CD8 T", method="target_only")
    """
    result = load(mdata, key)
    paths = result.study.paths
    result.method_index(method)
    rows = paths[paths["method"] == method].merge(result.study.target_names.iloc[[result.target_index(domain, batch)]])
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
    describe(
        ax,
        title=target_label(result, domain, batch),
        xlabel=f"Penalty ({method})",
        ylabel="Relative MSE on validation cells",
    )
    if len(families) > 1:
        legend(ax, handles, families, title="Weights")
    return ax
