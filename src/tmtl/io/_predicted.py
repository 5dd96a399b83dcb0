"""Reading a prediction back, without loading its matrices."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from anndata import AnnData
from anndata.io import read_elem

from tmtl.io._files import InputError, StrPath, existing, is_compressed, is_zarr, open_store, reading
from tmtl.io._formats import is_hdf5
from tmtl.io._stored import stored_matrix


@contextmanager
def open_prediction(name: StrPath) -> Iterator[AnnData]:
    """An .h5ad file or a Zarr folder. Its matrices and embeddings can be read until the context is left."""
    path = existing(name)
    refusal = InputError(f"{path} is not a prediction. Pass the .h5ad file that `tmtl predict` writes.")
    if not (is_zarr(path) if path.is_dir() else is_hdf5(path) and not is_compressed(path)):
        raise refusal
    with open_store(path) as root, ExitStack() as stack:
        with reading(path):
            if not all(slot in root for slot in ("X", "obs", "var")):
                raise refusal
            layers = root.get("layers", {})
            obsm = root.get("obsm", {})
            predicted = AnnData(
                stored_matrix(root["X"], path, stack),
                layers={layer: stored_matrix(layers[layer], path, stack) for layer in layers},
                obsm={key: obsm[key] for key in obsm if hasattr(obsm[key], "dtype") and obsm[key].ndim == 2},
                uns={key: read_elem(root[f"uns/{key}"]) for key in ("tmtl", "log1p") if f"uns/{key}" in root},
                **{slot: read_elem(root[slot]) for slot in ("obs", "var", "varm") if slot in root},
            )
        yield predicted
