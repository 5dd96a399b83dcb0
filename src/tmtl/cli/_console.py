"""What the user sees: news on standard output, and warnings and errors as one line each on standard error."""

import errno
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

logger = logging.getLogger("tmtl")

_NO_ROOM = "Free some space, then repeat the command."
_NO_ACCESS = "Check the permissions, or choose another path."
_REMEDIES = {
    **dict.fromkeys([errno.ENOSPC, errno.EDQUOT, errno.EFBIG], _NO_ROOM),
    **dict.fromkeys([errno.EACCES, errno.EPERM, errno.EROFS], _NO_ACCESS),
}


class _Handler(logging.Handler):
    def __init__(self, receive: Callable[[logging.LogRecord], None], level: int = logging.NOTSET) -> None:
        super().__init__(level)
        self._receive = receive

    def emit(self, record: logging.LogRecord) -> None:
        self._receive(record)


@contextmanager
def _listening(handler: logging.Handler) -> Iterator[None]:
    level = logger.level
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():  # which also lets a warning repeat for each batch
            warnings.showwarning = lambda message, *_, **__: logger.warning("%s", message)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def console() -> Iterator[None]:
    """Show the package's log and Python's warnings."""
    propagates, logger.propagate = logger.propagate, False  # a library may give the root logger a handler
    try:
        with _listening(_Handler(_show)):
            yield
    finally:
        logger.propagate = propagates


def show_details() -> None:
    """Show every step from now on, and the tracebacks of errors."""
    logger.setLevel(logging.DEBUG)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that receives the warnings given meanwhile. They are still shown."""
    messages: list[str] = []
    with _listening(_Handler(lambda record: messages.append(record.getMessage()), logging.WARNING)):
        yield messages


def say(text: str = "") -> None:
    """Write to standard output."""
    _write(sys.stdout, "\n".join(map(printable, text.split("\n"))))


def report_error(error: BaseException | str, prefix: str = "") -> None:
    """Write one line to standard error, after the traceback if details were asked for."""
    if isinstance(error, BaseException):
        logger.debug("The error arose here:", exc_info=error)
    logger.error("%s%s", prefix, error if isinstance(error, str) else explain(error))


def explain(error: BaseException) -> str:
    """An error in words for the user."""
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        place = f": {error.filename}" if error.filename else ""
        return f"{os.strerror(error.errno)}{place}. {_REMEDIES.get(error.errno, '')}".strip()
    message = str(error.args[0] if isinstance(error, KeyError) and error.args else error)
    if isinstance(error, MemoryError):
        advice = "" if message.endswith(".") else " Use smaller batches (--batch-key), fewer genes or fewer jobs."
        return f"Out of memory. {message}{advice}"
    if isinstance(error, ImportError | KeyError | OSError | TypeError | ValueError) and message:
        return message
    return f"Unexpected {type(error).__name__}: {message.rstrip('.')}. Add --verbose to see where."


def printable(text: str) -> str:
    """Text that cannot move the cursor or send commands to a terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def _show(record: logging.LogRecord) -> None:
    kind = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
    _write(sys.stderr, f"tmtl: {kind}{printable(' '.join(record.getMessage().splitlines()))}")
    if record.exc_info:
        _write(sys.stderr, logging.Formatter().formatException(record.exc_info))


def _write(stream: TextIO, text: str) -> None:
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()
    except OSError:  # a closed pipe or a full log must not stop the run
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
