"""A table of barcodes and labels in a text file."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from mudata import MuData

from tmtl.sc._io._count_table import BARCODE
from tmtl.sc._io._delimited import MISSING, Row, as_grid, clean_name, read_rows, usual_width
from tmtl.sc._io._files import InputError
from tmtl.sc._resolve import DEFAULT_DOMAIN_KEY, barcode_stems, shared_cells
from tmtl.sc._text import sample

logger = logging.getLogger(__name__)


def add_labels(mdata: MuData, path: Path, encoding: str | None) -> None:
    """Put the table's columns in `.obs`, in place of any of the same name."""
    table = _read_table(path, mdata.obs_names, encoding)
    n_labelled = len(shared_cells({"the counts": mdata.obs_names, str(path): table.index}))
    if n_labelled < mdata.n_obs:
        unlisted = mdata.obs_names.difference(table.index)
        logger.warning("%d cells are not in %s and stay unlabelled: %s.", len(unlisted), path, sample(unlisted))
    for name, column in table.reindex(mdata.obs_names).items():
        mdata.obs[name] = pd.Categorical(column)
        for adata in mdata.mod.values():
            if name in adata.obs:
                del adata.obs[name]
    logger.info("Added %s from %s to .obs.", sample(table.columns, 10), path)


def _read_table(path: Path, cells: pd.Index, encoding: str | None) -> pd.DataFrame:
    rows = list(read_rows(path, encoding))
    if not rows or max(row.width for row in rows) < 2:
        raise InputError(f"{path} needs a column of barcodes and a column of labels, parted by a comma or a tab.")
    grid = as_grid(rows)
    key = _barcode_column(path, grid, cells)
    is_known = barcode_stems(pd.Index(grid[key])).isin(barcode_stems(cells))
    first = int(is_known.argmax())
    while first and _resembles_data(grid.iloc[first - 1], grid[is_known], key):  # cells that were filtered out
        first -= 1
    width = usual_width(rows[first:])
    names = _column_names(path, rows[first - 1] if first else None, max(width, key + 1), key, grid[first:])

    for row in rows[first:]:
        if row.width > len(names):
            raise InputError(
                f"{path}, line {row.line}: found {row.width} cells under a header of {len(names)}. "
                "Put quotation marks around labels that hold the separator."
            )
    body = grid[first:].reindex(columns=range(len(names)), fill_value="")
    body = body[body[key] != ""].drop_duplicates().set_index(key)
    # A column with no name holds row numbers, or nothing.
    body = body[[column for column in body.columns if names[column]]]
    table = body.mask(body.isin(MISSING)).rename(columns=lambda column: names[column].replace("/", "_"))
    if table.columns.empty or not table.columns.is_unique:
        raise InputError(f"{path} needs a different name for each column of labels, but has {sample(names, 10)}.")
    return table


def _barcode_column(path: Path, grid: pd.DataFrame, cells: pd.Index) -> int:
    """The column that names the most cells, if need be apart from a suffix, so that the error can say so."""
    stems = barcode_stems(cells)
    matches = {
        column: (cells.isin(names).sum(), stems.isin(barcode_stems(pd.Index(names))).sum())
        for column, names in grid.items()
    }
    best = max(matches, key=matches.__getitem__)
    if not any(matches[best]):
        raise InputError(
            f"No barcodes overlap: the counts have {sample(cells)}, and the last row of {path} has "
            f"{sample(grid.iloc[-1], 5)}. Give the same cells the same names in both."
        )
    return best


def _resembles_data(row: pd.Series, known: pd.DataFrame, key: int) -> bool:
    def shape(name: str) -> str:
        return re.sub(r"\d+", "0", name)

    has_known_label = any(cell and (known[column] == cell).any() for column, cell in row.drop(key).items())
    return bool(BARCODE.search(row[key])) or shape(row[key]) == shape(known[key].iloc[0]) or has_known_label


def _column_names(path: Path, header: Row | None, width: int, key: int, body: pd.DataFrame) -> Sequence[str]:
    names = [] if header is None else [clean_name(name) for name in header.cells[: header.width]]
    if len(names) >= width:
        return names
    if key == 0 and len(names) == width - 1 and header is not None and len(header.cells) < width:
        return ["", *names]  # R writes no cell above the row names
    used = [column for column in body if column != key and (body[column] != "").any()]
    if len(used) != 1:
        raise InputError(f"{path} has no header that names its {width} columns. Add one above the first barcode.")
    return [DEFAULT_DOMAIN_KEY if column == used[0] else "" for column in range(max(key, used[0]) + 1)]
