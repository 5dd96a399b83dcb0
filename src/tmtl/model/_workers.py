"""Threads for the members' fits. They spend their time in BLAS, and share the cells without copies."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from numbers import Integral
from typing import Any, TypeVar

from ..solver import single_thread

Result = TypeVar("Result")


class Workers:
    """Runs fits in the order given, and counts them on a progress bar. A fit's result must not depend on the order."""

    def __init__(self, pool: ThreadPoolExecutor | None, bar: Any) -> None:
        self._pool, self._bar = pool, bar

    def submit(self, function: Callable[..., Result], *arguments: Any) -> "Future[Result]":
        """Start a fit. Without threads, it has finished on return."""
        if self._pool is None:
            future: Future[Result] = Future()
            future.set_result(function(*arguments))
        else:
            future = self._pool.submit(single_thread()(function), *arguments)  # some builds limit each thread apart
        future.add_done_callback(lambda _: self._bar.update())
        return future


@contextmanager
def workers(n_jobs: int | None, *, progress: bool) -> Iterator[Workers]:
    """`n_jobs` threads in joblib's convention, each with one BLAS thread."""
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of threads, or -1 for all cores, not {n_jobs!r}.")
    from joblib import effective_n_jobs
    from tqdm import tqdm

    n_threads = effective_n_jobs(n_jobs)
    pool = ThreadPoolExecutor(n_threads) if n_threads > 1 else None
    with single_thread(), tqdm(disable=not progress, desc="training", unit=" steps") as bar:
        try:
            yield Workers(pool, bar)
        finally:
            if pool is not None:
                pool.shutdown(cancel_futures=True)
