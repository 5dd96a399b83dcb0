"""Building and updating a MuData in the same way on mudata 0.3 and 0.4."""

import warnings
from collections.abc import Iterator, Mapping, MutableMapping
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from typing import Any

import mudata
import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from tmtl.sc._barcodes import BARCODE_KEY, distinct_names, match_cells
from tmtl.sc._counts import in_memory
from tmtl.sc._matrix_view import MatrixView, Positions
from tmtl.sc._resolve import layer_names, matrix_of, unique_names


@contextmanager
def no_pulling() -> Iterator[None]:
    """Keep the modalities' columns out of `.obs` and `.var`, where mudata 0.3 would leave copies that go stale."""
    pulls_by_default = not hasattr(mudata, "settings")
    with mudata.set_options(pull_on_update=False) if pulls_by_default else nullcontext(), warnings.catch_warnings():
        # A gene and its protein often share a name, and repeated names are dealt with where they matter.
        warnings.filterwarnings("ignore", message=".*(names (are|is) not unique|_names should not be present)")
        warnings.filterwarnings("ignore", message="The inplace keyword")  # from mudata's own use of pandas
        yield


def build_mudata(
    modalities: Mapping[str, AnnData],
    obs: pd.DataFrame,
    *,
    obsm: Mapping[str, Any] | None = None,
    uns: Mapping[str, Any] | None = None,
) -> MuData:
    """A MuData with the columns of `obs`, matched by cell name, and with `obsm`, whose rows are those of `obs`."""
    with no_pulling():
        mdata = MuData(dict(modalities))
        names = mdata.obs_names
        rows = _positions(obs.index, names)
        mdata.obs = obs.reset_index(drop=True).reindex(rows).set_axis(names)
        if (rows >= 0).all():
            mdata.obsm.update({key: _take(array, rows, names) for key, array in (obsm or {}).items()})
    mdata.uns.update(uns or {})
    return mdata


def colors_of(uns: Mapping[str, Any]) -> dict[str, Any]:
    """Copies of the colours that scanpy keeps for the categories of each column."""
    return {key: deepcopy(value) for key, value in uns.items() if str(key).endswith("_colors")}


def take_part(adata: AnnData, rows: Positions = None, columns: Positions = None) -> AnnData:
    """Some cells and features, with their annotations. The matrices are `MatrixView`s: none is read or copied."""

    def view(matrix: Any, features: Positions = columns) -> MatrixView:
        return MatrixView(matrix, rows, features)

    cells, features = (slice(None) if index is None else index for index in (rows, columns))
    obs = in_memory(adata.obs).iloc[cells].copy()
    with no_pulling():
        part = AnnData(
            view(matrix_of(adata, None)) if adata.isbacked or adata.X is not None else None,
            obs=obs,
            var=in_memory(adata.var).iloc[features].copy(),
            layers={name: view(adata.layers[name]) for name in layer_names(adata)},
            obsm={key: _take(in_memory(array), cells, obs.index) for key, array in adata.obsm.items()},
            uns=dict(adata.uns),
        )
        if adata.raw is not None and adata.raw.X is not None:
            part.raw = AnnData(view(adata.raw.X, None), var=in_memory(adata.raw.var))
    return part


def take_cells(data: AnnData | MuData, rows: np.ndarray) -> AnnData | MuData:
    """`take_part` for either kind of object."""
    if isinstance(data, AnnData):
        return take_part(data, rows)
    cells = data.obs_names[rows]
    modalities = {name: take_part(adata, adata.obs_names.isin(cells).nonzero()[0]) for name, adata in data.mod.items()}
    return build_mudata(modalities, data.obs, obsm=_own_arrays(data, "obs"), uns=data.uns)


def with_matched_cells(mdata: MuData, rna_mod: str, prot_mod: str, batch_key: str | None = None) -> MuData:
    """`mdata` itself if its cells can be joined by name, or else a MuData on the same matrices in which they can.

    The proteins' barcodes take the RNA's spelling, and barcodes that repeat between batches get their batch's name.
    """
    tables = {name: _annotations(mdata, name) for name in mdata.mod}
    rna, prot = tables[rna_mod], tables[prot_mod]
    rna_rows = match_cells({repr(prot_mod): prot, repr(rna_mod): rna}, batch_key) if len(rna) and len(prot) else None
    are_unique = all(table.index.is_unique for table in tables.values())
    if rna_rows is None or (are_unique and (prot.index[rna_rows >= 0] == rna.index[rna_rows[rna_rows >= 0]]).all()):
        return mdata

    if rna.index.equals(prot.index):
        rna = rna.assign(**{column: prot[column].array for column in prot.columns.difference(rna.columns)})
    names = {rna_mod: distinct_names(rna, repr(rna_mod), batch_key)}
    for name, table in tables.items():
        if name == prot_mod:
            names[name] = _named_like(names[rna_mod], rna_rows, table.index)
        elif name != rna_mod and not (table.index.is_unique and rna.index.is_unique):
            rows = match_cells({repr(name): table, repr(rna_mod): rna}, batch_key)
            names[name] = _named_like(names[rna_mod], rows, table.index)
    modalities = {name: _renamed(adata, names.get(name, adata.obs_names)) for name, adata in mdata.mod.items()}

    # A cell that had a row of .obs under each spelling gets one, with the values of both.
    origins = pd.concat([pd.Series(_global_rows(mdata, name), adata.obs_names) for name, adata in modalities.items()])
    origins = origins[origins >= 0]
    rows = origins[~origins.index.duplicated()]
    obs = mdata.obs.iloc[rows.to_numpy()].set_axis(rows.index)
    others = origins[~origins.index.duplicated(keep="last")].reindex(rows.index)
    obs = obs.where(obs.notna(), mdata.obs.iloc[others.to_numpy()].set_axis(rows.index))
    if not rna.index.is_unique:
        obs[BARCODE_KEY] = pd.Series(rna.index, names[rna_mod]).reindex(obs.index).fillna(obs.index.to_series())
    obsm = {key: _take(array, rows.to_numpy(), rows.index) for key, array in _own_arrays(mdata, "obs").items()}
    result = build_mudata(modalities, obs, obsm=obsm, uns=mdata.uns)
    order = rows.reindex(result.obs_names)
    if order.notna().all():
        result.obsp.update({key: _take_graph(graph, order.to_numpy()) for key, graph in mdata.obsp.items()})
    if result.var_names.equals(mdata.var_names):
        with no_pulling():
            result.var = mdata.var.copy()
        result.varm.update(_own_arrays(mdata, "var"))
        result.varp.update(mdata.varp)
    return result


def _global_rows(mdata: MuData, name: str) -> np.ndarray:
    return _positions(mdata.obs.index, mdata.mod[name].obs_names)


def _annotations(mdata: MuData, name: str) -> pd.DataFrame:
    """A modality's `.obs`, with the columns of the MuData's where barcodes repeat and batches must tell them apart."""
    own = in_memory(mdata.mod[name].obs)
    if mdata.obs.index.is_unique:
        return own
    shared = mdata.obs.drop(columns=own.columns, errors="ignore").reset_index(drop=True)
    shared = shared.reindex(_global_rows(mdata, name)).reset_index(drop=True)
    return pd.concat([own.reset_index(drop=True), shared], axis=1).set_axis(own.index)


def _named_like(rna_names: pd.Index, rows: np.ndarray, own: pd.Index) -> pd.Index:
    """The RNA's name for each matched cell, and for the others a name that no cell of the RNA has."""
    names = rna_names.to_numpy(dtype=object)[rows]
    names[rows < 0] = unique_names([*rna_names, *own[rows < 0]])[len(rna_names) :]
    return pd.Index(names)


def _renamed(adata: AnnData, names: pd.Index) -> AnnData:
    """The same values under other cell names, leaving `adata` as it is."""
    if names.equals(adata.obs_names):
        return adata
    obsm = {
        key: value.set_axis(names) if isinstance(value, pd.DataFrame) else value for key, value in adata.obsm.items()
    }
    with no_pulling():
        result = AnnData(
            matrix_of(adata, None) if adata.isbacked else adata.X,
            obs=in_memory(adata.obs).set_axis(names),
            var=in_memory(adata.var).copy(),
            layers={name: adata.layers[name] for name in layer_names(adata)},
            obsm=obsm,
            **{slot: dict(getattr(adata, slot)) for slot in ("obsp", "varm", "varp", "uns")},
        )
        if adata.raw is not None:
            result.raw = AnnData(adata.raw.X, var=adata.raw.var, varm=dict(adata.raw.varm))
    return result


def with_modalities(
    mdata: MuData, modalities: Mapping[str, AnnData], *, copy: bool, annotations: MuData | None = None
) -> MuData:
    """`mdata`, or a copy, with new modalities and with its own annotations in step with them.

    mudata's `update` would change the types of columns, fail halfway on integer arrays and make graphs dense. So the
    annotations are aligned here, before anything is changed, and `update` sees only names. They are taken from
    `annotations` if that is given, as what `with_matched_cells` made of `mdata`.
    """
    source = mdata if annotations is None else annotations
    with no_pulling():
        result = MuData(dict(modalities), axis=mdata.axis)
        aligned = {axis: _aligned(source, axis, getattr(result, axis).index) for axis in ("obs", "var")}
        before, after = source.obs, aligned["obs"][0]
        if copy:
            result.uns = deepcopy(dict(mdata.uns))
        elif source is not mdata:  # `update` cannot follow cells that are renamed and filtered at once
            result, uns = mdata, dict(mdata.uns)
            MuData.__init__(mdata, dict(modalities), axis=mdata.axis)
            mdata.uns = uns
        else:
            result = mdata
            for axis, (_, arrays, graphs) in aligned.items():
                setattr(mdata, axis, getattr(mdata, axis)[[]])
                for slot, keys in ((f"{axis}m", arrays), (f"{axis}p", graphs)):
                    for key in keys:
                        del getattr(mdata, slot)[key]
            for name, adata in modalities.items():
                mdata.mod[name] = adata
            mdata.update()
        for axis, (table, arrays, graphs) in aligned.items():
            names = getattr(result, axis).index
            order = _positions(table.index, names)
            setattr(result, axis, table.iloc[order].set_axis(names))
            getattr(result, f"{axis}m").update({key: _take(array, order, names) for key, array in arrays.items()})
            getattr(result, f"{axis}p").update({key: graph[order][:, order] for key, graph in graphs.items()})
    _drop_unused_colors(result.uns, before, after)
    for adata in modalities.values():  # `ts.read` leaves the colours with the RNA, and their columns in .obs
        _drop_unused_colors(adata.uns, before.drop(columns=adata.obs.columns, errors="ignore"), after)
    return result


def _drop_unused_colors(uns: MutableMapping[str, Any], before: pd.DataFrame, after: pd.DataFrame) -> None:
    """Colours go by position, so those of dropped categories must go too."""
    for column in before.select_dtypes("category"):
        colors, categories = uns.get(f"{column}_colors"), before[column].cat.categories
        if isinstance(colors, np.ndarray | list | tuple) and len(colors) >= len(categories):
            kept = categories.get_indexer(after[column].cat.categories)
            if len(kept) < len(categories):
                uns[f"{column}_colors"] = np.asarray(colors)[kept]


def _own_arrays(mdata: MuData, axis: str) -> dict[str, Any]:
    """`obsm` or `varm`, without the masks that mudata keeps there for each modality."""
    return {key: array for key, array in getattr(mdata, f"{axis}m").items() if key not in mdata.mod}


def _aligned(mdata: MuData, axis: str, names: pd.Index) -> tuple[pd.DataFrame, dict[str, Any], dict[str, Any]]:
    """Copies of the table, the arrays and the graphs of one axis, with a row for each of `names`."""
    table = getattr(mdata, axis)
    rows = _positions(table.index, names)
    arrays = _own_arrays(mdata, axis)
    graphs = dict(getattr(mdata, f"{axis}p"))
    if (rows < 0).any() and (arrays or graphs):
        raise ValueError(f"The modalities hold names that mdata.{axis} does not. Call mdata.update() first.")
    table = table.reset_index(drop=True).reindex(rows).set_axis(names)
    for column in table.select_dtypes("category"):
        table[column] = table[column].cat.remove_unused_categories()
    return (
        table,
        {key: _take(array, rows, names) for key, array in arrays.items()},
        {key: _take_graph(graph, rows) for key, graph in graphs.items()},
    )


def _positions(among: pd.Index, names: pd.Index) -> np.ndarray:
    if among.equals(names):
        return np.arange(len(names))
    return unique_names(among).get_indexer(unique_names(names))


def _take_graph(graph: Any, rows: np.ndarray) -> Any:
    return (graph.tocsr() if sparse.issparse(graph) else graph)[rows][:, rows]


def _take(array: Any, rows: np.ndarray | slice, names: pd.Index) -> Any:
    return array.iloc[rows].set_axis(names) if isinstance(array, pd.DataFrame) else array[rows]
