"""The plot of the genes that go with each protein."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tmtl._checks import check_count, check_number
from tmtl._text import sample
from tmtl.data.results import position

from .._docs import shared_docs
from ._selection import select
from ._style import COLORS, PLAIN_TEXT, REFERENCE_LINE, axes_or_new, describe, name_rows, text_inches

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("domain", "gene", "protein", "effect", "lower", "upper", "pvalue", "qvalue")
_ROW_INCHES = 0.19


@shared_docs()
def associations(
    table: pd.DataFrame,
    domain: str | None = None,
    *,
    proteins: int | Sequence[str] = 6,
    n_genes: int = 4,
    fdr: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Plot the genes that go with each of a few proteins in one cell type, with their effects and 95% intervals.

    Only hits are drawn, and their q-values stand on the right.

    Parameters
    ----------
    table
        What :func:`tmtl.sc.tl.associations` returns.
    domain
        The cell type, if the table has several.
    proteins
        Names, or the most proteins to show. Those with the strongest hits are taken.
    n_genes
        The most genes to show for a protein. Those with the smallest p-values are taken.
    fdr
        The q-value up to which a pair is a hit.
    {ax}

    Returns
    -------
    The Axes.

    Examples
    --------
    {example_prepared}
    >>> table = ts.tl.associations(mdata, targets="CD8 T", sample_key="donor")
    >>> ax = ts.pl.associations(table, "CD8 T", proteins=3)
    """
    check_count("n_genes", n_genes)
    check_number("fdr", fdr, 0, 1)
    table = _of_one_domain(table, domain)
    rows = _rows(table, proteins, n_genes, fdr)
    ax = axes_or_new(ax, width=4.0 + text_inches(rows["label"]), height=max(_ROW_INCHES * len(rows), 1.4) + 0.9)
    describe(ax, title=table["domain"].iloc[0], xlabel="Effect on the protein, given the other genes")
    ax.spines["left"].set_visible(False)
    ax.grid(False)
    if rows.empty:
        nothing = f"No gene at q \N{LESS-THAN OR EQUAL TO} {fdr:g}" if table["pvalue"].notna().any() else "Not testable"
        ax.text(0.5, 0.5, nothing, transform=ax.transAxes, ha="center", va="center")
        ax.set(xticks=[], yticks=[])
        return ax

    hits = rows[rows["kind"] == "hit"]
    colors = list(np.where(hits["effect"] > 0, COLORS[1], COLORS[0]))
    ax.axvline(0, **REFERENCE_LINE)
    ax.hlines(hits.index, hits["lower"], hits["upper"], colors=colors, linewidth=1.4, zorder=2)
    ax.scatter(hits["effect"], hits.index, color=colors, s=20, zorder=3)
    ax.locator_params(axis="x", nbins=6)
    _label_rows(ax, rows)
    return ax


def _of_one_domain(table: pd.DataFrame, domain: str | None) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"Expected the table that ts.tl.associations returns, not {type(table).__name__}.")
    if missing := [name for name in _COLUMNS if name not in table]:
        raise ValueError(f"The table lacks the columns {missing}. Pass what ts.tl.associations returns.")
    if table.empty:
        raise ValueError("The table has no rows.")
    labels = table["domain"].astype(str)
    names = list(labels.unique())
    if domain is None and len(names) > 1:
        raise ValueError(f"The table has several cell types: {sample(names, 10)}. Name one as `domain`.")
    name = names[0 if domain is None else position(str(domain), names, "cell type")]
    return table[(labels == name).to_numpy()].astype(dict.fromkeys(["domain", "gene", "protein"], str))


def _rows(table: pd.DataFrame, proteins: int | Sequence[str], n_genes: int, fdr: float) -> pd.DataFrame:
    """The rows from the top down. Each has a label, and is a protein's "heading", a "hit" or a "note"."""
    hits = table[table["qvalue"] <= fdr].sort_values(["pvalue", "qvalue"], kind="stable")
    is_named = isinstance(proteins, str) or pd.api.types.is_list_like(proteins)
    ranking = -(table if is_named else hits).groupby("protein", sort=False)["pvalue"].min()
    rows = []
    for protein in select(proteins, ranking, "protein"):
        rows.append({"kind": "heading", "label": protein})
        genes = hits[hits["protein"] == protein].head(n_genes).sort_values("effect", ascending=False)
        rows += genes.assign(kind="hit", label=genes["gene"]).to_dict("records")
        if genes.empty:
            rows.append({"kind": "note", "label": "not testable" if np.isnan(ranking[protein]) else "no hit"})
    return pd.DataFrame(rows, columns=["kind", "label", "effect", "lower", "upper", "qvalue"])


def _label_rows(ax: Axes, rows: pd.DataFrame) -> None:
    """Proteins in bold on a grey band, genes in italics, and q-values on the right."""
    styles = {"heading": {"fontweight": "bold"}, "hit": {"fontstyle": "italic"}, "note": {"color": "0.5"}}
    name_rows(ax, list(rows["label"]))
    for row, (label, kind) in enumerate(zip(ax.get_yticklabels(), rows["kind"], strict=True)):
        label.set(**styles[kind])
        if kind == "heading":
            ax.axhspan(row - 0.42, row + 0.42, color="0.94", linewidth=0, zorder=0)

    qvalues = rows["qvalue"].dropna()
    right = ax.secondary_yaxis("right")
    right.set_ticks([0, *qvalues.index], ["q-value", *map(_q_text, qvalues)], **PLAIN_TEXT)
    right.tick_params(length=0, labelsize="small", labelcolor="0.35")
    right.spines[:].set_visible(False)


def _q_text(qvalue: float) -> str:
    if qvalue < 1e-99:
        return "< 1e-99"
    return f"{qvalue:.0e}" if qvalue < 0.001 else f"{qvalue:.3f}"
