"""Predicting into an .h5ad file, so that neither the query nor its proteins have to fit in memory."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import pandas as pd
from anndata import AnnData
from anndata.io import write_elem
from mudata import MuData

from tmtl.data import is_stored, row_slices
from tmtl.io import new_hdf5_file, storable_table
from tmtl.model import Model
from tmtl.predict._with_model import predict_with_model
from tmtl.predict.query import Cluster, Request

_PROBED_CELLS = 100


def predict_to_h5ad(
    data: AnnData | MuData, model: Model, request: Request, path: Path, *, align: bool, cluster: Cluster | None = None
) -> AnnData:
    """Write what `predict` would give, and return it without its matrices."""
    with new_hdf5_file(path) as file:
        file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
        for name in ("layers", "obsm"):
            write_elem(file, name, {})
        allocate = partial(_dataset, file)
        result = predict_with_model(data, model, request, align=align, allocate=allocate, cluster=cluster)
        _write_obs(file, result.obs)
        for name in ("var", "varm", "obsp", "varp", "uns"):
            write_elem(file, name, _storable(getattr(result, name)))
        for name, value in _storable(result.obsm).items():
            if name in file["obsm"]:  # the query may be an earlier prediction
                continue
            if is_stored(value):
                copy = _dataset(file, f"obsm/{name}", value.shape, value.dtype)
                for rows in row_slices(value.shape[0], value.shape[1] * value.dtype.itemsize):
                    copy[rows] = value[rows]
            else:
                write_elem(file["obsm"], name, value)
    return result


def _write_obs(file: h5py.File, obs: pd.DataFrame) -> None:
    """As it is, if that works: making it storable takes several copies, which set the peak memory of a large query."""
    first = obs.iloc[:_PROBED_CELLS]
    if (storable := storable_table(first)).equals(first) and storable.index.name == first.index.name:
        with suppress(TypeError, ValueError):
            return write_elem(file, "obs", obs)
        file.pop("obs", None)
    return write_elem(file, "obs", storable_table(obs))


def _storable(value: Any) -> Any:
    """The value with names that HDF5 allows, and with tables that anndata can write."""
    if isinstance(value, Mapping):
        return {name.replace("/", "_"): _storable(entry) for name, entry in value.items()}
    return storable_table(value) if isinstance(value, pd.DataFrame) else value


def _dataset(file: h5py.File, place: str, shape: tuple[int, ...], dtype: Any = "f4") -> h5py.Dataset:
    """Uncompressed, as anndata writes by default: even LZF would take a sixth of a large prediction's time."""
    dataset = file.create_dataset(place, shape, dtype)
    dataset.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
    return dataset
