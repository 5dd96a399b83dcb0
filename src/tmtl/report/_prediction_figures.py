"""The figures of a prediction's page: the dot plot of its markers, and its cells on the query's embedding."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from ..analysis import UNKNOWN, dense_part, group_means
from ..arrays import spread_rows
from ..data import in_memory, matrix_of
from ..sc import pl
from ._figures import image_files, shortened

_MIN_TYPE_CELLS = 10
_MAX_TYPES = 40
_MAX_MARKERS = 36
_LARGEST_DOT = 150
#: Parts of the names in `.obsm`, the most wanted first.
_EMBEDDINGS = ("umap", "tsne", "draw_graph", "mde", "phate", "spatial", "pca")
_DRAWN_CELLS = 20_000
_MAX_COLOURS = 18
_MAP_ROWS, _MAP_COLUMNS = 2, 3


@dataclass(frozen=True, eq=False)
class Markers:
    """The proteins that tell the largest types apart, the clearest first. Tables are (types, proteins)."""

    #: The mean level above background, relative to the brightest type, and the share of positive cells.
    signal: pd.DataFrame
    shares: pd.DataFrame

    @classmethod
    def of(cls, predicted: AnnData, types: pd.Categorical) -> Self | None:
        """None if no protein is called in any type."""
        if "signal" not in predicted.layers:
            return None
        sizes = types.value_counts().drop(UNKNOWN, errors="ignore")
        shown = sorted(sizes[sizes >= _MIN_TYPE_CELLS].nlargest(_MAX_TYPES).index)
        means = group_means(matrix_of(predicted, "signal"), types.codes.astype(np.intp), len(types.categories), np.sign)
        signal, shares = (pd.DataFrame(each, types.categories, predicted.var_names).loc[shown] for each in means)
        contrast = shares.max() - (shares.min() if len(shown) > 1 else 0)
        contrast *= predicted.var["expected_pearson"].clip(lower=0.01)
        best = contrast[predicted.var["callable"] & (contrast > 0)].nlargest(_MAX_MARKERS).index
        return None if best.empty else cls(signal[best] / signal[best].max(), shares[best])

    def dot_plot(self, labels: Mapping[str, str]) -> bytes:
        """With each protein under its label, in the order of the types in which they are brightest."""
        proteins = self.signal.columns[np.argsort(self.signal.to_numpy().argmax(axis=0), kind="stable")]
        table = self.signal[proteins].set_axis(shortened(self.signal.index.to_series()))
        table = table.set_axis(shortened(proteins.to_series().map(labels)), axis=1)
        size = (max(0.31 * table.shape[1], 3), max(0.33 * len(table), 3))
        return _png(partial(_draw_dots, table, self.shares[proteins].to_numpy()), size)

    def unlike_each_other(self, n_wanted: int) -> list[str]:
        """The clearest marker, and then each time the one whose pattern is furthest from those that are chosen."""
        patterns = self.shares.to_numpy().T
        chosen = [0]
        while len(chosen) < min(n_wanted, len(patterns)):
            distances = np.abs(patterns[:, None] - patterns[chosen]).sum(axis=2).min(axis=1)
            distances[chosen] = -1
            chosen.append(int(distances.argmax()))
        return list(self.shares.columns[chosen])


@dataclass(frozen=True, eq=False)
class Embedding:
    """Some of the cells, at their places in an entry of `.obsm`."""

    key: str
    rows: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, predicted: AnnData) -> Self | None:
        """None if the query had no embedding."""
        rows = spread_rows(predicted.n_obs, _DRAWN_CELLS)
        for key in (key for word in _EMBEDDINGS for key in sorted(predicted.obsm, key=len) if word in key.lower()):
            stored = predicted.obsm[key]
            stored = stored.to_numpy() if isinstance(stored, pd.DataFrame) else stored
            if len(stored.shape) == 2 and stored.shape[1] >= 2:
                places = np.asarray(in_memory(stored[:, :2]))
                if places.ndim == 2 and places.dtype.kind in "iuf":
                    is_placed = np.isfinite(places[rows]).all(axis=1)
                    if is_placed.any():
                        return cls(key, rows[is_placed], places[rows[is_placed]])
        return None

    def of_types(self, types: pd.Categorical) -> bytes:
        """The cells in the colours of their types."""
        return _png(partial(self._draw_types, pd.Series(types[self.rows]).astype(str)), (5.2, 4.8))

    def of_proteins(self, predicted: AnnData, markers: Markers | None, labels: Mapping[str, str]) -> bytes:
        """A map for each of a few markers, or else of the proteins to trust most."""
        n_maps = _MAP_ROWS * _MAP_COLUMNS
        trusted = list(predicted.var["expected_pearson"].fillna(0).nlargest(n_maps).index)
        proteins = trusted if markers is None else markers.unlike_each_other(n_maps)
        values = dense_part(matrix_of(predicted, None), self.rows, predicted.var_names.get_indexer(proteins))
        table = pd.DataFrame(values, columns=shortened(pd.Series(proteins).map(labels)))
        return _png(partial(self._draw_proteins, table), (3.2 * _MAP_COLUMNS, 2.7 * _MAP_ROWS))

    @property
    def _dots(self) -> dict[str, Any]:
        return {"s": float(np.clip(16_000 / len(self.rows), 1.5, 16)), "linewidths": 0}

    def _draw_types(self, types: pd.Series, ax: Any) -> None:
        from matplotlib import colormaps

        paired = colormaps["tab20"](np.r_[0:20:2, 1:20:2])
        palette: list[Any] = [
            tuple(colour) for colour in paired if np.ptp(colour[:3]) > 0
        ]  # greys are kept for the rest
        largest = types[types != UNKNOWN].value_counts().index[:_MAX_COLOURS]
        named = [(name, types == name, colour) for name, colour in zip(largest, palette, strict=False)]
        named += [("Other types", ~types.isin([*largest, UNKNOWN]), "0.78"), (UNKNOWN, types == UNKNOWN, "0.15")]
        named = [entry for entry in named if entry[1].any()]
        handles = [ax.scatter(*self.places[mask.to_numpy()].T, color=colour, **self._dots) for _, mask, colour in named]
        ax.set_axis_off()
        names = list(shortened(pd.Series([name for name, _, _ in named])))
        pl.legend(ax, handles, names, markerscale=float(np.sqrt(40 / self._dots["s"])))

    def _draw_proteins(self, table: pd.DataFrame, ax: Any) -> None:
        figure = ax.figure
        ax.remove()
        dots = self._dots | {"s": self._dots["s"] / 2}
        for number, (name, values) in enumerate(table.items(), 1):
            own = figure.add_subplot(_MAP_ROWS, _MAP_COLUMNS, number)
            drawn = own.scatter(*self.places.T, c=values, cmap="viridis", **dots)
            own.set_title(name, fontsize="medium", parse_math=False, usetex=False)
            own.set_axis_off()
            bar = figure.colorbar(drawn, ax=own, shrink=0.6, aspect=15, pad=0.02)
            bar.ax.tick_params(labelsize="small")
            bar.outline.set_visible(False)


def _png(draw: Any, size: tuple[float, float]) -> bytes:
    return image_files(draw, size, ["png"])["png"]


def _draw_dots(table: pd.DataFrame, shares: np.ndarray, ax: Any) -> None:
    dots = pl.dot_grid(ax, table, _LARGEST_DOT * shares, "Mean signal", cmap="Reds", vmin=0, vmax=1)
    dots.set(edgecolor="0.3", linewidth=0.3)
    keys = (0.1, 0.5, 1)
    handles = [ax.scatter([], [], s=_LARGEST_DOT * share, color="0.5", linewidths=0) for share in keys]
    pl.legend(ax, handles, [f"{share:.0%}" for share in keys], title="Positive", title_fontsize="small")
