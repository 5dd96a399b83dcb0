"""One protein's predictions against its measurements."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl.analysis.evaluation import Comparison
from tmtl.data.results import DEFAULT_METHOD, load, position, stored_rows

from .._docs import shared_docs
from ._selection import matching_targets, protein_position
from ._style import REFERENCE_LINE, axes_or_new, describe, group_style, legend, legend_inches

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MIN_CELLS = 4  # the background and the mean leave fewer a correlation of one


@shared_docs()
def predicted_vs_observed(
    mdata: MuData | AnnData,
    cite: MuData | AnnData | str | None = None,
    protein: str | None = None,
    *,
    domain: str | None = None,
    batch: str | None = None,
    method: str = DEFAULT_METHOD,
    key: str = "tmtl",
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot one protein's predictions against its measurements.

    Call it as ``(predicted, cite, protein)`` for a prediction. Each cell's background is taken out of both sides, so
    the correlation is the score of :func:`tmtl.sc.tl.evaluate`. Call it as ``(mdata, protein)`` for the out-of-sample
    predictions of a study.

    The legend gives the correlation within each cell type. Across cell types, the types' means inflate it.

    Parameters
    ----------
    mdata
        What :func:`tmtl.sc.tl.predict` returns, or a result of :func:`tmtl.sc.tl.tmtl`. Only the cells that it still
        holds are drawn.
    cite
        For a prediction: the raw antibody counts of its cells.
    {protein}
    domain
        One cell type to show. By default, all.
    batch
        In a joint study, one batch to show. By default, all.
    {method}
    {key}
    {ax}
    options
        For a prediction: any keywords of :func:`tmtl.sc.tl.evaluate`, such as `groupby`.

    Returns
    -------
    The Axes.

    Examples
    --------
    {example_prepared}
    >>> ts.tl.tmtl(mdata, n_splits=2, methods="ridge", progress=False)
    >>> ax = ts.pl.predicted_vs_observed(mdata, mdata["prot"].var_names[0], method="ridge")
    """
    if not isinstance(cite, MuData | AnnData | None):  # it stands before the counts, or in their place
        cite, protein = protein, cite  # type: ignore[assignment]
    if protein is None or (isinstance(mdata, AnnData) and cite is None):
        raise TypeError("Pass a prediction, its measured cells and a protein, or a study's result and a protein.")
    if cite is None:
        if options:
            raise TypeError(f"`{next(iter(options))}` is not an option for a result of `tl.tmtl`.")
        cells, names = _of_study(mdata, protein, domain, batch, method, key)
        within = {code: _correlation_text(group) for code, group in cells.groupby("code")}
        labels = ("Observed", f"Predicted out of sample ({method})")
        return _draw(
            cells, {code: f"{names[code]} ({r})" for code, r in within.items()}, str(protein), domain, labels, ax
        )

    if (batch, method, key) != (None, DEFAULT_METHOD, "tmtl"):
        raise ValueError("`batch`, `method` and `key` are for a result of `tl.tmtl`. Subset the prediction instead.")
    comparison = Comparison.of(mdata, cite, **options)
    name = mdata.var_names[protein_position(protein, mdata.var_names)]
    if name not in comparison.proteins:
        raise KeyError(f"{name!r} cannot be scored: it has no antibody, or it was given to the model with `measured`.")
    column = comparison.proteins.get_loc(name)
    codes = comparison.groups.codes
    names = [group or "all cells" for group in comparison.groups.categories]
    is_shown = np.ones(len(codes), bool) if domain is None else codes == position(str(domain), names, "cell type")
    shown = comparison.residuals(column, is_shown)
    cells = shown.assign(code=codes[shown.index])[codes[shown.index] >= 0]
    # Each type gets a regression of its own: that of all cells would leave the background on both sides of a type.
    within = {code: _correlation_text(comparison.residuals(column, codes == code)) for code in cells["code"].unique()}
    labels = ("Measured: log counts less background, centred", "Predicted: CLR less background, centred")
    ax = _draw(cells, {code: f"{names[code]} ({r})" for code, r in within.items()}, str(name), domain, labels, ax)
    if domain is None:
        ax.title.set_text(f"{name} ({_correlation_text(shown)} over all cells)")
    return ax


def _of_study(
    mdata: MuData, protein: str, domain: str | None, batch: str | None, method: str, key: str
) -> tuple[pd.DataFrame, list[str]]:
    """The cells to draw, and the names of their codes."""
    result = load(mdata, key)
    study, column = result.study, result.protein_index(protein)
    rows = stored_rows(mdata, result)
    rows = rows[rows >= 0]
    cells = pd.DataFrame(
        {
            "code": result.cell_domains[rows],
            "observed": result.observed[rows, column],
            "predicted": study.cells.predictions[result.method_index(method), rows, column],
        }
    ).dropna()
    codes = [study.domains.index(name) for name in matching_targets(result, domain, batch)]
    return cells[cells["code"].isin(codes)], list(study.domains)


def _draw(
    cells: pd.DataFrame,
    legends: dict[int, str],
    protein: str,
    domain: str | None,
    labels: tuple[str, str],
    ax: Axes | None,
) -> Axes:
    if cells.empty:
        raise ValueError(f"No cell to show has both a measurement and an out-of-sample prediction of {protein!r}.")
    groups = dict(list(cells.groupby("code")))
    names = [legends[code] for code in groups]
    has_legend = domain is None or len(groups) > 1
    ax = axes_or_new(ax, width=4.6 + (legend_inches(names) if has_legend else 0), height=4.4)
    size = float(np.clip(12_000 / len(cells), 6, 18))
    dots: dict[str, Any] = {"alpha": 0.65, "linewidths": 0, "rasterized": True}
    handles = [
        # Rare cell types go on top.
        ax.scatter(group["observed"], group["predicted"], zorder=2 + 1 / len(group), **dots, **group_style(code, size))
        for code, group in groups.items()
    ]
    low, high = cells[["observed", "predicted"]].stack().agg(["min", "max"])
    ax.plot([low, high], [low, high], **REFERENCE_LINE)[0].set_zorder(4)
    describe(ax, title=protein if has_legend else f"{protein} in {names[0]}", xlabel=labels[0], ylabel=labels[1])
    if has_legend:
        legend(ax, handles, names, markerscale=float(np.sqrt(36 / size)))
    return ax


def _correlation_text(cells: pd.DataFrame) -> str:
    if len(cells) < _MIN_CELLS:
        return "few cells"
    if cells["observed"].nunique() < 2 or cells["predicted"].nunique() < 2:
        return "constant"
    return f"r = {cells['observed'].corr(cells['predicted']):.2f}"
