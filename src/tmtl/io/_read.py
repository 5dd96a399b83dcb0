"""Reading any supported input into a MuData."""

from collections.abc import Mapping

from mudata import MuData

from tmtl._text import warn
from tmtl.data import as_mudata, require_unique_cells
from tmtl.data.names import is_named_like_a_panel
from tmtl.io._files import StrPath
from tmtl.io._open import open_whole


def read(
    path: StrPath,
    prot_path: StrPath | None = None,
    *,
    labels: StrPath | None = None,
    encoding: str | None = None,
    members: Mapping[str, str] | None = None,
) -> MuData:
    r"""Read CITE-seq data, or RNA alone, from any file that the commands take.

    The format is told from the content: ``.h5mu``, ``.h5ad`` (also gzipped), ``.zarr`` (also SpatialData), a 10x
    ``.h5`` file or matrix folder (also Cell Ranger's ``outs``, or a tar or zip archive), a table of BD Rhapsody or
    CosMx, or a table of counts as CSV or TSV (also gzipped) with the cells as its rows or its columns. An ``.rds`` or
    ``.rda`` file may hold a Seurat object, a SingleCellExperiment, a matrix or a list of matrices; R is not needed, and
    nothing in it is evaluated.

    Parameters
    ----------
    path
        The file with both modalities, or with the RNA; or the name or manifest of a data set. An AnnData is split as
        by :func:`from_anndata`.
    prot_path
        The file with the proteins. The cells that both files name are kept, and the others are counted in the log.
        Barcodes that differ only by convention, such as a ``-1`` suffix, are matched if that is one to one.
    labels
        A CSV or TSV table with a column of barcodes. Its other columns are added to ``.obs``, in place of any of the
        same name. If it has two columns and no header, the labels are called ``cell_type``.
    encoding
        The encoding of text files that are not Unicode. By default they are read as Windows-1252, with a warning,
        or refused if their text makes no sense in it.
    members
        Which objects of an R file to read, if their names do not show it, as in
        ``{"rna": "genes", "prot": "tags", "obs": "cells"}``. ``"rna"`` alone may name a whole Seurat object.

    Returns
    -------
    The data, in memory and with its values unchanged. A saved MuData comes back as it was saved. Other input gives
    the modality ``"rna"`` and, if it has antibodies, ``"prot"``, with the cells' annotations in ``.obs``.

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
    data = open_whole(path, prot_path, labels=labels, encoding=encoding, members=members)
    mdata = data if isinstance(data, MuData) else as_mudata(data, needs_proteins=False)
    if list(mdata.mod) == ["rna"] and is_named_like_a_panel(mdata["rna"].var_names):
        warn(f"{path} is read as RNA, but its names look like antibodies'. If they are, pass the RNA file before it.")
    if len(mdata.mod) > 1:
        require_unique_cells({repr(name): adata.obs_names for name, adata in mdata.mod.items()})
    return mdata
