"""Moved to `tmtl.runs`."""

from ..runs import csv_bytes, file_stems  # noqa: F401
