"""The file of `tmtl predict`: an .h5ad file, or a CSV table for R and for spreadsheets."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from anndata.io import read_elem

from tmtl._files import scratch_path
from tmtl.io._number_fields import number_fields

_BLOCK_VALUES = 2**17
_BOUNDS = ("lower", "upper")
_FOR_TMTL_ONLY = ("tmtl_measured", "tmtl_total")  # what its own tools need to know of a saved prediction
_LINE_END = b"\r\n"
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
# A text that starts with an apostrophe gets one too, so that removing one always restores it.
_FORMULA_START = re.compile(r"(?![+-]\Z)\s*[=+\-@]|['\t\r]")  # a lone sign is no formula


def no_formula(text: str) -> str:
    """The text for a CSV file: with an apostrophe before it, if a spreadsheet would take it for a formula."""
    return f"'{text}" if _FORMULA_START.match(text) else text


@contextmanager
def prediction_file(target: Path) -> Iterator[Path]:
    """Where to write the prediction as .h5ad. If `target` is a .csv file, it is filled when the block has ended."""
    if target.suffix.lower() != ".csv":
        yield target
        return
    with scratch_path(target, ".h5ad") as scratch:
        yield scratch
        _copy_to_csv(scratch, target)


def _copy_to_csv(source: Path, target: Path) -> None:
    """A row for each cell: its barcode, its proteins, and then what tmtl adds, in columns that start with tmtl_."""
    with h5py.File(source) as file, target.open("wb") as table:
        obs, proteins = read_elem(file["obs"]), list(read_elem(file["var"]).index)
        added = obs[[name for name in obs if name.startswith("tmtl_") and name not in _FOR_TMTL_ONLY]]
        bounds = [name for name in _BOUNDS if name in file.get("layers", ())]
        header = ["barcode", *proteins, *added, *(f"tmtl_{name}_{protein}" for name in bounds for protein in proteins)]
        matrices = [file["X"], *(file[f"layers/{name}"] for name in bounds)]
        table.write(b",".join(_field(no_formula(name)) for name in header) + _LINE_END)
        step = max(1, _BLOCK_VALUES // len(header))
        for rows in (slice(start, start + step) for start in range(0, len(obs), step)):
            barcodes = [_field(no_formula(barcode)) for barcode in obs.index[rows].tolist()]
            predicted, *limits = (number_fields(matrix[rows]) for matrix in matrices)
            notes = [_note_fields(column) for _, column in added[rows].items()]
            lines = zip(barcodes, predicted, *notes, *limits, strict=True)
            table.write(b"".join(b"".join(line) + _LINE_END for line in lines))


def _field(text: str) -> bytes:
    quoted = '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
    return quoted.encode(errors="backslashreplace")


def _note_fields(column: pd.Series) -> list[bytes]:
    """Each value after a comma, spelled so that R and pandas both give the column its type back."""
    if column.dtype == np.float32 and column.notna().all():
        return number_fields(column.to_numpy()[:, None])

    def spelled(value: object) -> str:
        if isinstance(value, str):
            return no_formula(value)
        return str(value).upper() if isinstance(value, bool) else format(value, ".7g")

    codes, distinct = pd.factorize(column)
    fields = [*(b"," + _field(spelled(value)) for value in distinct.tolist()), b",NA"]
    return [fields[code] for code in codes.tolist()]
