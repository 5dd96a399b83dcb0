"""A table of counts in a text file."""

import re
from collections.abc import Sequence
from itertools import chain, dropwhile, islice, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from tmtl._limits import require_memory
from tmtl._text import sample, warn
from tmtl.data import BARCODE
from tmtl.data.names import ANTIBODY_TYPE, ENSEMBL_ID, GENE_TYPE
from tmtl.io._delimited import (
    CELL_HEADER,
    FEATURE_HEADER,
    MISSING,
    SPACE_IN_NUMBER,
    Row,
    are_row_numbers,
    clean_name,
    read_rows,
    usual_width,
)
from tmtl.io._files import SUPPORTED, InputError
from tmtl.io._imaged_cells import imaged_cells, naming_columns, without_background
from tmtl.io._orientation import CORNER_KEY

_HEAD_ROWS = 50
_MAX_DESCRIBING = 12
_BD_ANTIBODY = r"[|.]pAbO$|\(Ab\)$"
_ROW_NUMBERS = re.compile(r"X|V1|Unnamed: 0|\.\.\.1|index|row(\.names)?|id|no\.?|#", re.IGNORECASE)
_GENE_FACT = re.compile(r"(gene[-_. ]?)?(chr|chrom|chromosome|start|end|strand|length)", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?([\d.,\s'\u2019]+(e[-+]?\d+)?|inf)", re.IGNORECASE)
_GROUPED_DIGITS = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+")
_SUM = re.compile(r"(grand )?totals?:?|sum", re.IGNORECASE)


def read_count_table(path: Path, encoding: str | None) -> AnnData:
    """The table as it is laid out, with its rows as observations. Empty cells become NaN."""
    rows = read_rows(path, encoding)
    head = list(islice(rows, _HEAD_ROWS))
    position, margin, header = _find_header(path, head)
    body = [row.cells[margin:] for row in head[position + 1 :] if len(row.cells) >= margin + len(header)]
    described = _describing_columns(header, body)
    columns = [name for column, name in enumerate(header) if column not in described]
    numbers = _NumberReader(path, columns)
    descriptions, indices, values = [], [], []
    for row in chain(head[position + 1 :], rows):
        cells = row.cells[margin : margin + len(header)]
        if row.width == 1 and row.cells[0].startswith("#"):
            continue
        description = [clean_name(cells[column]) for column in described if column < len(cells)]
        if len(cells) < len(header) or row.width > margin + len(header) or not any(description):
            raise InputError(
                f"{path}, line {row.line}: expected a name and {len(header) - 1} values, but found {row.width} cells, "
                f"starting with {sample(row.cells)}. The file may be truncated, or hold notes; remove those."
            )
        for column in reversed(described):
            del cells[column]
        parsed = numbers.read(row.line, cells)
        descriptions.append(description)
        indices.append(np.flatnonzero(parsed).astype(np.int32))
        values.append(parsed[indices[-1]])
        if len(values).bit_count() == 1:  # whenever the table has doubled
            require_memory(16 * sum(map(len, values)), f"Reading {path}", "Split it, or convert it to .h5ad.")
    numbers.finish()
    describing = pd.DataFrame(descriptions, dtype=object), [header[column] for column in described]
    imaged = imaged_cells(path, *describing)
    obs, corner = _row_annotations(path, *describing) if imaged is None else (imaged, "cell")

    bounds = np.cumsum([0, *map(len, values)])
    matrix = sparse.csr_matrix((np.concatenate(values), np.concatenate(indices), bounds), (len(obs), len(columns)))
    table = AnnData(matrix, obs=obs, var=pd.DataFrame(index=columns), uns={CORNER_KEY: corner})
    if imaged is not None:
        table = without_background(table)
    if sums := [name for name in (obs.index[-1], columns[-1]) if _SUM.fullmatch(name)]:
        warn(f"{path} ends in {sample(sums)}, which is taken for a spreadsheet's sum and left out.", kind="sum")
        table = table[~table.obs_names.isin(sums), ~table.var_names.isin(sums)].copy()
    for annotations in (table.obs, table.var):
        if (are_antibodies := annotations.index.str.contains(_BD_ANTIBODY)).any():
            annotations["feature_types"] = pd.Categorical(np.where(are_antibodies, ANTIBODY_TYPE, GENE_TYPE))
    return table


def _describing_columns(header: Sequence[str], body: Sequence[list[str]]) -> list[int]:
    """The first column, and those near either end that hold no counts: an ID and a symbol, a length, a cell type."""
    imaged = naming_columns(header)

    def holds_text(column: int) -> bool:
        cells = [row[column] for row in body if row[column] not in MISSING]
        n_texts = sum(not _NUMBER.fullmatch(cell) and not cell.startswith("#") for cell in cells)  # not Excel's #REF!
        return n_texts > 0.8 * len(cells) and 2 * n_texts >= min(len(body), 4)

    def is_titled(column: int) -> bool:
        patterns = (CELL_HEADER, FEATURE_HEADER, _GENE_FACT)
        return column in imaged or any(pattern.fullmatch(header[column]) for pattern in patterns)

    near_ends = [column for column in range(1, len(header)) if min(column, len(header) - column) <= _MAX_DESCRIBING]
    others = [column for column in near_ends if is_titled(column) or holds_text(column)]
    # Numbers under a name of their own are counts, if another column names the rows.
    has_names = bool(imaged) or any(len({row[column] for row in body}) > 0.6 * len(body) for column in others)
    are_counts = has_names and header[0] and not (is_titled(0) or holds_text(0) or _ROW_NUMBERS.fullmatch(header[0]))
    described = others if are_counts else [0, *others]
    return described if len(described) < len(header) else [0]


def _row_annotations(path: Path, table: pd.DataFrame, header: Sequence[str]) -> tuple[pd.DataFrame, str]:
    """The describing columns, indexed by the one that names the rows best; and that column's header."""
    named = {column: names[~names.isin(MISSING)] for column, names in table.items()}
    has_ids = {column: 2 * names.str.contains(ENSEMBL_ID).sum() > len(names) for column, names in named.items()}

    def fitness(column: int) -> tuple[bool, ...]:
        names = named[column]
        return (
            names.nunique() > 0.6 * len(names) > 0.2 * len(table) and not _GENE_FACT.fullmatch(header[column]),
            2 * names.str.contains(BARCODE).sum() > len(table) or bool(CELL_HEADER.fullmatch(header[column])),
            not are_row_numbers(names),
            not all(map(_NUMBER.fullmatch, names)),
            not has_ids[column],  # symbols name the genes, as in Cell Ranger's files
        )

    key = max(named, key=fitness)
    names = table[key]
    if len(header) > 1 and not fitness(key)[0]:
        raise InputError(
            f"{path} repeats the names in each of its columns {sample(header)}, as a list with one count a line does. "
            "Pivot it to a table of cells by features, or pass the pipeline's matrix."
        )
    if not names.is_unique and all(map(_NUMBER.fullmatch, names)) and not CELL_HEADER.fullmatch(header[key]):
        raise InputError(f"{path} has no names in its first column, only numbers such as {sample(names)}. Add them.")
    if names.str.fullmatch(r"\d+\.0").all():  # numbered cells that were saved as floats
        names = names.str.removesuffix(".0")
    columns = {}
    for column in sorted(set(named) - {key}, key=lambda column: not has_ids[column]):
        if not are_row_numbers(table[column]):
            names = names.mask(names.isin(MISSING), table[column])  # a gene with no symbol goes by its ID
            name = "gene_ids" if has_ids[column] and "gene_ids" not in columns else header[column].replace("/", "_")
            columns[name or f"column_{column + 1}"] = pd.Categorical(table[column].mask(table[column].isin(MISSING)))
    return pd.DataFrame(columns, index=list(names)), header[key]


def _find_header(path: Path, head: Sequence[Row]) -> tuple[int, int, list[str]]:
    """The header's position in `head`, the number of empty columns on the left, and the header's names."""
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
    above = head[first - 1] if first and not _is_note(head[first - 1]) else None
    if first + 1 < len(head) and _is_numbered_header(head[first], above, margin):
        first += 1
    header = head[first - 1] if first else None
    if header is None or header.width < width - 1:
        raise InputError(f"{path} has no header above line {head[first].line}. Add a row that names every column.")
    margin = min(margin, _margin(header))
    if first > 1 and head[first - 2].width == header.width and not _is_note(head[first - 2]):
        raise InputError(f"{path} has two header rows, lines {head[first - 2].line} and {header.line}. Keep one.")
    # R writes no cell above the row names.
    names = [""] * (header.width < width) + header.cells[margin : header.width]
    if not all(names[1:]):
        raise InputError(f"{path}, line {header.line}: column {names.index('', 1) + margin + 1} has no name. Name it.")
    return first - 1, margin, [clean_name(name) for name in names]


def _is_note(row: Row) -> bool:
    return row.cells[0].startswith("##")


def _margin(row: Row) -> int:
    return next(position for position, cell in enumerate(row.cells) if cell)


def _holds_numbers(row: Row) -> bool:
    cells = row.cells[_margin(row) + 1 : row.width][:40]
    n_numbers = sum(cell in MISSING or bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return 2 * n_numbers >= max(len(cells), 1) and not _is_note(row)


def _is_numbered_header(row: Row, previous: Row | None, margin: int) -> bool:
    """Whether a row of numbers names the columns, as when cells are called 0, 1, 2."""
    if previous is not None and previous.width >= max(row.width - 1, margin + 2):
        return False
    names = row.cells[margin + 1 : row.width]
    names = list(dropwhile(FEATURE_HEADER.fullmatch, names))
    if not row.cells[margin]:
        return True
    if not all(map(str.isdecimal, names)) or len(set(names)) < len(names):
        return False
    # A row of counts repeats a value long before it is this wide.
    is_named = any(pattern.fullmatch(row.cells[margin]) for pattern in (CELL_HEADER, FEATURE_HEADER))
    return is_named or len(names) >= 50 or (len(names) > 3 and all(int(a) < int(b) for a, b in pairwise(names)))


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
            return np.nan if cell in MISSING else float(SPACE_IN_NUMBER.sub("", cell).replace(",", "."))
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
