"""One BLAS thread for all numerical work."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, which must be limited too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _free_the_limit() -> None:
    """Newer versions of threadpoolctl ignore all threads but the one that last set OpenBLAS's limit, until told."""
    for library in _controller().lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread(force=True)


class _SharedLimit:
    """Most builds of BLAS have one limit for the whole process, so only the last thread to leave may lift it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._first: Any = None

    def enter(self) -> None:
        with self._lock:
            _free_the_limit()
            limiter = _controller().limit(limits=1, user_api="blas")  # by each thread, for builds with a limit for each
            self._first = self._first if self._users else limiter
            self._users += 1

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                _free_the_limit()
                self._first.restore_original_limits()
                _free_the_limit()


_LIMIT = _SharedLimit()


@contextmanager
def single_thread() -> Iterator[None]:
    """Limit BLAS to one thread.

    The products are too small to gain from more, NumPy's and SciPy's thread pools slow each other down, and one thread
    gives the same rounding however the work is spread over processes.
    """
    _LIMIT.enter()
    try:
        yield
    finally:
        _LIMIT.leave()
