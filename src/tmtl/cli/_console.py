"""What the user sees: news on standard output, and warnings and errors as one line each on standard error."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from .._errors import explain, listening
from ._spelling import with_flags

logger = logging.getLogger("tmtl")


class VerbatimError(ValueError):
    """An error whose option names are the keys of a file, and must not be shown as flags."""


@contextmanager
def console() -> Iterator[set[str]]:
    """Show the package's log and Python's warnings. Put the command's flags in the set, for messages to name them."""
    flags: set[str] = set()
    propagates, logger.propagate = logger.propagate, False  # a library may give the root logger a handler
    try:
        with listening(lambda record: _show(record, flags)):
            yield flags
    finally:
        logger.propagate = propagates


def show_details() -> None:
    """Show every step from now on, and the tracebacks of errors."""
    logger.setLevel(logging.DEBUG)


def say(text: str = "") -> None:
    """Write to standard output."""
    _write(sys.stdout, "\n".join(map(printable, text.split("\n"))))


def report_error(error: BaseException | str) -> None:
    """Write one line to standard error, after the traceback if details were asked for."""
    if isinstance(error, BaseException):
        logger.debug("The error arose here:", exc_info=error)
    message = error if isinstance(error, str) else explain(error)
    logger.error("%s", message, extra={"is_verbatim": isinstance(error, VerbatimError)})


def printable(text: str) -> str:
    """Text that cannot move the cursor or send commands to a terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def _show(record: logging.LogRecord, flags: set[str]) -> None:
    kind = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
    message = " ".join(record.getMessage().splitlines())
    if not getattr(record, "is_verbatim", False):
        message = with_flags(message, flags)
    _write(sys.stderr, f"tmtl: {kind}{printable(message)}")
    if record.exc_info:
        _write(sys.stderr, logging.Formatter().formatException(record.exc_info))


def _write(stream: TextIO, text: str) -> None:
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()
    except OSError:  # a closed pipe or a full log must not stop the run
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
