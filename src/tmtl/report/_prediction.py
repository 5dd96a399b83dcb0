"""The page of a prediction, with its scores if it was evaluated. The prediction's matrices may be on disk."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from tmtl.analysis import group_means, labels_of, novel_cells
from tmtl.analysis.evaluation import FAIR, GOOD, VERDICTS

from ..data import matrix_of
from ..sc import pl
from ._figures import image_files, shortened
from ._page import render

_MIN_TYPE_CELLS, _MAX_TYPES, _MAX_MARKERS = 10, 40, 36
_POOR_FIT, _NEAR, _REMOTE = 0.5, 0.3, 0.7
_LARGEST_DOT = 150


def render_prediction(
    predicted: AnnData, title: str, warnings: Sequence[str] = (), scores: pd.DataFrame | None = None
) -> str:
    """The whole page. `scores` is the table of `evaluate`."""
    record, novel = predicted.uns["tmtl"], novel_cells(predicted)
    types = labels_of(predicted, "tmtl_domain")
    by_type = pd.DataFrame({"confidence": predicted.obs["tmtl_confidence"].to_numpy(), "novel": novel})
    by_type = by_type.groupby(types, observed=True).agg("mean").assign(n_cells=types.value_counts())
    by_type = by_type.sort_values("n_cells", ascending=False, kind="stable")
    proteins = _proteins(predicted, types)
    unscored = proteins[~proteins["measured"] & ~proteins.index.isin([] if scores is None else scores.index)]
    trust = pd.cut(unscored["expected"].fillna(0), [-np.inf, FAIR, GOOD, np.inf], right=False, labels=False)
    if scores is not None:
        scores = scores.join(proteins["expected"]).sort_values("pearson", ascending=False, kind="stable")
    return render(
        "prediction.html",
        title=title,
        n_cells=predicted.n_obs,
        record=record,
        model={name: np.asarray(value).tolist() for name, value in record["model"].items()},
        is_poor=record["fit"] < _POOR_FIT,
        is_remote=record["distance"] >= _REMOTE,
        platform=_platform(record["distance"]),
        n_corrections=len(set(record["correction"][record["batch_strength"] > 0])),
        n_novel=int(novel.sum()),
        missing_genes=sorted(record["missing_genes"]),
        types=by_type.rename_axis("name").reset_index().to_dict("records"),
        dot_plot=_dot_plot(predicted, types, novel, proteins),
        proteins=proteins.reset_index().to_dict("records"),
        given=list(proteins.index[proteins["measured"]]),
        trust=[list(unscored.index[trust == level]) for level in (2, 1, 0)],
        limits={"fair": FAIR, "good": GOOD},
        scores=None if scores is None else scores.reset_index().to_dict("records"),
        verdicts={} if scores is None else {v: list(scores.index[scores["verdict"] == v]) for v in VERDICTS[::-1]},
        medians=None if scores is None else scores.median(numeric_only=True).to_dict(),
        warnings=list(dict.fromkeys(warnings)),
    )


def _platform(distance: float) -> str:
    if distance < _NEAR:
        return "like another run of the reference's platform"
    return "like a related chemistry" if distance < _REMOTE else "like a remote platform, or one with few of its genes"


def _proteins(predicted: AnnData, types: pd.Categorical) -> pd.DataFrame:
    """One row a protein, the most trustworthy first."""
    var, within = predicted.var, np.asarray(predicted.varm["pearson"])
    sizes = types.value_counts().rename(str).reindex(predicted.uns["tmtl"]["domains"], fill_value=0).to_numpy()
    n_scored = ~np.isnan(within) @ sizes
    table = pd.DataFrame(
        {
            "expected": var["expected_pearson"],
            "within": np.nan_to_num(within) @ sizes / np.where(n_scored > 0, n_scored, np.nan),
            "measured": var["measured"],
            "stain": var["stain"].astype(str) if "stain" in var else "",
        }
    )
    return table.rename_axis("protein").sort_values("expected", ascending=False, kind="stable")


def _dot_plot(predicted: AnnData, types: pd.Categorical, novel: np.ndarray, proteins: pd.DataFrame) -> bytes | None:
    """The largest types, and the proteins that tell them apart best. None if no protein is called in any."""
    if "signal" not in predicted.layers:
        return None
    codes = np.where(novel, -1, types.codes).astype(np.intp)
    sizes = pd.Series(np.bincount(codes + 1, minlength=len(types.categories) + 1)[1:], types.categories)
    shown = sizes[sizes >= _MIN_TYPE_CELLS].nlargest(_MAX_TYPES).index.sort_values()
    signal, shares = (
        pd.DataFrame(values, types.categories, predicted.var_names).loc[shown]
        for values in group_means(matrix_of(predicted, "signal"), codes, len(sizes), np.sign)
    )
    contrast = (shares.max() - (shares.min() if len(shown) > 1 else 0)) * proteins["expected"].clip(lower=0.01)
    markers = contrast[predicted.var["callable"] & (contrast > 0)].nlargest(_MAX_MARKERS).index
    if markers.empty:
        return None
    signal = signal[markers] / signal[markers].max()
    markers = markers[np.argsort(signal.to_numpy().argmax(axis=0), kind="stable")]
    table = signal[markers].set_axis(shortened(shown.to_series())).set_axis(shortened(markers.to_series()), axis=1)
    size = (max(0.31 * len(markers), 3), max(0.33 * len(shown), 3))
    return image_files(partial(_draw_dots, table, shares[markers].to_numpy()), size, ["png"])["png"]


def _draw_dots(table: pd.DataFrame, shares: np.ndarray, ax: Any) -> None:
    dots = pl.dot_grid(ax, table, _LARGEST_DOT * shares, "Mean signal", cmap="Reds", vmin=0, vmax=1)
    dots.set(edgecolor="0.3", linewidth=0.3)
    keys = (0.1, 0.5, 1)
    handles = [ax.scatter([], [], s=_LARGEST_DOT * share, color="0.5", linewidths=0) for share in keys]
    pl.legend(ax, handles, [f"{share:.0%}" for share in keys], title="Positive", title_fontsize="small")
