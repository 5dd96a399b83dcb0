"""A table of counts in a text file, and which of its axes holds the cells."""

import re
from collections.abc import Sequence
from itertools import chain, islice, pairwise, product
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from tmtl._limits import require_memory
from tmtl.sc._io._delimited import MISSING, Row, clean_name, read_rows, usual_width
from tmtl.sc._io._files import SUPPORTED, InputError
from tmtl.sc._resolve import barcode_stems
from tmtl.sc._text import sample, warn

BARCODE = re.compile(r"[ACGT]{8}")

_HEAD_ROWS = 50
_NUMBER = re.compile(r"[-+]?([\d.,\s'\u2019]+(e[-+]?\d+)?|inf)", re.IGNORECASE)
_GROUPED_DIGITS = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+")
_SPACE_IN_NUMBER = re.compile(r"(?<=\d)[ '\u2019\xa0\u202f](?=\d{3})")
_SUM = re.compile(r"(grand )?totals?:?|sum", re.IGNORECASE)


def read_count_table(path: Path, encoding: str | None) -> AnnData:
    """The table as it is laid out, with its rows as observations. Empty cells become NaN."""
    rows = read_rows(path, encoding)
    head = list(islice(rows, _HEAD_ROWS))
    position, margin, columns = _find_header(path, head)
    numbers = _NumberReader(path, columns)
    names, indices, values = [], [], []
    for row in chain(head[position + 1 :], rows):
        name, cells = row.cells[margin : margin + 1], row.cells[margin + 1 : margin + 1 + len(columns)]
        if row.width == 1 and row.cells[0].startswith("#"):
            continue
        if len(cells) < len(columns) or row.width > margin + 1 + len(columns) or not name[0]:
            raise InputError(
                f"{path}, line {row.line}: expected a name and {len(columns)} values, but found {row.width} cells, "
                f"starting with {sample(row.cells)}. The file may be truncated, or hold notes; remove those."
            )
        parsed = numbers.read(row.line, cells)
        names.append(clean_name(name[0]))
        indices.append(np.flatnonzero(parsed).astype(np.int32))
        values.append(parsed[indices[-1]])
        if len(names).bit_count() == 1:  # whenever the table has doubled
            require_memory(16 * sum(map(len, values)), f"Reading {path}", "Split it, or convert it to .h5ad.")
    numbers.finish()
    if len(set(names)) < len(names) and all(map(_NUMBER.fullmatch, names)):
        raise InputError(f"{path} has no names in its first column, only numbers such as {sample(names)}. Add them.")

    bounds = np.cumsum([0, *map(len, values)])
    matrix = sparse.csr_matrix((np.concatenate(values), np.concatenate(indices), bounds), (len(names), len(columns)))
    table = AnnData(matrix, obs=pd.DataFrame(index=names), var=pd.DataFrame(index=columns))
    if sums := [name for name in (names[-1], columns[-1]) if _SUM.fullmatch(name)]:
        warn(f"{path} ends in {sample(sums)}, which is taken for a spreadsheet's sum and left out.")
        table = table[~table.obs_names.isin(sums), ~table.var_names.isin(sums)].copy()
    return table


def _find_header(path: Path, head: Sequence[Row]) -> tuple[int, int, list[str]]:
    """The header's position in `head`, the number of empty columns on the left, and the column names."""
    numeric = [position for position, row in enumerate(head) if _holds_numbers(row)]
    width = usual_width(head[position] for position in numeric) if numeric else 0
    # A title such as "Exported,2024" holds numbers too, but is narrower than the table.
    first = next(
        (position for position in numeric if len(head[position].cells) >= width <= 2 * head[position].width), 0
    )
    if not numeric:
        seen = f"line {head[-1].line} starts with {sample(head[-1].cells)}" if head else "it is empty"
        raise InputError(f"{path} is not a table of one column of names and then numbers: {seen}. {SUPPORTED}")
    margin = min(_margin(head[position]) for position in numeric[-2:])
    if first + 1 < len(head) and _is_numbered_header(head[first], head[first - 1] if first else None, margin):
        first += 1
    header = head[first - 1] if first else None
    if header is None or header.width < width - 1:
        raise InputError(f"{path} has no header above line {head[first].line}. Add a row that names every column.")
    margin = min(margin, _margin(header))
    if first > 1 and head[first - 2].width == header.width:
        raise InputError(f"{path} has two header rows, lines {head[first - 2].line} and {header.line}. Keep one.")
    # R writes no cell above the row names.
    names = header.cells[margin + (header.width >= width) : header.width]
    if not all(names):
        raise InputError(f"{path}, line {header.line}: column {names.index('') + margin + 2} has no name. Name it.")
    return first - 1, margin, [clean_name(name) for name in names]


def _margin(row: Row) -> int:
    return next(position for position, cell in enumerate(row.cells) if cell)


def _holds_numbers(row: Row) -> bool:
    cells = row.cells[_margin(row) + 1 : row.width][:20]
    n_numbers = sum(cell in MISSING or bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return 2 * n_numbers >= max(len(cells), 1)


def _is_numbered_header(row: Row, previous: Row | None, margin: int) -> bool:
    """Whether a row of numbers names the columns, as when cells are called 0, 1, 2."""
    if previous is not None and previous.width >= max(row.width - 1, margin + 2):
        return False
    names = row.cells[margin + 1 : row.width]
    ascending = len(names) > 3 and all(map(str.isdecimal, names)) and all(int(a) < int(b) for a, b in pairwise(names))
    return not row.cells[margin] or ascending


class _NumberReader:
    """Reads rows of numbers, and refuses a table in which 1.234 or 1,234 could be a thousand or one."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        self._path, self._columns = path, columns
        self._decimal_marks: set[str] = set()  # those seen in a number that cannot be grouped digits
        self._unclear: dict[str, tuple[int, str]] = {}  # for each mark, the first number that can

    def read(self, line: int, cells: list[str]) -> np.ndarray:
        text = "".join(cells)
        for mark in {".", ","} - self._decimal_marks:
            for cell in (cell for cell in cells if mark in cell) if mark in text else ():
                if _GROUPED_DIGITS.fullmatch(cell):
                    self._unclear.setdefault(mark, (line, cell))
                else:
                    self._decimal_marks.add(mark)
        try:
            return np.array(cells, dtype=np.float32)
        except ValueError:
            return np.array(
                [self._read_one(line, *pair) for pair in zip(cells, self._columns, strict=True)], np.float32
            )

    def _read_one(self, line: int, cell: str, column: str) -> float:
        try:
            return np.nan if cell in MISSING else float(_SPACE_IN_NUMBER.sub("", cell).replace(",", "."))
        except ValueError:
            raise InputError(
                f"{self._path}, line {line}: {cell!r} in column {column!r} is not a number. "
                "Save plain numbers under a single header."
            ) from None

    def finish(self) -> None:
        for mark, (line, cell) in self._unclear.items():
            if mark not in self._decimal_marks:
                raise InputError(
                    f"{self._path}, line {line}: {cell!r} could have a thousands separator or a decimal mark. "
                    "Save the numbers without thousands separators."
                )


def orient(rna: AnnData, prot: AnnData, are_tables: Sequence[bool]) -> tuple[AnnData, AnnData]:
    """Turn the tables so that cells are rows. Cells have barcodes for names, or else the names that both share."""
    choices = [
        _possible_cell_axes(adata) if is_table else [0] for adata, is_table in zip((rna, prot), are_tables, strict=True)
    ]

    def overlap(axes: tuple[int, ...]) -> float:
        first, second = (set(barcode_stems(_names(adata, axis))) for adata, axis in zip((rna, prot), axes, strict=True))
        return len(first & second) / max(len(first), len(second))

    candidates = list(product(*choices))
    axes = max(candidates, key=overlap)
    if len(candidates) > 1 and overlap(axes) < 0.25:  # so few could be genes and proteins of the same name
        raise InputError(
            "Too few barcodes overlap to tell which axis holds the cells: the RNA has rows "
            f"{sample(rna.obs_names)} and columns {sample(rna.var_names)}; the proteins have rows "
            f"{sample(prot.obs_names)} and columns {sample(prot.var_names)}. Give the same cells the same names."
        )
    return _transposed(rna) if axes[0] else rna, _transposed(prot) if axes[1] else prot


def _possible_cell_axes(table: AnnData) -> list[int]:
    with_barcodes = [axis for axis in (0, 1) if np.mean([bool(BARCODE.search(n)) for n in _names(table, axis)]) > 0.5]
    return with_barcodes or [0, 1]


def _names(adata: AnnData, axis: int) -> pd.Index:
    return adata.var_names if axis else adata.obs_names


def _transposed(table: AnnData) -> AnnData:
    return AnnData(table.X.T.tocsr(), obs=table.var, var=table.obs)
