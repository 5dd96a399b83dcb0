"""Work through the batches of a run."""

import gc
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress

from filelock import Timeout
from mudata import MuData

from .._errors import collected_warnings, explain
from ..report import Batch
from ._batch import Workers, fit_batch
from ._folder import RunFolder
from ._identity import now, versions
from ._settings import Settings

logger = logging.getLogger(__name__)


def run_batches(
    folder: RunFolder,
    names: Sequence[str],
    load: Callable[[str], MuData],
    settings: Settings,
    workers: Workers,
    announce: Callable[[str], None],
) -> bool:
    """Finish each batch that can be finished, and say whether all were. Failures are logged and recorded."""

    def attempt(name: str) -> bool:
        if folder.is_finished(name):
            announce(f"{name}: already finished")
            folder.drop_checkpoints(name)
            return True
        with collected_warnings() as warnings:
            try:
                folder.start(name)
                fit_batch(folder, name, load, settings, workers, warnings, announce)
                return True
            except Exception as error:
                logger.debug("The error arose here:", exc_info=error)
                logger.error("%s%s", f"Batch {name!r} failed: " if settings.batch_key else "", explain(error))
                failure = Batch(name=name, error=explain(error), ended=now(), versions=versions(), warnings=warnings)
        with suppress(OSError):  # the disk may be what failed
            folder.fail(failure)
        return False

    # Batches that another process is working on go to the back, so that processes with the same command share the work.
    queue, succeeded = [(name, False) for name in names], []
    for name, wait in queue:
        try:
            with folder.batch_lock(name, wait=wait):
                succeeded.append(attempt(name))
        except Timeout:
            announce(f"{name}: another process is working on it")
            queue.append((name, True))
        gc.collect()  # a MuData refers to itself, and would still be in memory while the next one is read
    return all(succeeded)
