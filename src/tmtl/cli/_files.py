"""Writing files that are whole or absent, and in which users' text stays text."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

_MAX_STEM = 60
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)
# A text that starts with an apostrophe gets one too, so that removing one always restores it.
_FORMULA_START = re.compile(r"\s*[=+\-@]|['\t\r]")


@contextmanager
def drafted(target: Path, scratch: Path) -> Iterator[Path]:
    """A path in `scratch` at which to write `target`. It is removed afterwards, unless `publish` has moved it.

    The caller holds a lock on `scratch`, so the name can be fixed, and a killed process leaves no pile of drafts.
    """
    draft = scratch / f"{target.name}.partial"
    try:
        yield draft
    except OSError as error:
        if error.errno:
            raise OSError(error.errno, error.strerror, str(target)) from error
        raise
    finally:
        with suppress(OSError):
            draft.unlink()


def publish(draft: Path, target: Path) -> None:
    """Move a finished draft into place, once it is on the disk."""
    with draft.open("r+b") as file:
        os.fsync(file.fileno())
    draft.replace(target)


def write_atomically(target: Path, content: bytes, scratch: Path) -> None:
    """Write all of `content` or nothing."""
    with drafted(target, scratch) as draft:
        draft.write_bytes(content)
        publish(draft, target)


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
