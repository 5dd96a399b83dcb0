"""The files of a run folder: their names, JSON records, and tables in which users' text stays text.

Any change needs a new ``FORMAT_VERSION``, and every earlier one must go on being read. A batch of version 1 has no
associations and no ``share_pooled``. Each file states its own version, so a resumed folder may hold both.
"""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from ..io import no_formula
from ..report import Batch, Run

FORMAT_NAME = "tmtl-run"
FORMAT_VERSION = 2
RUN_ID = re.compile(r"[0-9a-f]{12}")

Saved = TypeVar("Saved", Run, Batch)
_MAX_STEM = 60
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)


def encode(record: Run | Batch) -> bytes:
    """The content of a record's file. A table becomes an object of columns, with null for NaN."""
    content: dict[str, Any] = {"format": FORMAT_NAME, "format_version": FORMAT_VERSION}
    for field in fields(record):
        value = getattr(record, field.name)
        is_table = field.type is pd.DataFrame
        content[field.name] = value.astype(object).where(value.notna(), None).to_dict("list") if is_table else value
    return (json.dumps(content, indent=1) + "\n").encode()


def decode(kind: type[Saved], path: Path) -> Saved:
    """The record in a file."""
    try:
        content = json.loads(path.read_bytes())
        version = content["format_version"]
        if content["format"] != FORMAT_NAME:
            raise ValueError("another program's format")
        if version in range(1, FORMAT_VERSION + 1):
            return _record(kind, content)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        remedy = "Restore it, or use another folder" if kind is Run else "Delete it and run that batch again"
        raise ValueError(f"{path} is damaged or was edited ({type(error).__name__}: {error}). {remedy}.") from error
    raise ValueError(
        f"{path} has format {FORMAT_NAME} version {version}, but this tmtl reads only up to version {FORMAT_VERSION}. "
        "Upgrade tmtl, or use another folder."
    )


def _record(kind: type[Saved], content: dict[str, Any]) -> Saved:
    if kind is Run and not RUN_ID.fullmatch(content["id"]):  # it names a folder that --overwrite removes
        raise ValueError("the id is not 12 hexadecimal digits")
    return kind(
        **{
            field.name: _table(content[field.name]) if field.type is pd.DataFrame else content[field.name]
            for field in fields(kind)
            if field.name in content
        }
    )


def _table(columns: dict[str, list[Any]]) -> pd.DataFrame:
    return pd.DataFrame({name: [float("nan") if v is None else v for v in values] for name, values in columns.items()})


def file_stems(names: Sequence[str]) -> dict[str, str]:
    """A file name for each name, distinct and harmless on every system. Part of the run folder's format."""
    plain = {name: re.sub(r"[^A-Za-z0-9_-]+", "_", name).strip("_-")[:_MAX_STEM] or "batch" for name in names}
    spellings = Counter(name.lower() for name in names)
    stems = {}
    for name, stem in plain.items():
        if _WINDOWS_DEVICES.fullmatch(stem):
            stem = f"{stem}_"
        digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:12]
        stems[name] = name if stem == name and spellings[name.lower()] == 1 else f"{stem}.{digest}"
    return stems


def csv_bytes(table: pd.DataFrame) -> bytes:
    """The table as CSV, with an apostrophe before each text that a spreadsheet would take for a formula."""
    guarded = table.map(lambda value: no_formula(value) if isinstance(value, str) else value)
    # With these line ends, both kinds of line break within a text are quoted.
    return guarded.to_csv(index=False, lineterminator="\r\n").encode(errors="backslashreplace")
