"""Wording shared by messages about the user's data."""

import difflib
import warnings
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from sys import _getframe

_PACKAGE = str(Path(__file__).parents[1])


def sample(names: Iterable[object], limit: int = 3) -> str:
    """The first few names, quoted, on one line."""
    shown = [repr(str(name)) for name in islice(names, limit + 1)]
    return ", ".join([*shown[:limit], "..."] if len(shown) > limit else shown) or "none"


def suggest(name: str, choices: Iterable[object]) -> str:
    """A sentence that offers the choices closest to `name`, or else lists some."""
    by_lower_case = {str(choice).lower(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=3)
    if close:
        return f"Did you mean {sample(by_lower_case[match] for match in close)}?"
    return f"Available: {sample(by_lower_case.values(), 15)}."


def warn(message: str) -> None:
    """Warn at the line where the user called into this package."""
    frame, level = _getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
