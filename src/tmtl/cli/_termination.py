"""SIGTERM, which job schedulers send at the time limit, as an exception that cannot get lost."""

import os
import signal
import sys
import threading
import time
from types import TracebackType
from typing import Any, Self

TERMINATED = 128 + signal.SIGTERM

_REPEAT_SECONDS = 0.05
_CLEAN_UP_SECONDS = 30


class Terminated(KeyboardInterrupt):
    """The command was told to end."""


class Termination:
    """Within this block SIGTERM raises `Terminated`, so that workers are stopped and temporary files removed.

    Python drops an exception that is raised in a destructor or a weak reference's callback, and libraries catch
    more than they should. So the signal is repeated until the block ends, and `was_requested` has the last word.
    """

    def __init__(self) -> None:
        self.was_requested = False
        self._is_main = threading.current_thread() is threading.main_thread()
        self._is_over = False
        self._repeater = threading.Thread(target=self._repeat, daemon=True)

    def __enter__(self) -> Self:
        if self._is_main:
            self._previous_hook = sys.unraisablehook
            sys.unraisablehook = self._report_unraisable
            self._previous_handler = signal.signal(signal.SIGTERM, self._receive)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> bool:
        self._is_over = True
        if self._repeater.is_alive():
            self._repeater.join()
        if self._is_main:
            signal.signal(signal.SIGTERM, self._previous_handler)
            sys.unraisablehook = self._previous_hook
        return self.was_requested  # whatever a library made of the exception, it is no error

    def _receive(self, *_: object) -> None:
        if not self.was_requested:
            self.was_requested = True
            if not self._is_over:
                self._repeater.start()
        if not self._is_over and not _is_cleaning_up():
            raise Terminated

    def _repeat(self) -> None:
        deadline = time.monotonic() + _CLEAN_UP_SECONDS
        while not self._is_over:
            if time.monotonic() > deadline:
                os._exit(TERMINATED)
            time.sleep(_REPEAT_SECONDS)
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)

    def _report_unraisable(self, unraisable: Any) -> None:
        if not isinstance(unraisable.exc_value, Terminated):
            self._previous_hook(unraisable)


def _is_cleaning_up() -> bool:
    """Whether `Terminated` is on its way out, through code that must not be interrupted again."""
    error = sys.exception()
    while error is not None and not isinstance(error, Terminated):
        error = error.__context__
    return error is not None
