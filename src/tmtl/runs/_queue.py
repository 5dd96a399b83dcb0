"""Work through the batches of a run."""

import gc
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress

from filelock import Timeout
from mudata import MuData

from .._errors import collected_warnings, explain
from ..report import Batch
from ._folder import RunFolder
from ._identity import now, versions
from ._settings import Settings
from ._study import Workers, fit_study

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
    is_one_of_several = settings.batch_key is not None and not settings.joint

    def attempt(name: str) -> bool:
        if folder.is_finished(name):
            announce(f"{name}: already finished")
            folder.drop_checkpoints(name)
            return True
        with collected_warnings() as warnings:
            try:
                folder.start(name)
                fit_study(folder, name, load, settings, workers, warnings, announce)
                return True
            except Exception as error:
                logger.debug("The error arose here:", exc_info=error)
                logger.error("%s%s", f"Batch {name!r} failed: " if is_one_of_several else "", explain(error))
                failure = Batch(name=name, error=explain(error), ended=now(), versions=versions(), warnings=warnings)
        with suppress(OSError):  # the disk may be what failed
            folder.fail(failure)
        return False

    # Batches that another process is working on go to the back, so that processes with the same command share the work.
    queue, succeeded = [(name, False) for name in dict.fromkeys(map(folder.study_of, names))], []
    for name, wait in queue:
        try:
            with folder.study_lock(name, wait=wait):
                succeeded.append(attempt(name))
        except Timeout:
            announce(f"{name}: another process is working on it")
            queue.append((name, True))
        gc.collect()  # a MuData refers to itself, and would still be in memory while the next one is read
    return all(succeeded)
