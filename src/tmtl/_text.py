"""Wording shared by messages about the user's data."""

import contextlib
import difflib
import re
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from itertools import islice
from pathlib import Path
from sys import _getframe

_PACKAGE = str(Path(__file__).parent)
_HELD: ContextVar[dict[str, list[str]] | None] = ContextVar("held_warnings", default=None)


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


def words_of(name: str) -> list[str]:
    """The words of a name such as `adt_raw` or `rnaCounts`. A keyword is looked for among these, and not within one."""
    return re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)


@contextlib.contextmanager
def one_warning_per_kind() -> Iterator[None]:
    """Hold back the warnings that name a kind, and give those of each kind as one when the block has succeeded."""
    held: dict[str, list[str]] = {}
    token = _HELD.set(held)
    try:
        yield
    finally:
        _HELD.reset(token)
    for kind, messages in held.items():
        warn(" ".join(dict.fromkeys(messages)), kind=kind)


def warn(message: str, *, kind: str | None = None) -> None:
    """Warn at the line where the user called into this package."""
    if kind is not None and (held := _HELD.get()) is not None:
        held.setdefault(kind, []).append(message)
        return
    frame, level = _getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
