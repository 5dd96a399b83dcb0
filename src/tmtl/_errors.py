"""Errors and warnings in words for the user."""

import errno
import logging
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

logger = logging.getLogger("tmtl")

_NO_ROOM = "Free some space, then repeat the command."
_NO_ACCESS = "Check the permissions, or choose another path."
_REMEDIES = {
    **dict.fromkeys([errno.ENOSPC, errno.EDQUOT, errno.EFBIG], _NO_ROOM),
    **dict.fromkeys([errno.EACCES, errno.EPERM, errno.EROFS], _NO_ACCESS),
}


def explain(error: BaseException) -> str:
    """An error in one or two sentences."""
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        place = f": {error.filename}" if error.filename else ""
        return f"{os.strerror(error.errno)}{place}. {_REMEDIES.get(error.errno, '')}".strip()
    if _importing_modules(error):
        return _import_failure(error)
    message = str(error.args[0] if isinstance(error, KeyError) and error.args else error)
    if isinstance(error, MemoryError):
        advice = "" if message.endswith(".") else " Use smaller batches (--batch-key), fewer genes or fewer jobs."
        return f"Out of memory. {message}{advice}"
    if isinstance(error, ImportError | KeyError | OSError | TypeError | ValueError) and message:
        return message
    return f"Unexpected {type(error).__name__}: {message.rstrip('.')}. Add --verbose to see where."


@contextmanager
def explained_imports() -> Iterator[None]:
    """If an import in this block fails, name the packages that do not fit together, with their versions."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        raise ImportError(_import_failure(error)) from error


@contextmanager
def listening(receive: Callable[[logging.LogRecord], None], level: int = logging.NOTSET) -> Iterator[None]:
    """Pass the package's log records and Python's warnings to `receive`."""
    handler, previous_level = _Handler(receive, level), logger.level
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():  # which also lets a warning repeat for each batch
            warnings.showwarning = lambda message, *_, **__: logger.warning("%s", message)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(previous_level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that receives the warnings given meanwhile. They are still shown."""
    messages: list[str] = []
    with listening(lambda record: messages.append(record.getMessage()), logging.WARNING):
        yield messages


class _Handler(logging.Handler):
    def __init__(self, receive: Callable[[logging.LogRecord], None], level: int) -> None:
        super().__init__(level)
        self._receive = receive

    def emit(self, record: logging.LogRecord) -> None:
        self._receive(record)


def _importing_modules(error: BaseException) -> list[str]:
    """The libraries whose import the error ended, outermost first."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__) if frame.f_code.co_name == "<module>"]
    names = [frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames]
    return [name for name in names if name not in ("", "tmtl", "__main__")]


def _import_failure(error: BaseException) -> str:
    from importlib.metadata import packages_distributions, version

    modules = _importing_modules(error)
    if isinstance(error, ImportError):
        modules.append(error.name or "")
    elif isinstance(error, AttributeError):
        modules.append(str(getattr(error.obj, "__name__", "")))
    installed = packages_distributions()
    involved = [package for name in modules for package in installed.get(name.partition(".")[0], ())]
    # These meet in every scverse import, so the culprit may be one that the traceback does not show.
    usual = [name for name in ("anndata", "mudata", "numpy", "pandas") if name in installed]
    versions = ", ".join(f"{package} {version(package)}" for package in dict.fromkeys([*involved, *usual]))
    return (
        f"Cannot import {next(filter(None, modules), 'a library')} ({type(error).__name__}: {error}). "
        f"Installed on Python {sys.version.split()[0]}: {versions}. "
        "Install tmtl again in a new environment, so that pip chooses versions that fit together."
    )
