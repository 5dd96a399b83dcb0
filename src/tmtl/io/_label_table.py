"""A table of barcodes and labels in a text file."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl._text import sample, warn
from tmtl.data import BARCODE, BARCODE_KEY, DEFAULT_DOMAIN_KEY, barcode_cores, match_cells
from tmtl.io._delimited import (
    CELL_HEADER,
    Row,
    are_row_numbers,
    as_grid,
    clean_name,
    read_rows,
    usual_width,
)
from tmtl.io._files import InputError
from tmtl.io._formats import is_r_data
from tmtl.io._imaged_cells import with_imaged_cell_names
from tmtl.io._r_tables import read_r_labels
from tmtl.io._typed_columns import typed_column

logger = logging.getLogger(__name__)

_UNIT = re.compile(
    r"|-+|n/?a|[(\[].*[)\]]|units?|type|group|numeric|number|string|text|char(acter)?|factor|categor(y|ical)|int(eger)?"
    r"|float|id|label|name|years?|yrs?|months?|weeks?|days?|hours?|%|percent|counts?|umis?|[mµu]?[gl]|kg|cm",
    re.IGNORECASE,
)


def add_labels(data: AnnData | MuData, path: Path, encoding: str | None, batch_key: str | None = None) -> list[str]:
    """Put the table's columns in `.obs`, in place of any of the same name, and give their names."""
    obs = data.obs
    table = _read_table(path, pd.Index(obs[BARCODE_KEY]) if BARCODE_KEY in obs else obs.index, encoding)
    table = _with_standard_names(table, path)
    if BARCODE_KEY in obs and not obs.index.isin(table.index).all():
        obs = obs.set_axis(pd.Index(obs[BARCODE_KEY].to_numpy(dtype=object)))
    if not table.index.equals(obs.index):
        table = table[~table.assign(**{BARCODE_KEY: table.index}).duplicated().to_numpy()]
    rows = match_cells({"the counts": obs, str(path): table}, batch_key)
    if (rows < 0).any():
        unlisted = obs.index[rows < 0]
        logger.warning("%d cells are not in %s and stay unlabelled: %s.", len(unlisted), path, sample(unlisted))
    modalities = list(data.mod.values()) if isinstance(data, MuData) else []
    for name, column in table.reset_index(drop=True).reindex(rows).items():
        data.obs[name] = column.array
        for holder in (data, *modalities):
            holder.uns.pop(f"{name}_colors", None)  # they were for other categories
        for adata in modalities:
            if name in adata.obs:
                del adata.obs[name]
    logger.info("Added %s from %s to .obs.", sample(table.columns, 10), path)
    return list(table.columns)


def _with_standard_names(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """A column called "Cell Type" or "celltype" also gets the name that is looked for by default."""
    found = [name for name in table if re.fullmatch(r"cell[-_. ]?types?", name, re.IGNORECASE)]
    if DEFAULT_DOMAIN_KEY in found or len(found) != 1:
        return table
    logger.info("Taking the column %r of %s for %r.", found[0], path, DEFAULT_DOMAIN_KEY)
    return table.assign(**{DEFAULT_DOMAIN_KEY: table[found[0]]})


def _read_table(path: Path, cells: pd.Index, encoding: str | None) -> pd.DataFrame:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Pass the CSV or TSV file that holds the labels.")
    if is_r_data(path):
        return _by_barcode(read_r_labels(path), cells, path)
    rows = [row for row in read_rows(path, encoding) if not row.cells[0].startswith("##")]  # BD Rhapsody's notes
    if not rows or max(row.width for row in rows) < 2:
        raise InputError(f"{path} needs a column of barcodes and a column of labels, parted by a comma or a tab.")
    rows = with_imaged_cell_names(rows, cells)
    grid, cores = as_grid(rows), barcode_cores(cells)
    known = {column: (names.isin(cells) | barcode_cores(pd.Index(names)).isin(cores)) for column, names in grid.items()}
    n_cells = {column: grid[column][is_known].nunique() for column, is_known in known.items()}
    best = max(n_cells, key=n_cells.__getitem__)
    if not n_cells[best]:
        raise InputError(
            f"No barcodes overlap: the counts have {sample(cells)}, and the last row of {path} has "
            f"{sample(grid.iloc[-1], 5)}. Give the same cells the same names in both."
        )
    is_known = known[best].to_numpy()
    first = int(is_known.argmax())
    while first and _resembles_data(grid.iloc[first - 1], grid[is_known], best):  # cells that were filtered out
        first -= 1
    width = max(usual_width(rows[first:]), best + 1)
    names = _column_names(path, _header(path, rows[:first], width, best), width, best, grid[first:])

    for row in rows[first:]:
        if row.width > len(names):
            raise InputError(
                f"{path}, line {row.line}: found {row.width} cells under a header of {len(names)}. "
                "Put quotation marks around labels that hold the separator."
            )
    body = grid[first:].reindex(columns=range(len(names)), fill_value="")
    key = _barcode_column(path, body, names, n_cells, cells)
    body = body[body[key] != ""].set_index(key)
    # A column with no name holds row numbers, or nothing; or else it is kept under its position.
    body = body[[column for column in body if names[column] or not all(map(_is_blank_or_number, body[column]))]]
    table = body.rename(columns=lambda column: names[column].replace("/", "_") or f"column_{column + 1}")
    if table.columns.empty or not table.columns.is_unique:
        raise InputError(f"{path} needs a different name for each column of labels, but has {sample(names, 10)}.")
    return pd.DataFrame({name: typed_column(column) for name, column in table.items()}, table.index.rename(None))


def _by_barcode(table: pd.DataFrame, cells: pd.Index, path: Path) -> pd.DataFrame:
    """A data frame of R, indexed by its row names or by the column that names the most cells."""
    keys = {None: table.index} if not isinstance(table.index, pd.RangeIndex) else {}
    keys |= {name: pd.Index(column.astype(object)) for name, column in table.select_dtypes("category").items()}
    cores = barcode_cores(cells)
    found = {name: (cells.isin(names).sum(), cores.isin(barcode_cores(names)).sum()) for name, names in keys.items()}
    if not any(map(any, found.values())):
        raise InputError(f"No barcodes overlap: no column of {path} has cells such as {sample(cells)}.")
    key = max(found, key=found.__getitem__)
    return table.set_axis(keys[key]).drop(columns=[] if key is None else [key])


def add_labels_by_row(data: AnnData | MuData, path: Path, encoding: str | None) -> None:
    """Add the columns of a table that has a header, and a row for each cell in the order of the counts."""
    grid = as_grid(list(read_rows(path, encoding)))
    if len(grid) != data.n_obs + 1:
        raise InputError(f"{path} should have a header and a row for each of {data.n_obs} cells, not {len(grid)} rows.")
    for _, column in grid.items():
        if name := column.iloc[0]:
            data.obs[name] = typed_column(column[1:].rename(name))


def _is_blank_or_number(cell: str) -> bool:
    return not cell or cell.isdecimal()


def _barcode_column(
    path: Path, body: pd.DataFrame, names: Sequence[str], n_cells: dict[int, int], cells: pd.Index
) -> int:
    """The column that names the cells. Where cells are numbered, row numbers and counts match them too."""
    most = max(n_cells.values())
    is_titled = {column: bool(CELL_HEADER.fullmatch(names[column])) for column in body}
    candidates = [
        column
        for column in body
        if (found := n_cells.get(column, 0))
        and (found == most or (body[column].nunique() > 0.9 * len(body) and (2 * found > most or is_titled[column])))
    ]
    counters = [column for column in candidates if not is_titled[column] and are_row_numbers(body[column])]
    candidates = [column for column in candidates if is_titled[column]] or (
        [column for column in candidates if column not in counters] or counters
    )
    key = max(candidates, key=lambda column: (cells.isin(body[column]).sum(), n_cells[column]))
    cores = barcode_cores(pd.Index(body[key]))
    rivals = [column for column in candidates if not barcode_cores(pd.Index(body[column])).equals(cores)]
    if rivals and (not cells.isin(body[key]).all() or cells.isin(body[rivals[0]]).any()):
        both = sample(names[column] or f"column {column + 1}" for column in sorted([key, rivals[0]]))
        raise InputError(
            f"Two columns of {path} match the cells' names, and give them other labels: {both}. "
            "Delete one, or call only the right one 'barcode'."
        )
    if key in counters:
        _check_row_numbers(path, body, names, key, cells)
    return next(column for column in body if body[column].equals(body[key]))  # a copy under a name stays a column


def _check_row_numbers(path: Path, body: pd.DataFrame, names: Sequence[str], key: int, cells: pd.Index) -> None:
    """Row numbers may stand for the cells only if nothing in the table says otherwise."""
    numbers = set(body[key])
    if ("0" in numbers) != ("0" in cells) and len(numbers) == len(cells) == len(numbers.intersection(cells)) + 1:
        raise InputError(
            f"{path} numbers its rows from {body[key].iloc[0]}, and the counts number their cells from "
            f"{int('0' in numbers)}, so every label would be off by one. Give the same cells the same names in both."
        )
    for column in body.columns.drop(key):
        if CELL_HEADER.fullmatch(names[column]) and body[column].is_unique:
            raise InputError(
                f"Only the row numbers of {path} match the cells, which are named {sample(cells)}; its column "
                f"{names[column]!r} has {sample(body[column])}. Give the same cells the same names in both, or delete "
                "that column to join by row number."
            )


def _resembles_data(row: pd.Series, known: pd.DataFrame, key: int) -> bool:
    def shape(name: str) -> str:
        return re.sub(r"\d+", "0", name)

    if CELL_HEADER.fullmatch(row[key]):
        return False
    has_known_label = any(cell and (known[column] == cell).any() for column, cell in row.drop(key).items())
    return bool(BARCODE.search(row[key])) or shape(row[key]) == shape(known[key].iloc[0]) or has_known_label


def _header(path: Path, above: Sequence[Row], width: int, key: int) -> Row | None:
    """The row that names the columns, among those above the data: it may have a title above it, or units below."""
    if len(above) < 2:
        return above[-1] if above else None
    upper, lower = above[-2:]

    def names_the_cells(row: Row) -> bool:
        return any(CELL_HEADER.fullmatch(cell) for cell in row.cells[: key + 1])

    n_upper, n_lower = (np.count_nonzero(row.cells) for row in (upper, lower))
    if upper.width < width - 1 or (upper.width < width and len(upper.cells) >= width) or n_upper < min(2, width - 1):
        return lower
    are_units = all(map(_UNIT.fullmatch, lower.cells)) and not all(map(_UNIT.fullmatch, upper.cells))
    if are_units and (names_the_cells(upper) or n_lower < n_upper or lower.cells[0] == "TYPE"):
        logger.info("Skipped line %d of %s, which gives units or types.", lower.line, path)
        return upper
    if names_the_cells(upper) and not names_the_cells(lower):
        warn(f"{path} has two header rows. Line {lower.line} ({sample(lower.cells)}) is taken for units, and skipped.")
        return upper
    if n_upper >= width and not names_the_cells(lower):
        warn(
            f"{path} has two header rows. Line {upper.line} ({sample(upper.cells)}) is taken for a title, and skipped."
        )
    return lower


def _column_names(path: Path, header: Row | None, width: int, key: int, body: pd.DataFrame) -> Sequence[str]:
    names = [] if header is None else [clean_name(name) for name in header.cells[: header.width]]
    if len(names) >= width:
        return names
    has_row_names = key == 0 or (len(names) > 1 and body[0].is_unique)
    if len(names) == width - 1 and header is not None and len(header.cells) < width and has_row_names:
        return ["", *names]  # R writes no cell above the row names
    used = [column for column in body if column != key and (body[column] != "").any()]
    if len(used) != 1:
        raise InputError(f"{path} has no header that names its {width} columns. Add one above the first barcode.")
    return [DEFAULT_DOMAIN_KEY if column == used[0] else "" for column in range(max(key, used[0]) + 1)]
