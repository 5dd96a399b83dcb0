"""CosMx numbers the cells anew in each field of view, so two columns name a cell: `fov` and `cell_ID`."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from anndata import AnnData

from tmtl._text import sample
from tmtl.io._delimited import Row
from tmtl.io._files import InputError

logger = logging.getLogger(__name__)

# Newer exports also have cell_id, a name such as c_1_3_12, so the exact spelling is tried first.
_CELL_COLUMNS = (re.compile("cell_ID"), re.compile(r"cell[-_. ]?id", re.IGNORECASE))
_FIELD_COLUMN = re.compile("fov", re.IGNORECASE)
_NO_CELL = "0"  # the transcripts of a field that lie in no cell


def naming_columns(header: Sequence[str]) -> list[int]:
    """The positions of a cell's number and of its field, if the header has both."""
    cells = [column for pattern in _CELL_COLUMNS for column, name in enumerate(header) if pattern.fullmatch(name)]
    fields = [column for column, name in enumerate(header) if _FIELD_COLUMN.fullmatch(name)]
    return [cells[0], fields[0]] if cells and fields else []


def _cell_name(row: Sequence[str], columns: Sequence[int]) -> str:
    """Such as 12_3, for cell 12 of field 3. Empty unless both are numbers."""
    try:
        numbers = [float(row[column].replace(",", ".")) for column in columns]
    except (IndexError, ValueError):
        return ""
    return "_".join(f"{number:.0f}" for number in numbers) if all(map(float.is_integer, numbers)) else ""


def imaged_cells(path: Path, descriptions: pd.DataFrame, header: Sequence[str]) -> pd.DataFrame | None:
    """The describing columns of such a table under the cells' names. None for any other table."""
    if not (columns := naming_columns(header)):
        return None
    names = [_cell_name(row, columns) for row in descriptions.to_numpy().tolist()]
    if not any(names):  # other instruments give each cell a name of its own
        return None
    if "" in names:
        found = sample(descriptions.iloc[names.index(""), columns])
        raise InputError(f"{path} has {found} for a cell's number and its field of view. Write whole numbers there.")
    table = descriptions.set_axis([name.replace("/", "_") for name in header], axis=1).astype("category")
    return table.drop(columns="", errors="ignore").set_axis(names)


def without_background(table: AnnData) -> AnnData:
    """The rows of `imaged_cells` that are cells."""
    is_background = table.obs_names.str.startswith(f"{_NO_CELL}_")
    if not is_background.any():
        return table
    logger.info("Left out %d rows of cell_ID 0, which hold the transcripts outside cells.", is_background.sum())
    return table[~is_background].copy()


def with_imaged_cell_names(rows: list[Row], cells: pd.Index) -> list[Row]:
    """A label table's rows after a first column of such names, if the counts have them."""
    position = next((position for position, row in enumerate(rows[:5]) if naming_columns(row.cells)), None)
    if position is None:
        return rows
    header, *body = rows[position:]
    columns = naming_columns(header.cells)
    if body and len(body[0].cells) > len(header.cells):  # R writes no cell above the row names
        header = Row(header.line, ["", *header.cells])
        columns = naming_columns(header.cells)
    names = [_cell_name(row.cells, columns) for row in body]
    if not cells.isin(names).any():
        return rows
    named = [Row(row.line, [name, *row.cells]) for name, row in zip(names, body, strict=True)]
    return [Row(header.line, ["barcode", *header.cells]), *named]
