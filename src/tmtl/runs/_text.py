"""File names and tables in which users' text stays text."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence

import pandas as pd

_MAX_STEM = 60
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)
# A text that starts with an apostrophe gets one too, so that removing one always restores it.
_FORMULA_START = re.compile(r"\s*[=+\-@]|['\t\r]")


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
    guarded = table.map(lambda value: f"'{value}" if isinstance(value, str) and _FORMULA_START.match(value) else value)
    # With these line ends, both kinds of line break within a text are quoted.
    return guarded.to_csv(index=False, lineterminator="\r\n").encode(errors="backslashreplace")
