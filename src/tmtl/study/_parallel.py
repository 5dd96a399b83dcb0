"""Run independent jobs in this process, through joblib, or on a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import Any, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")


def n_workers(n_jobs: int | None, n_tasks: int) -> int:
    """The number of processes that `n_jobs` stands for, in joblib's convention."""
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a number of processes, or -1 for all cores, not {n_jobs!r}.")
    from joblib import effective_n_jobs

    return max(min(effective_n_jobs(n_jobs), n_tasks), 1)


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
        yield from _on_cluster(function, jobs, shared, client)
        return
    from joblib import Parallel, delayed

    parallel = Parallel(n_workers(n_jobs, len(jobs)), return_as="generator_unordered", batch_size=1)
    yield from parallel(delayed(_named)(function, job, shared) for job in jobs)


def _named(function: Callable[..., Result], job: Job, shared: tuple[Any, ...]) -> tuple[Job, Result]:
    return job, function(job, *shared)


def _on_cluster(
    function: Callable[..., Result], jobs: Sequence[Job], shared: tuple[Any, ...], client: Any
) -> Iterator[tuple[Job, Result]]:
    from distributed import as_completed

    [sent] = client.scatter([shared], broadcast=True, hash=False)
    futures = [client.submit(_named, function, job, sent, pure=False) for job in jobs]
    try:
        for future in as_completed(futures):
            yield future.result()
    finally:
        client.cancel([*futures, sent])
