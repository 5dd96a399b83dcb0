"""Reading any supported input into a MuData."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import anndata
import mudata
from anndata import AnnData
from mudata import MuData

from tmtl._limits import require_memory
from tmtl.sc._io._assemble import from_anndata, join, take_modality
from tmtl.sc._io._count_table import orient, read_count_table
from tmtl.sc._io._files import Format, InputError, StrPath, existing, format_of, open_store, reading, unpacked
from tmtl.sc._io._labels import add_labels
from tmtl.sc._io._tenx import read_10x_folder, read_10x_h5
from tmtl.sc._mudata import no_pulling
from tmtl.sc._resolve import require_unique_cells

Reader = Callable[[Path, Format, str | None], AnnData | MuData]


def read(
    path: StrPath, prot_path: StrPath | None = None, *, labels: StrPath | None = None, encoding: str | None = None
) -> MuData:
    r"""Read CITE-seq data from one file, or from one file of RNA and one of proteins.

    The format is told from the content: ``.h5mu``, ``.h5ad`` (also gzipped), ``.zarr``, a 10x ``.h5`` file or matrix
    folder, or a table of counts as CSV or TSV (also gzipped) with the cells as its rows or its columns.

    Parameters
    ----------
    path
        The file with both modalities, or with the RNA. An AnnData is split as by :func:`from_anndata`.
    prot_path
        The file with the proteins. The cells that both files name are kept, and the others are counted in the log.
    labels
        A CSV or TSV table with a column of barcodes. Its other columns are added to ``.obs``, in place of any of the
        same name. If it has two columns and no header, the labels are called ``cell_type``.
    encoding
        The encoding of text files that are not Unicode. By default they are read as Windows-1252, with a warning,
        or refused if their text makes no sense in it.

    Returns
    -------
    The data, in memory and with its values unchanged. A saved MuData comes back as it was saved. Other input gives
    the modalities ``"rna"`` and ``"prot"``, with the cells' annotations in ``.obs``.

    Examples
    --------
    >>> import pathlib, tempfile, tmtl.sc as ts
    >>> with tempfile.TemporaryDirectory() as name:
    ...     rna, adt, labels = (pathlib.Path(name, file) for file in ("rna.csv", "adt.csv", "labels.csv"))
    ...     _ = rna.write_text("gene,cell1,cell2\nCD3E,5,0\nMS4A1,0,7\nLYZ,1,1\n")
    ...     _ = adt.write_text("cell;CD3;CD20\ncell2;3;90\ncell1;80;2\n")
    ...     _ = labels.write_text("barcode,cell_type\ncell1,T\ncell2,B\n")
    ...     mdata = ts.read(rna, adt, labels=labels)
    >>> mdata["rna"].shape, mdata["prot"].shape, list(mdata.obs["cell_type"])
    ((2, 3), (2, 2), ['T', 'B'])
    """
    paths = [existing(file) for file in (path, prot_path) if file is not None]
    labels_path = None if labels is None else existing(labels)
    with ExitStack() as stack:
        return combine([stack.enter_context(unpacked(file)) for file in paths], labels_path, encoding, read_whole)


def combine(paths: Sequence[Path], labels: Path | None, encoding: str | None, reader: Reader) -> MuData:
    """One MuData from what `reader` gives for each of one or two files, and from the table of labels."""
    formats = [format_of(path) for path in paths]
    with no_pulling(), warnings.catch_warnings():
        warnings.simplefilter("ignore", anndata.OldFormatWarning)  # such files are read correctly
        contents = [reader(path, kind, encoding) for path, kind in zip(paths, formats, strict=True)]
        if len(paths) == 2:
            rna, prot = map(take_modality, contents, ("rna", "prot"), paths)
            mdata = join(*orient(rna, prot, [kind == "table" for kind in formats]))
        elif formats == ["table"]:
            raise InputError(f"{paths[0]} is a single table. Pass the RNA table first, and the protein table second.")
        else:
            mdata = contents[0] if isinstance(contents[0], MuData) else from_anndata(contents[0])
    require_unique_cells({repr(name): adata.obs_names for name, adata in mdata.mod.items()})
    if labels is not None:
        add_labels(mdata, labels, encoding)
    return mdata


def read_whole(path: Path, kind: Format, encoding: str | None) -> AnnData | MuData:
    """Everything in one file."""
    if kind == "table":
        return read_count_table(path, encoding)
    if kind == "10x_folder":
        return read_10x_folder(path, encoding)
    with open_store(path) as root:
        size = _size_in_memory(root)
    require_memory(2 * size, f"Reading {path}", "`tmtl run --batch-key` reads one batch at a time.")
    if kind == "10x_h5":
        return read_10x_h5(path)
    with reading(path):
        if kind == "mudata":
            return mudata.read_zarr(path) if path.is_dir() else mudata.read_h5mu(path)
        return anndata.read_zarr(path) if path.is_dir() else anndata.read_h5ad(path)


def _size_in_memory(element: Any) -> int:
    if hasattr(element, "dtype"):
        return int(element.size or 0) * element.dtype.itemsize
    return sum(_size_in_memory(element[name]) for name in element)
