"""Moved to `tmtl.runs`."""

from ..runs import RunFolder  # noqa: F401
