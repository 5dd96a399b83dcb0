"""Delimited text as people and spreadsheets save it. All text input enters here."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from tmtl._text import warn
from tmtl.io._files import SUPPORTED, InputError, limited_blocks, open_bytes, reading

MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan"})
# What people and pipelines write above a column of cells' names, and above one of features' names.
CELL_HEADER = re.compile(
    r"(cell|obs|spot)s?([-_. ]?(index|ids?|names?|barcodes?|labels?|bc))?|barcodes?|bc([_ ]wells)?|cb", re.IGNORECASE
)
FEATURE_HEADER = re.compile(
    r"(gene|feature|protein|antibody|adt|var|bioproduct|ensembl|entrez(gene)?|hgnc|symbol|marker)s?"
    r"([-_. ]?gene)?([-_. ]?(ids?|names?|symbols?))?",
    re.IGNORECASE,
)

SPACE_IN_NUMBER = re.compile(r"(?<=\d)[ '\u2019\xa0\u202f](?=\d{3})")

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CONTROL_BYTES = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_NON_ASCII_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]{0,20}")
# Read as Windows-1252, other code pages give symbols, runs of accented letters, or capitals within a word.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7fÀ-ÿ\xa0µ°±²³\u2013\u2014\u2019]|[À-ÿ]{3}|[a-z][À-Þ]|[ß-ÿ][A-ZÀ-Þ]|[A-Z]{2}[ß-ÿ]|^[À-ÿ]{2}$"
)
_SEPARATORS = "\t;|,"  # in order of preference: names and numbers hold commas more often than tabs
_SAMPLE_LINES = 100


class Row(NamedTuple):
    """A row that is not blank, with its cells stripped."""

    line: int
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells, without the empty ones that spreadsheets pad rows with."""
        width = len(self.cells)
        while not self.cells[width - 1]:
            width -= 1
        return width


def read_rows(path: Path, encoding: str | None = None, separator: str | None = None) -> Iterator[Row]:
    """The rows of a text file, which may be gzipped, in any encoding and with any usual separator."""
    if encoding is not None:
        try:
            codecs.lookup(encoding)
        except LookupError:
            raise InputError(f"encoding={encoding!r} is not known. Use a name such as 'cp1252'.") from None
    with reading(path):
        encoding = _find_encoding(path, encoding)
        with io.TextIOWrapper(open_bytes(path), encoding=encoding, newline="") as text:
            lines = (line.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a") for line in text)
            head = list(islice(lines, _SAMPLE_LINES))
            if head and (declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):  # Excel's hint
                separator, head[0] = declared[1], "\n"
            reader = _split(chain(head, lines), separator or _find_separator(head), strict=True)
            try:
                for cells in reader:
                    if any(stripped := list(map(str.strip, cells))):
                        yield Row(reader.line_num, stripped)
            except csv.Error as error:
                raise InputError(
                    f"{path}, line {reader.line_num}: {error}. Check that every quotation mark is closed."
                ) from error


def clean_name(text: str) -> str:
    """One spelling of accents and spaces, whichever system saved them."""
    return unicodedata.normalize("NFC", text).replace("\xa0", " ")


def as_grid(rows: Sequence[Row]) -> pd.DataFrame:
    """The rows as a table of text with numbered columns, padded with empty cells."""
    width = max((row.width for row in rows), default=0)
    padded = [[*map(clean_name, row.cells[: row.width]), *[""] * (width - row.width)] for row in rows]
    return pd.DataFrame(padded, dtype=object)


def are_row_numbers(names: Iterable[str]) -> bool:
    """Whether they count up from 0 or from 1, as R and pandas number the rows of a table."""
    texts = list(names)
    return len(texts) > 1 and any(texts == [str(n) for n in range(first, first + len(texts))] for first in (0, 1))


def usual_width(rows: Iterable[Row]) -> int:
    """The most common width; of several, the largest."""
    return max((count, width) for width, count in Counter(row.width for row in rows).items())[1]


def _split(lines: Iterable[str], separator: str, *, strict: bool = False) -> Any:
    if strict:  # padding after a closing quotation mark is harmless, but the strict parser refuses it
        padding = re.compile(rf'(?<!")" +(?={re.escape(separator)}|\r|\n|$)')
        lines = (padding.sub('"', line) if separator != " " and '" ' in line else line for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _find_separator(lines: Sequence[str]) -> str:
    """The separator that cuts the most lines into the same number of cells."""
    lines = [line for line in lines if line.strip()]
    lines = [line for line in lines if not line.lstrip('"').startswith("#")] or lines  # notes, as BD Rhapsody's

    def agreement(separator: str) -> int:
        try:
            widths = Counter(len(cells) for cells in _split(lines, separator) if len(cells) > 1)
        except csv.Error:  # a whole line taken for one enormous cell
            return 0
        return max((count + widths[width - 1] for width, count in widths.items()), default=0)  # R's header is short

    best = max(_SEPARATORS, key=agreement)
    return best if 4 * agreement(best) >= agreement(" ") else " "


def _find_encoding(path: Path, given: str | None) -> str:
    with open_bytes(path) as file:
        start = file.read(4096)
    if start.startswith(_WORKBOOK_STARTS):
        raise InputError(f"{path} is an Excel workbook or a zip archive. Save the table as CSV (UTF-8).")
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    if marked is None and start.count(0) > len(start) / 3 and not _CONTROL_BYTES.search(start[:64].replace(b"\0", b"")):
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if marked is None and _CONTROL_BYTES.search(start):
        raise InputError(f"{path} is not a text table, nor of another known format. {SUPPORTED}")
    # One `encoding` serves all the tables of a call, so a file that is valid Unicode is read as such.
    for encoding in [marked] if marked else filter(None, ["utf-8", given]):
        if _decodes(path, encoding):
            return encoding
    if marked or given:
        raise InputError(f"{path} is not valid in the encoding {marked or given}. Save it as CSV (UTF-8).")
    return _western_code_page(path)


def _decodes(path: Path, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    with open_bytes(path) as file:
        try:
            for block in limited_blocks(file, path):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return False
    return True


def _western_code_page(path: Path) -> str:
    """A legacy code page is not marked in the file. Take Excel's usual one, if the text makes sense in it."""
    with open_bytes(path) as file:
        blocks = (block for block in limited_blocks(file, path) if not block.isascii())
        found = {word for block in blocks for word in _NON_ASCII_WORD.findall(block)}
    words = sorted(word.decode("cp1252", errors="replace") for word in found)
    if odd := [word for word in words if _NOT_WESTERN.search(word)]:
        raise InputError(
            f"{path} is not UTF-8, and its encoding cannot be told: as Windows-1252 it would hold {odd[0]!r}. "
            "Pass encoding= (such as 'mac_roman', 'cp1251' or 'shift_jis'), or save it as CSV (UTF-8)."
        )
    warn(
        f"{path} is not UTF-8, and was read as Windows-1252, giving {words[0]!r}. If that is wrong, pass encoding=.",
        kind="encoding",
    )
    return "cp1252"
