"""Jobs on a Dask cluster.

The shared data travels as worker plugins. Scattered data would be lost with the last worker that holds it, and would
tie the jobs to the workers that were there at the start. The scheduler keeps a plugin and gives it to each worker once,
whenever that worker joins, so Dask is free to run, move and repeat the jobs anywhere.
"""

import logging
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any
from uuid import uuid4

import cloudpickle
from distributed import (
    Client,
    Future,
    KilledWorker,
    Scheduler,
    SchedulerPlugin,
    WorkerPlugin,
    as_completed,
    get_worker,
)

from .. import __version__

logger = logging.getLogger(__name__)

_SEND_ATTEMPTS = 3
#: A plugin travels as one msgpack string, which cannot reach 4 GiB.
_PART_BYTES = 2**28
_POLL_SECONDS = 0.02
_WORKER_CHECK_SECONDS = 2.0
_NO_WORKERS_YET = "The Dask cluster has no workers yet. Waiting for one to join."
_NO_WORKERS_LEFT = (
    "The Dask cluster has lost its last worker, perhaps at a time limit. Waiting for another: start one, or interrupt. "
    "With dask-jobqueue, cluster.adapt() replaces jobs that end, and cluster.scale() does not."
)

_unpacking = threading.Lock()


class _Part(WorkerPlugin):
    """A piece of the pickled shared data. On a worker, the first piece keeps the data once it has been unpacked."""

    def __init__(self, content: bytes) -> None:
        self.content, self.version = content, __version__
        self.values: tuple[Any, ...] | None = None


class _Upload:
    """A file to pickle into, which sends its content as parts, so that the client holds no second copy of the data."""

    def __init__(self, client: Client, name: str) -> None:
        self._client, self._name, self._unsent = client, name, bytearray()
        self.parts: list[str] = []

    def write(self, content: Any) -> None:
        rest = pickle.PickleBuffer(content).raw()
        while len(rest):
            room = _PART_BYTES - len(self._unsent)
            self._unsent += rest[:room]
            rest = rest[room:]
            if len(self._unsent) == _PART_BYTES:
                self.flush()

    def flush(self) -> None:
        self.parts.append(f"{self._name}-part{len(self.parts)}")
        _send(self._client, _Part(bytes(self._unsent)), self.parts[-1])
        self._unsent.clear()


class _Cleanup(SchedulerPlugin):
    """Frees the shared data if its client is killed."""

    def __init__(self, name: str, client_id: str) -> None:
        self.name, self.client_id = name, client_id

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self.client_id:
            scheduler.loop.add_callback(self._free, scheduler)

    async def _free(self, scheduler: Scheduler) -> None:
        scheduler.remove_plugin(self.name)
        for part in [name for name in scheduler.worker_plugins if name.startswith(self.name)]:
            with suppress(OSError, ValueError):
                await scheduler.unregister_worker_plugin(None, part)


def run_on_cluster(
    function: Callable[..., Any], jobs: Sequence[Any], shared: tuple[Any, ...], client: Client
) -> Iterator[tuple[Any, Any]]:
    """Yield each job with ``function(job, *shared)``, in the order in which they finish."""
    if not jobs:
        return
    if client.status != "running":
        raise ConnectionError("The Dask client is not connected to a scheduler. Start the cluster, and run again.")
    name = f"tmtl-{uuid4().hex}"
    pending, upload = {}, _Upload(client, name)
    try:
        client.register_plugin(_Cleanup(name, client.id), name=name)
        cloudpickle.dump(shared, upload, protocol=5)
        upload.flush()
        keys = [f"{name}-{position}" for position in range(len(jobs))]
        for position, (key, job) in enumerate(zip(keys, jobs, strict=True)):
            pending[client.submit(_run, function, job, upload.parts, key=key, priority=-position)] = job
        for future in _finished(list(pending), client):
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
            for part in upload.parts:
                with suppress(OSError, ValueError):
                    client.unregister_worker_plugin(part)


def _finished(futures: list[Future], client: Client) -> Iterator[Future]:
    """The futures as they finish, with a warning whenever the wait is for workers, since it may then have no end."""
    completed, had_workers, next_check = as_completed(futures), True, 0.0
    while not completed.is_empty():
        if completed.has_ready():
            yield next(completed)
            continue
        if time.monotonic() >= next_check and client.status == "running":
            with suppress(OSError):  # the futures will tell of a lost scheduler
                has_workers = bool(client.nthreads())
                if had_workers and not has_workers:
                    logger.warning(_NO_WORKERS_LEFT if next_check else _NO_WORKERS_YET)
                had_workers = has_workers
            next_check = time.monotonic() + _WORKER_CHECK_SECONDS
        time.sleep(_POLL_SECONDS)


def _send(client: Client, data: _Part, name: str) -> None:
    for _ in range(_SEND_ATTEMPTS - 1):
        with suppress(OSError):  # a worker died while receiving it
            client.register_plugin(data, name=name)
            return
    client.register_plugin(data, name=name)


def _run(function: Callable[..., Any], job: Any, names: list[str]) -> Any:
    parts: list[Any] = [get_worker().plugins[name] for name in names]
    first = parts[0]
    if first.version != __version__:
        raise ValueError(f"A Dask worker has tmtl {__version__}, not {first.version}. Install one version everywhere.")
    with _unpacking:
        if first.values is None:
            first.content = bytearray(first.content)
            for part in parts[1:]:
                first.content += part.content
                part.content = b""
            first.values, first.content = pickle.loads(first.content), b""
    return function(job, *first.values)
