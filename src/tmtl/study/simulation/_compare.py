"""Our results beside the published ones."""

from dataclasses import fields
from importlib.resources import files
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._checks import check_choice
from ._generate import Setting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SETTING_COLUMNS = [field.name for field in fields(Setting)]
METRICS = {
    "log_coef_error": "Mean log coefficient error",
    "test_rmse": "Mean test RMSE",
    "negative_transfer": "Share of replications with negative transfer",
}
_COLOURS = ("#0072B2", "#D55E00", "#000000", "#009E73", "#56B4E9", "#E69F00", "#999999", "#CC79A7")


def summarize(replications: pd.DataFrame) -> pd.DataFrame:
    """Average the table of :func:`run` over its replications.

    Returns
    -------
    One row per setting, metric and method, with ``mean``, ``sd``, ``published_mean`` and ``published_sd``. The last
    two are NaN where the paper has no value.

    Examples
    --------
    >>> from tmtl.study import simulation
    >>> table = simulation.run(simulation.settings(1)[:1], n_replications=2, methods="target_only", progress=False)
    >>> simulation.summarize(table)["published_mean"].tolist()
    [-3.76, 0.15, nan]
    """
    keys = [*SETTING_COLUMNS, "metric", "method"]
    long = replications.melt([*SETTING_COLUMNS, "method"], list(METRICS), "metric").astype({"value": float})
    ours = long.groupby(keys, sort=False)["value"].agg(mean="mean", sd="std").reset_index()
    with (files(__package__) / "published.csv").open() as file:
        published = pd.read_csv(file).rename(columns={"mean": "published_mean", "sd": "published_sd"})
    return ours.merge(published, on=keys, how="left")


def setting_names(summary: pd.DataFrame) -> pd.Series:
    """A short name for each row's setting."""
    columns = (summary[name] for name in ("n_tasks", "n_sources", "shifts", "alpha"))
    names = [f"K={k} L={n} {shifts} {alpha:g}" for k, n, shifts, alpha in zip(*columns, strict=True)]
    return pd.Series(names, index=summary.index, name="setting")


def plot(summary: pd.DataFrame, *, metric: str = "log_coef_error", ax: "Axes | None" = None) -> "Axes":
    """Draw each method's mean in each setting (dots) beside the published one (dashes).

    Parameters
    ----------
    summary
        The table of :func:`summarize`.
    metric
        ``"log_coef_error"``, ``"test_rmse"`` or ``"negative_transfer"``.
    ax
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> from tmtl.study import simulation
    >>> table = simulation.run(simulation.settings(1)[:1], n_replications=2, methods="fused", progress=False)
    >>> simulation.plot(simulation.summarize(table)).get_ylabel()
    'Mean log coefficient error'
    """
    import matplotlib.pyplot as plt
    from matplotlib.markers import MarkerStyle

    check_choice("metric", metric, tuple(METRICS))
    rows = summary[summary["metric"] == metric]
    positions, names = pd.factorize(setting_names(rows))
    methods = rows["method"].unique()
    ax = ax or plt.subplots(figsize=(max(6.0, 2.5 + 0.75 * len(names)), 4.2), layout="constrained")[1]
    for i, method in enumerate(methods):
        own = (rows["method"] == method).to_numpy()
        x = positions[own] + 0.8 * ((i + 0.5) / len(methods) - 0.5)
        # Once the colours are used up they return with another marker.
        lap, colour = divmod(i, len(_COLOURS))
        marker = "o" if lap == 0 else MarkerStyle((2 + lap, 0, 0))  # a polygon
        ax.plot(x, rows["mean"][own], marker=marker, ls="", color=_COLOURS[colour], markersize=4, label=method)
        ax.plot(x, rows["published_mean"][own], "_", color=_COLOURS[colour], markersize=9, markeredgewidth=1.5)
    ax.plot([], [], "_", color="0.3", markersize=9, markeredgewidth=1.5, label="published")
    for position in range(1, len(names), 2):
        ax.axvspan(position - 0.5, position + 0.5, color="0.95", zorder=0)
    ax.set_xticks(np.arange(len(names)), [" ".join(n.split()[:2]) + "\n" + "\n".join(n.split()[2:]) for n in names])
    ax.tick_params(axis="x", labelsize="small", length=0)
    ax.set(xlim=(-0.5, len(names) - 0.5), ylabel=METRICS[metric], xlabel="Responses, sources, shifts and their size")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
