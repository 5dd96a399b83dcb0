"""Reading the annotations of an .h5ad, .h5mu, .zarr or 10x .h5 file, while its matrices stay on disk."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from anndata import AnnData
from anndata.io import read_elem
from mudata import MuData

from tmtl.data import RECORD_KEY, SCALED_KEY, build_mudata, protein_obsm_keys
from tmtl.io._contents import read_whole
from tmtl.io._files import Format, open_store, reading
from tmtl.io._stored import stored_matrix
from tmtl.io._tenx import backed_10x_h5, has_current_10x_layout

_ARRAY_ENCODINGS = ("array", "rec-array", "string-array", "dataframe", "csr_matrix", "csc_matrix")
_NEEDED_UNS = ("protein_names", RECORD_KEY)
_NARROW = 3  # columns, as of a UMAP


class BackedReader:
    """Gives objects whose X, layers, wide embeddings and `.raw` can be read until `stack` is closed.

    Graphs, and the entries of `uns` other than colours, are left out; so are embeddings, unless `embeddings` is set.
    """

    def __init__(self, stack: ExitStack, *, embeddings: bool) -> None:
        self._stack, self._embeddings = stack, embeddings

    def __call__(self, path: Path, kind: Format, encoding: str | None) -> AnnData | MuData:
        if kind in ("anndata", "mudata", "10x_h5"):
            root = self._stack.enter_context(open_store(path))
            with reading(path):
                if kind == "10x_h5" and has_current_10x_layout(root):
                    return backed_10x_h5(root, path)
                if kind == "anndata" and _is_current(root):
                    return self._anndata(root, path)
                if kind == "mudata" and all(_is_current(root["mod"][name]) for name in root["mod"]):
                    return self._mudata(root, path)
        return read_whole(path, kind, encoding)

    def _mudata(self, root: Any, path: Path) -> MuData:
        modalities = {name: self._anndata(root["mod"][name], path) for name in root["mod"]}
        obsm = {key: value for key, value in self._obsm(root, read_elem).items() if key not in modalities}
        return build_mudata(modalities, read_elem(root["obs"]), obsm=obsm, uns=_uns(root))

    def _anndata(self, group: Any, path: Path) -> AnnData:
        def matrix(element: Any) -> Any:
            return stored_matrix(element, path, self._stack)

        def has_values(parent: Any) -> bool:  # anndata may write None as an empty array
            return "X" in parent and len(getattr(parent["X"], "shape", (0, 0)) or ()) == 2

        adata = AnnData(
            matrix(group["X"]) if has_values(group) else None,
            obs=read_elem(group["obs"]),
            var=read_elem(group["var"]),
            layers={name: matrix(group["layers"][name]) for name in _children(group, "layers")},
            obsm=self._obsm(group, _stored_if_wide),
            uns=_uns(group),
        )
        if "var" in _children(group, "raw") and has_values(group["raw"]):
            adata.raw = AnnData(matrix(group["raw"]["X"]), var=read_elem(group["raw"]["var"]))
        return adata

    def _obsm(self, group: Any, read: Callable[[Any], Any]) -> dict[str, Any]:
        keys = [key for key in _children(group, "obsm") if key != SCALED_KEY]
        keys = keys if self._embeddings else protein_obsm_keys(keys)
        return {key: read(group["obsm"][key]) for key in keys if _is_array(group["obsm"][key])}


def _stored_if_wide(element: Any) -> Any:
    """A wide matrix of numbers stays on disk: a few embeddings of a million cells would fill a gigabyte."""
    is_numeric = hasattr(element, "dtype") and element.dtype.kind in "iuf" and element.ndim == 2
    return element if is_numeric and element.shape[1] > _NARROW else read_elem(element)


def _is_array(element: Any) -> bool:
    """False for ragged arrays, such as scirpy's receptors, and whatever else another package must decode."""
    encoding = element.attrs.get("encoding-type", "array")
    return (encoding.decode() if isinstance(encoding, bytes) else encoding) in _ARRAY_ENCODINGS


def _uns(group: Any) -> dict[str, Any]:
    keys = [key for key in _children(group, "uns") if key in _NEEDED_UNS or key.endswith("_colors")]
    return {key: read_elem(group["uns"][key]) for key in keys}


def _is_current(group: Any) -> bool:
    """False for files from before anndata 0.7."""
    return "encoding-type" in group["obs"].attrs


def _children(group: Any, name: str) -> list[str]:
    """The entries of a subgroup that may not exist."""
    return list(group[name]) if name in group and not hasattr(group[name], "dtype") else []
