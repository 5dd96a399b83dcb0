"""The contents of one file, or of two files joined, in whichever format."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import anndata
import mudata
from anndata import AnnData
from mudata import MuData

from tmtl._limits import require_memory
from tmtl._text import one_warning_per_kind
from tmtl.data import find_modalities, no_pulling, with_matched_cells
from tmtl.data.names import feature_types
from tmtl.io._count_table import read_count_table
from tmtl.io._files import Format, InputError, is_locked, open_store, reading
from tmtl.io._formats import format_of
from tmtl.io._join import join_files
from tmtl.io._label_table import add_labels
from tmtl.io._matrix_folders import read_matrix_folder
from tmtl.io._orientation import CORNER_KEY, orient_one, orient_two
from tmtl.io._r_files import read_r
from tmtl.io._tenx import read_10x_h5
from tmtl.io._unpack import unpacked

Reader = Callable[[Path, Format, str | None], AnnData | MuData]


def read_files(
    paths: Sequence[Path],
    labels: Path | None,
    encoding: str | None,
    reader: Reader,
    stack: ExitStack,
    *,
    batch_key: str | None = None,
    needs_proteins: bool = False,
    members: Mapping[str, str] | None = None,
) -> AnnData | MuData:
    """What `reader` gives for one file, or for two files joined, with the labels. `stack` holds unpacked copies."""
    places = [stack.enter_context(unpacked(path)) for path in paths]
    formats = [format_of(place) for place in places]
    if members and formats[0] != "r":
        raise InputError(f"members= chooses among the objects of an R file, but {paths[0]} is none.")
    with one_warning_per_kind(), no_pulling(), warnings.catch_warnings():
        warnings.simplefilter("ignore", anndata.OldFormatWarning)  # such files are read correctly
        warnings.filterwarnings("ignore", "Object at .* is not recognized as a component of a Zarr")  # .DS_Store
        contents = [
            read_r(place, None if position else members) if kind == "r" else reader(place, kind, encoding)
            for position, (place, kind) in enumerate(zip(places, formats, strict=True))
        ]
        data, are_tables = contents[0], [CORNER_KEY in content.uns for content in contents]
        if len(paths) == 2:
            return join_files(orient_two(contents, are_tables), paths, labels, encoding, batch_key)
        if needs_proteins and isinstance(data, AnnData) and (are_tables[0] or formats[0] == "r"):
            _require_antibodies(data, paths[0], is_table=are_tables[0])
        if are_tables[0]:
            data = orient_one(data, paths[0], default=1 if formats[0] == "r" else None)
        if isinstance(data, MuData):
            data = _with_matched_cells(data, batch_key)
        if labels is not None:
            add_labels(data, labels, encoding, batch_key)
    return data


def _require_antibodies(data: AnnData, path: Path, *, is_table: bool) -> None:
    if all(feature_types(table) is None for table in (data.obs, data.var)[not is_table :]):
        raise InputError(
            f"{path} is a single table, in which no name marks an antibody. "
            "Pass the RNA table first, and the protein table second."
            if is_table
            else f"{path} has no assay of antibodies, such as 'ADT'. Add one in R, or pass the proteins' file second."
        )


def _with_matched_cells(mdata: MuData, batch_key: str | None) -> MuData:
    """With its barcodes matched if they can be. If not, only a caller that needs both modalities refuses it."""
    try:
        return with_matched_cells(mdata, *find_modalities(list(mdata.mod), None, None), batch_key)
    except ValueError:
        return mdata


def read_whole(path: Path, kind: Format, encoding: str | None) -> AnnData | MuData:
    """Everything in one file."""
    if kind == "table":
        return read_count_table(path, encoding)
    if kind == "10x_folder":
        return read_matrix_folder(path, encoding)
    with open_store(path) as root, reading(path):
        size = _size_in_memory(root)
    require_memory(2 * size, f"Reading {path}", "`tmtl run --batch-key` reads one batch at a time.")
    if kind == "10x_h5":
        return read_10x_h5(path)
    with reading(path), ExitStack() as stack:
        if path.is_dir():
            return mudata.read_zarr(path) if kind == "mudata" else anndata.read_zarr(path)
        file = stack.enter_context(path.open("rb")) if is_locked(path) else path  # HDF5 asks no lock of an open file
        return mudata.read_h5mu(file) if kind == "mudata" else anndata.read_h5ad(file)


def _size_in_memory(element: Any) -> int:
    if hasattr(element, "dtype"):
        return int(element.size or 0) * element.dtype.itemsize
    return sum(_size_in_memory(element[name]) for name in element)
