"""Two predicted proteins, drawn as in cytometry."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from tmtl._checks import check_number
from tmtl._text import warn
from tmtl.analysis import as_prediction, labels_of, warn_if_rescaled
from tmtl.arrays import spread_rows
from tmtl.data import MatrixView, as_dense, has_labels, matrix_of

from .._docs import shared_docs
from ._selection import protein_position
from ._style import COLORS, PLAIN_TEXT, axes_or_new, describe, legend, legend_inches

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_DOTS = 50_000
_DENSITY_BINS = 128
_CROSS_AREA = 2.5  # of a dot's
_MAX_CORNER_LETTERS = 20  # longer names would run into the next corner's
_THRESHOLD_LINE: dict[str, Any] = {"color": "0.15", "linewidth": 0.9, "zorder": 3}
_UNLABELLED = "no label"
_WHY_NO_THRESHOLD = {"background": "only background in the reference", "set from a list": "set from a list"}


@dataclass(frozen=True, eq=False)
class _Gate:
    """One axis: its line, or NaN, and each cell's call, or None if there is nothing to gate."""

    cut: float
    calls: np.ndarray | None
    is_given: bool

    def is_across(self, values: np.ndarray) -> np.ndarray:
        """Which cells have the call of the line's other side."""
        if self.calls is None or np.isnan(self.cut):
            return np.zeros(len(values), bool)
        return np.asarray(self.calls != (values >= values.dtype.type(self.cut)))


@shared_docs()
def gate(
    predicted: AnnData,
    x: str,
    y: str,
    *,
    color: str | None = None,
    thresholds: Mapping[str, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot two predicted proteins against each other, with the share of the cells that has each pair of calls.

    The shares are those of the calls in ``.layers["positive"]``. A call also depends on the cell's type, so a line, at
    ``.var["threshold"]``, only sums the calls up: a cell whose call is that of the other side is drawn as a cross.
    Shares count all cells, of which up to 50,000 are drawn.

    Parameters
    ----------
    predicted
        What :func:`tmtl.sc.tl.predict` returns. To gate within a population, pass a subset of it.
    x, y
        The proteins, by their names or their antigens.
    color
        A column of ``.obs``, or a third protein. By default, the density of cells.
    thresholds
        Your own thresholds for either protein, on the scale of ``.X``, as in ``{"CD4": 1.5}``. They replace
        its calls.
    {ax}

    Returns
    -------
    The Axes.

    Examples
    --------
    {example_counts}
    >>> predicted = ts.tl.predict(mdata, ts.tl.train(mdata, progress=False))
    >>> ax = ts.pl.gate(predicted, "ADT1", "ADT2", color="tmtl_domain")
    """
    predicted = as_prediction(predicted)
    columns = [protein_position(name, predicted.var_names) for name in (x, y)]
    values = _columns(predicted, columns)
    has_values = np.isfinite(values).all(axis=1)
    if not has_values.any():
        raise ValueError(f"No cell has predictions of both {x!r} and {y!r}.")
    gates = _gates(predicted, columns, values, thresholds)
    if "threshold" in predicted.var and not thresholds:
        warn_if_rescaled(predicted, "the thresholds")
    drawn = np.flatnonzero(has_values)[spread_rows(has_values.sum(), _MAX_DOTS)]
    shown = np.random.default_rng(0).permutation(drawn)
    is_across = gates[0].is_across(values[:, 0]) | gates[1].is_across(values[:, 1])
    ax = _draw_cells(predicted, values, shown, is_across, color, ax)

    cuts = np.array([each.cut for each in gates])
    values = values[has_values]
    low, high = np.fmin(values.min(axis=0), cuts), np.fmax(values.max(axis=0), cuts)
    margins = 0.14 * np.where(high > low, high - low, 1)  # room for the shares
    xlim, ylim = zip(low - margins, high + margins, strict=True)
    ax.set(xlim=xlim, ylim=ylim)
    if not np.isnan(cuts[0]):
        ax.axvline(cuts[0], **_THRESHOLD_LINE)
    if not np.isnan(cuts[1]):
        ax.axhline(cuts[1], **_THRESHOLD_LINE)
    calls = {axis: each.calls[has_values] for axis, each in enumerate(gates) if each.calls is not None}
    _write_shares(ax, calls, [str(x), str(y)])
    xlabel, ylabel = (_axis_label(predicted, column, each) for column, each in zip(columns, gates, strict=True))
    title = f"{len(values):,} cells"
    if is_across[shown].any():
        title += " (\N{MULTIPLICATION SIGN}: called across a line)"
    describe(ax, title=title, xlabel=xlabel, ylabel=ylabel)
    ax.spines[:].set_visible(True)
    ax.set_box_aspect(1)
    ax.grid(False)
    return ax


def _columns(predicted: AnnData, columns: list[int], layer: str | None = None) -> np.ndarray:
    return as_dense(MatrixView(matrix_of(predicted, layer), None, np.array(columns)))


def _gates(
    predicted: AnnData, columns: list[int], values: np.ndarray, given: Mapping[str, float] | None
) -> list[_Gate]:
    """For each axis the user's threshold, or else the model's calls, or else its threshold."""
    if not isinstance(given, Mapping | None):
        raise TypeError(f"thresholds must map proteins to numbers, as in {{'CD4': 1.5}}, not {given!r}.")
    own_cuts = {}
    for name, cut in (given or {}).items():
        check_number(f"The threshold of {name!r}", cut, -1e9, 1e9)
        own_cuts[protein_position(name, predicted.var_names)] = cut
    cuts = np.full(predicted.n_vars, np.nan)
    if "threshold" in predicted.var:
        cuts[:] = predicted.var["threshold"]
    elif not given:
        warn(
            "The prediction has no thresholds in .var. Predict with a model that this release trained, and join "
            'predictions with merge="first", or pass thresholds=.'
        )

    gates = []
    for column, of_axis in zip(columns, values.T, strict=True):
        cut = own_cuts.get(column, cuts[column])
        if column in own_cuts or "positive" not in predicted.layers:
            calls = of_axis >= of_axis.dtype.type(cut)
        else:
            calls = _columns(predicted, [column], "positive")[:, 0] > 0.5
        is_trivial = np.isnan(cut) and (calls.all() or not calls.any())
        gates.append(_Gate(cut, None if is_trivial else calls, is_given=column in own_cuts))
    return gates


def _axis_label(predicted: AnnData, column: int, gated: _Gate) -> str:
    var = predicted.var.iloc[column]
    label = f"{var.name} ({'from measurement' if var.get('measured') else 'predicted'}, CLR)"
    if np.isnan(gated.cut):
        return f"{label}\nno threshold: {_WHY_NO_THRESHOLD.get(var.get('stain'), 'not callable')}"
    if var.get("stain") == "one mode" and not gated.is_given:
        return f"{label}\nunsure: one mode in the reference"
    return label


def _write_shares(ax: Axes, calls: Mapping[int, np.ndarray], names: list[str]) -> None:
    """In the corners, or in those of each half if only one axis has calls."""
    gated = list(calls)
    for signs in product([False, True], repeat=len(gated)) if gated else ():
        share = (np.column_stack(list(calls.values())) == signs).all(axis=1).mean()
        is_right, is_top = ({0: True, 1: True} | dict(zip(gated, signs, strict=True))).values()
        marks = ("+" if sign else "\N{MINUS SIGN}" for sign in signs)
        population = " ".join(f"{names[axis]}{mark}" for axis, mark in zip(gated, marks, strict=True))
        place: dict[str, Any] = {"ha": "right" if is_right else "left", "va": "top" if is_top else "bottom"}
        corner = (0.985 if is_right else 0.015, 0.985 if is_top else 0.015)
        label = f"{population}\n{share:.1%}" if len(population) <= _MAX_CORNER_LETTERS else f"{share:.1%}"
        text = ax.text(corner[0], corner[1], label, transform=ax.transAxes, **place, **PLAIN_TEXT)
        text.set(fontsize="small", zorder=4, bbox={"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1})


def _draw_cells(
    predicted: AnnData, values: np.ndarray, shown: np.ndarray, is_across: np.ndarray, color: str | None, ax: Axes | None
) -> Axes:
    from matplotlib.lines import Line2D

    x, y = values[shown].T
    dots: dict[str, Any] = {"s": float(np.clip(20_000 / len(shown), 1.5, 14)), "linewidths": 0, "rasterized": True}
    if color is None:
        ax, density = axes_or_new(ax, width=4.4, height=4.4), _density(values[shown])
        order = np.argsort(density, kind="stable")
        shown = shown[order]
        ax.scatter(x[order], y[order], c=np.sqrt(density[order]), cmap="turbo", **dots)
    elif (numbers := _numbers(predicted, color)) is not None:
        ax = axes_or_new(ax, width=5.3, height=4.4)
        bar = ax.figure.colorbar(ax.scatter(x, y, c=numbers[shown], **dots), ax=ax, fraction=0.04, aspect=25)
        bar.set_label(color, **PLAIN_TEXT)
    else:
        labels = labels_of(predicted, color)
        names, colors = list(labels.categories), [*_palette(predicted, color, len(labels.categories)), (0.8, 0.8, 0.8)]
        names += [_UNLABELLED] * bool(labels.isna().any())
        ax = axes_or_new(ax, width=4.4 + legend_inches(names), height=4.4)
        ax.scatter(x, y, c=np.array(colors)[labels.codes[shown]], **dots)
        legend(ax, [Line2D([], [], marker="o", linestyle="", color=c) for c in colors[: len(names)]], names)
    if is_across[shown].any():
        _cross_out(ax.collections[-1], is_across[shown])
    return ax


def _cross_out(dots: Any, is_cross: np.ndarray) -> None:
    """Turn some dots of a scatter plot into crosses of the same colour."""
    from matplotlib.markers import MarkerStyle

    cross = MarkerStyle("X")
    shapes = (dots.get_paths()[0], cross.get_path().transformed(cross.get_transform()))
    dots.set_paths([shapes[index] for index in is_cross.astype(int)])
    dots.set_sizes(dots.get_sizes()[0] * np.where(is_cross, _CROSS_AREA, 1))


def _numbers(predicted: AnnData, color: str) -> np.ndarray | None:
    """The values to colour by, or None for labels."""
    if not has_labels(predicted, color):
        try:
            return _columns(predicted, [protein_position(color, predicted.var_names)])[:, 0]
        except KeyError:
            return None  # and reading the labels says that there are none
    column = predicted.obs.get(color)
    if column is None or column.dtype.kind not in "iuf":
        return None
    return column.to_numpy(dtype=float, na_value=np.nan)


def _palette(predicted: AnnData, key: str, n_labels: int) -> list[tuple[float, float, float]]:
    """The colours that scanpy has stored for the labels in use, or else distinct ones."""
    from matplotlib import colormaps
    from matplotlib.colors import to_rgb

    column, stored = predicted.obs.get(key), predicted.uns.get(f"{key}_colors", ())
    if column is not None and isinstance(column.dtype, pd.CategoricalDtype):
        in_use = column.cat.categories.isin(column)
        if len(stored) == len(in_use) and in_use.sum() == n_labels:
            return [to_rgb(color) for color in np.asarray(stored)[in_use]]
    further = [colormaps[name](i) for name in ("tab20b", "tab20c") for i in (*range(2, 20, 4), *range(3, 20, 4))]
    colors = [to_rgb(color) for color in (*COLORS, *further)]
    return [colors[index % len(colors)] for index in range(n_labels)]


def _density(points: np.ndarray) -> np.ndarray:
    """A smoothed histogram's height at each point."""
    from scipy.ndimage import gaussian_filter

    bins = ((points - points.min(axis=0)) / (np.ptp(points, axis=0) + 1e-9) * (_DENSITY_BINS - 1)).astype(int)
    counts = np.zeros((_DENSITY_BINS, _DENSITY_BINS))
    np.add.at(counts, tuple(bins.T), 1)
    return gaussian_filter(counts, 2.5, mode="constant")[tuple(bins.T)]
