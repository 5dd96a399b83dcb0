"""Building and updating a MuData in the same way on mudata 0.3 and 0.4."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from typing import Any

import mudata
import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from tmtl.sc._resolve import unique_names


@contextmanager
def no_pulling() -> Iterator[None]:
    """Keep the modalities' columns out of `.obs` and `.var`, where mudata 0.3 would leave copies that go stale."""
    pulls_by_default = not hasattr(mudata, "settings")
    with mudata.set_options(pull_on_update=False) if pulls_by_default else nullcontext(), warnings.catch_warnings():
        # A gene and its protein often share a name, and repeated names are dealt with where they matter.
        warnings.filterwarnings("ignore", message=".*(names (are|is) not unique|_names should not be present)")
        warnings.filterwarnings("ignore", message="The inplace keyword")  # from mudata's own use of pandas
        yield


def build_mudata(modalities: Mapping[str, AnnData], obs: pd.DataFrame) -> MuData:
    """A MuData whose `.obs` holds the columns of `obs`, matched by cell name."""
    with no_pulling():
        mdata = MuData(dict(modalities))
    mdata.obs = obs.reindex(mdata.obs_names)
    return mdata


def with_modalities(mdata: MuData, modalities: Mapping[str, AnnData], *, copy: bool) -> MuData:
    """`mdata`, or a copy, with new modalities and with its own annotations in step with them.

    mudata's `update` would change the types of columns, fail halfway on integer arrays and make graphs dense. So the
    annotations are aligned here, before anything is changed, and `update` sees only names.
    """
    with no_pulling():
        result = MuData(dict(modalities))
        annotations = {axis: _aligned(mdata, axis, getattr(result, axis).index) for axis in ("obs", "var")}
        if copy:
            result.uns = deepcopy(dict(mdata.uns))
        else:
            result = mdata
            for axis, (_, arrays, graphs) in annotations.items():
                setattr(mdata, axis, getattr(mdata, axis)[[]])
                for slot, keys in ((f"{axis}m", arrays), (f"{axis}p", graphs)):
                    for key in keys:
                        del getattr(mdata, slot)[key]
            for name, adata in modalities.items():
                mdata.mod[name] = adata
            mdata.update()
        for axis, (table, arrays, graphs) in annotations.items():
            names = getattr(result, axis).index
            order = _positions(table.index, names)
            setattr(result, axis, table.iloc[order].set_axis(names))
            getattr(result, f"{axis}m").update({key: _take(array, order, names) for key, array in arrays.items()})
            getattr(result, f"{axis}p").update({key: graph[order][:, order] for key, graph in graphs.items()})
    return result


def _aligned(mdata: MuData, axis: str, names: pd.Index) -> tuple[pd.DataFrame, dict[str, Any], dict[str, Any]]:
    """Copies of the table, the arrays and the graphs of one axis, with a row for each of `names`."""
    table = getattr(mdata, axis)
    rows = _positions(table.index, names)
    arrays = {key: array for key, array in getattr(mdata, f"{axis}m").items() if key not in mdata.mod}
    graphs = dict(getattr(mdata, f"{axis}p"))
    if (rows < 0).any() and (arrays or graphs):
        raise ValueError(f"The modalities hold names that mdata.{axis} does not. Call mdata.update() first.")
    table = table.reset_index(drop=True).reindex(rows).set_axis(names)
    for column in table.select_dtypes("category"):
        table[column] = table[column].cat.remove_unused_categories()
    return (
        table,
        {key: _take(array, rows, names) for key, array in arrays.items()},
        {key: (graph.tocsr() if sparse.issparse(graph) else graph)[rows][:, rows] for key, graph in graphs.items()},
    )


def _positions(among: pd.Index, names: pd.Index) -> np.ndarray:
    if among.equals(names):
        return np.arange(len(names))
    return unique_names(among).get_indexer(unique_names(names))


def _take(array: Any, rows: np.ndarray, names: pd.Index) -> Any:
    return array.iloc[rows].set_axis(names) if isinstance(array, pd.DataFrame) else array[rows]
