"""A sort gate, drawn as in cytometry."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl.analysis.gates import ProteinLevels, group_labels, read_levels
from tmtl.arrays import blocks, spread_rows

from ._style import COLORS, PLAIN_TEXT, describe, legend, legend_inches

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_CELLS = 50_000
_PANEL_INCHES = 3.7
_HISTOGRAM_BINS = 50
_COLORS = ("0.72", COLORS[1])  # of the other cells, and of the group
_SIGNS = {"+": 1, "-": -1}
_NEEDED = ("protein", "sign", "threshold", "purity", "recovery")


def sort_gates(
    data: AnnData | MuData,
    steps: pd.DataFrame,
    *,
    groupby: str | None = None,
    group: Any = None,
    layer: str | None = None,
    prot_mod: str | None = None,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Plot a sort gate: a panel for each pair of markers, with the cells that passed the panels before it.

    A last marker without a partner gets a histogram. A prediction is drawn with the noise that a measurement would
    add, so that it does not look cleaner than the stain will. Of more than 50,000 cells, a sample is drawn.

    Parameters
    ----------
    data
        The prediction or the CITE-seq on which the gate was chosen.
    steps
        What :func:`tmtl.sc.tl.sort_gates` returns. The titles quote its purity and recovery.
    groupby, group
        The cells to colour. By default those of ``steps.attrs``, which a table read from a file lacks.
    layer, prot_mod
        As for :func:`tmtl.sc.tl.sort_gates`.
    ax
        One Axes for each panel. By default, those of a new figure.

    Returns
    -------
    An array of the panels' Axes.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=800, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> steps = ts.tl.sort_gates(mdata, "cell_type", mdata.obs["cell_type"].iloc[0], n_markers=2)
    >>> len(ts.pl.sort_gates(mdata, steps))
    1
    """
    levels = read_levels(data, layer, prot_mod)
    _check_steps(steps, levels)
    groupby = steps.attrs.get("groupby") if groupby is None else groupby
    group = steps.attrs.get("group") if group is None else group
    if (groupby is None) != (group is None):
        raise ValueError("To colour a group, pass both `groupby` and `group`.")
    names = [] if group is None else group_labels(group)
    rows, in_group = _shown_cells(levels, groupby, names)
    columns = levels.columns(steps["protein"])
    values = levels.values(rows, columns)
    values = values + levels.noise[columns] * np.random.default_rng(0).normal(size=values.shape)
    passes = steps["sign"].map(_SIGNS).to_numpy(float) * (values - steps["threshold"].to_numpy(float)) > 0

    panels = blocks(len(steps), 2)
    entries = ["Other cells", ", ".join(names)] if names else []
    axes = _axes_or_new(ax, len(panels), legend_inches(entries))
    for panel, axis in zip(panels, axes, strict=True):
        in_parent = passes[:, : panel.start].all(axis=1)
        _draw_cells(axis, values[in_parent, panel], in_group[in_parent])
        _set_limits(axis, values[:, panel], steps["threshold"].iloc[panel])
        _draw_gate(axis, steps.iloc[panel], passes[in_parent, panel].all(axis=1))
        _describe_panel(axis, steps.iloc[: panel.start], steps.iloc[panel], levels.is_predicted)
    if entries:
        from matplotlib.lines import Line2D

        legend(axes[-1], [Line2D([], [], marker="o", linestyle="", color=color) for color in _COLORS], entries)
    return axes


def _check_steps(steps: pd.DataFrame, levels: ProteinLevels) -> None:
    if not isinstance(steps, pd.DataFrame) or not set(_NEEDED) <= set(steps.columns):
        raise TypeError(f"`steps` must be the table of ts.tl.sort_gates, with the columns {', '.join(_NEEDED)}.")
    if steps.empty:
        raise ValueError("There is no gate to plot: ts.tl.sort_gates found none for this group.")
    if not steps["sign"].isin(list(_SIGNS)).all() or not np.isfinite(steps["threshold"].to_numpy(float)).all():
        raise ValueError("Each step needs the sign '+' or '-', and a number as its threshold.")
    if steps.attrs.get("is_predicted", levels.is_predicted) != levels.is_predicted:
        raise ValueError(
            "Thresholds do not carry over between predicted and measured proteins. To set them on these cells, call "
            'ts.tl.sort_gates on them with proteins=steps["protein"], and plot that.'
        )


def _shown_cells(levels: ProteinLevels, groupby: str | None, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The rows to draw, and whether each is in the group."""
    is_shown = levels.has_values
    in_group = np.zeros(len(is_shown), bool)
    if groupby is not None:
        labels = levels.labels(groupby, names)
        is_shown = is_shown & (labels.codes >= 0)
        in_group = np.asarray(labels.isin(names))
    rows = np.flatnonzero(is_shown)[spread_rows(is_shown.sum(), _MAX_CELLS)]
    return rows, in_group[rows]


def _axes_or_new(given: Any, n_panels: int, legend_width: float) -> np.ndarray:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes

    if given is None:
        size = (_PANEL_INCHES * n_panels + legend_width, _PANEL_INCHES + 0.3)
        return plt.subplots(1, n_panels, figsize=size, layout="constrained", squeeze=False)[1][0]
    axes = np.ravel(np.asarray(given, dtype=object))
    if len(axes) != n_panels or not all(isinstance(axis, Axes) for axis in axes):
        raise ValueError(f"`ax` must hold {n_panels} matplotlib Axes, one for each pair of markers.")
    return axes


def _draw_cells(ax: Axes, values: np.ndarray, in_group: np.ndarray) -> None:
    """Dots for two markers. For one, histograms of equal height, so that a rare group shows."""
    size = float(np.clip(15_000 / max(len(values), 1), 1.5, 12))
    for side, color in zip((~in_group, in_group), _COLORS, strict=True):
        if values.shape[1] == 2:
            ax.scatter(values[side, 0], values[side, 1], s=size, color=color, linewidths=0, rasterized=True)
        elif side.any():
            counts, edges = np.histogram(values[side], np.histogram_bin_edges(values, _HISTOGRAM_BINS))
            ax.stairs(counts / counts.max(), edges, fill=True, color=color, alpha=0.75)


def _set_limits(ax: Axes, values: np.ndarray, thresholds: pd.Series) -> None:
    """Those of all cells, so that a parent's place among them shows."""
    spanned = np.vstack([values, thresholds.to_numpy(float)])
    margins = 0.05 * np.maximum(np.ptp(spanned, axis=0), 1e-3)
    limits = np.column_stack([spanned.min(axis=0) - margins, spanned.max(axis=0) + margins])
    ax.set_xlim(*limits[0])
    ax.set_ylim(*(limits[1] if len(limits) == 2 else (0, 1.15)))


def _draw_gate(ax: Axes, steps: pd.DataFrame, is_inside: np.ndarray) -> None:
    """A box from the thresholds to the frame, with its share of the parent in its outer corner."""
    from matplotlib.patches import Rectangle

    box = np.array([ax.get_xlim(), ax.get_ylim()])
    for limits, sign, threshold in zip(box, steps["sign"], steps["threshold"], strict=False):
        limits[0 if sign == "+" else 1] = threshold
    ax.add_patch(Rectangle((box[0, 0], box[1, 0]), *np.ptp(box, axis=1), fill=False, linewidth=1.4, zorder=3))
    is_right = steps["sign"].iloc[0] == "+"
    is_top = len(steps) == 1 or steps["sign"].iloc[1] == "+"
    ax.text(
        0.98 if is_right else 0.02,
        0.98 if is_top else 0.02,
        f"{is_inside.sum() / max(len(is_inside), 1):.1%}",
        transform=ax.transAxes,
        ha="right" if is_right else "left",
        va="top" if is_top else "bottom",
        fontsize="small",
        bbox={"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1},
    )


def _describe_panel(ax: Axes, earlier: pd.DataFrame, steps: pd.DataFrame, is_predicted: bool) -> None:
    scale = "predicted, with noise" if is_predicted else "log(1 + count)"
    labels = [f"{protein} ({scale})" for protein in steps["protein"]]
    describe(ax, title="", xlabel=labels[0], ylabel=labels[1] if len(labels) == 2 else "Cells, relative to the peak")
    last = steps.iloc[-1]
    ax.set_title(
        f"{_population(steps)} of {_population(earlier) or 'all cells'}\n"
        f"purity {last['purity']:.0%}, recovery {last['recovery']:.0%}",
        fontsize="medium",
        wrap=True,
        **PLAIN_TEXT,
    )
    ax.spines[:].set_visible(True)
    ax.set_box_aspect(1)
    ax.grid(False)


def _population(steps: pd.DataFrame) -> str:
    signs = steps["sign"].replace("-", "\N{MINUS SIGN}")
    return " ".join(f"{protein}{sign}" for protein, sign in zip(steps["protein"], signs, strict=True))
