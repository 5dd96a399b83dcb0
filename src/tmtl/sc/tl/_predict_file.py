"""Predicting into an .h5ad file, so that neither the query nor its proteins have to fit in memory."""

from functools import partial
from pathlib import Path

import h5py
from anndata import AnnData
from anndata.io import write_elem
from mudata import MuData

from tmtl.model import Model

from .._internal import hdf5_errors_raised, storable_table
from ._predict_model import predict_into
from ._request import Request


def predict_to_h5ad(data: AnnData | MuData, model: Model, request: Request, path: Path, *, align: bool) -> AnnData:
    """Write what `predict` would give, and return it without its matrices."""
    with hdf5_errors_raised(path), h5py.File(path, "w") as file:
        file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
        write_elem(file, "layers", {})
        result, _ = predict_into(partial(_datasets, file), data, model, request, align=align)
        for name in ("obs", "var"):
            write_elem(file, name, storable_table(getattr(result, name)))
        for name in ("obsm", "varm", "obsp", "varp", "uns"):
            write_elem(file, name, {key: value for key, value in getattr(result, name).items() if "/" not in key})
    return result


def _datasets(file: h5py.File, names: list[str], shape: tuple[int, int]) -> dict[str, h5py.Dataset]:
    datasets = {name: file.create_dataset(name if name == "X" else f"layers/{name}", shape, "f4") for name in names}
    for dataset in datasets.values():
        dataset.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
    return datasets
