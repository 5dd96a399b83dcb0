"""Run independent jobs in this process, through joblib, or on a Dask cluster."""

import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from .._checks import count_jobs

Job = TypeVar("Job")
Result = TypeVar("Result")


def n_workers(n_jobs: int | None, n_tasks: int) -> int:
    """The number of processes that `n_jobs` stands for, and at most one a task."""
    return max(min(count_jobs(n_jobs, "processes"), n_tasks), 1)


def run_jobs(
    function: Callable[..., Result],
    jobs: Sequence[Job],
    shared: tuple[Any, ...] = (),
    *,
    n_jobs: int | None = None,
    client: Any = None,
) -> Iterator[tuple[Job, Result]]:
    """Yield each job with ``function(job, *shared)``, in the order in which they finish."""
    if client is not None:
        if not hasattr(client, "register_plugin"):
            raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}.")
        from ._cluster import run_on_cluster

        yield from run_on_cluster(function, jobs, shared, client)
    elif (n_processes := n_workers(n_jobs, len(jobs))) > 1:
        yield from _run_in_processes(function, jobs, shared, n_processes)
    else:
        yield from (_named(function, job, shared) for job in jobs)


def _named(function: Callable[..., Result], job: Job, shared: tuple[Any, ...]) -> tuple[Job, Result]:
    return job, function(job, *shared)


def _run_in_processes(
    function: Callable[..., Result], jobs: Sequence[Job], shared: tuple[Any, ...], n_processes: int
) -> Iterator[tuple[Job, Result]]:
    from joblib import Parallel, delayed

    parallel = Parallel(n_processes, return_as="generator_unordered", batch_size=1)
    with _interrupts_ignored():
        results = parallel(delayed(_named)(function, job, shared) for job in jobs)
    try:
        for result in results:  # noqa: UP028  (`yield from` would close `results` itself, with a warning)
            yield result
    except BrokenExecutor as error:
        raise ChildProcessError("A worker process was killed, most likely for want of memory. Lower n_jobs.") from error
    finally:
        with warnings.catch_warnings(action="ignore"):  # joblib reports the jobs that an error has cancelled
            results.close()


@contextmanager
def _interrupts_ignored() -> Iterator[None]:
    """Processes started here ignore Ctrl-C for good, so that they are stopped by this one and print no tracebacks."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
