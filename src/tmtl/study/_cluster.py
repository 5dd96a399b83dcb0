"""Jobs on a Dask cluster.

The shared data travels as a worker plugin. Scattered data would be lost with the last worker that holds it, and would
tie the jobs to the workers that were there at the start. The scheduler keeps a plugin and gives it to each worker once,
whenever that worker joins, so Dask is free to run, move and repeat the jobs anywhere.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any
from uuid import uuid4

from distributed import Client, KilledWorker, Scheduler, SchedulerPlugin, WorkerPlugin, as_completed, get_worker

from .. import __version__

logger = logging.getLogger(__name__)

_SEND_ATTEMPTS = 3


class _SharedData(WorkerPlugin):
    def __init__(self, values: tuple[Any, ...]) -> None:
        self.values = values
        self.version = __version__


class _Cleanup(SchedulerPlugin):
    """Frees the shared data if its client is killed."""

    def __init__(self, name: str, client_id: str) -> None:
        self.name, self.client_id = name, client_id

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self.client_id:
            scheduler.loop.add_callback(self._free, scheduler)

    async def _free(self, scheduler: Scheduler) -> None:
        scheduler.remove_plugin(self.name)
        with suppress(OSError, ValueError):
            await scheduler.unregister_worker_plugin(None, self.name)


def run_on_cluster(
    function: Callable[..., Any], jobs: Sequence[Any], shared: tuple[Any, ...], client: Client
) -> Iterator[tuple[Any, Any]]:
    """Yield each job with ``function(job, *shared)``, in the order in which they finish."""
    if not jobs:
        return
    if client.status != "running":
        raise ConnectionError("The Dask client is not connected to a scheduler. Start the cluster, and run again.")
    name = f"tmtl-{uuid4().hex}"
    pending = {}
    try:
        client.register_plugin(_Cleanup(name, client.id), name=name)
        _send(client, _SharedData(shared), name)
        if not client.nthreads():
            logger.warning("The Dask cluster has no workers yet. Waiting for one to join.")
        keys = [f"{name}-{position}" for position in range(len(jobs))]
        for position, (key, job) in enumerate(zip(keys, jobs, strict=True)):
            pending[client.submit(_run, function, job, name, key=key, priority=-position)] = job
        for future in as_completed(pending):
            yield pending.pop(future), future.result()
            future.release()
    except KilledWorker as error:
        raise ChildProcessError(
            "One job has killed several Dask workers in turn, most likely for want of memory. Give them more."
        ) from error
    except CancelledError as error:
        raise ConnectionError("The Dask scheduler was lost, or it cancelled the jobs. Run again.") from error
    finally:
        if client.status == "running":
            with suppress(OSError, ValueError):  # a worker has just died, or the data never arrived
                client.cancel(list(pending))
                client.unregister_scheduler_plugin(name)
                client.unregister_worker_plugin(name)


def _send(client: Client, data: _SharedData, name: str) -> None:
    for _ in range(_SEND_ATTEMPTS - 1):
        with suppress(OSError):  # a worker died while receiving it
            client.register_plugin(data, name=name)
            return
    client.register_plugin(data, name=name)


def _run(function: Callable[..., Any], job: Any, name: str) -> Any:
    data: Any = get_worker().plugins[name]
    if data.version != __version__:
        raise ValueError(f"A Dask worker has tmtl {__version__}, not {data.version}. Install one version everywhere.")
    return function(job, *data.values)
