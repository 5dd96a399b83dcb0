"""Work through the batches of a run."""

import gc
from collections.abc import Callable, Sequence
from contextlib import suppress

from filelock import Timeout
from mudata import MuData

from ..report import Batch
from ._batch import fit_batch
from ._console import collected_warnings, explain, report_error, say
from ._execution import Execution
from ._folder import RunFolder
from ._identity import now, versions
from ._merge import merge
from ._settings import Settings


def run_batches(
    folder: RunFolder, names: Sequence[str], load: Callable[[str], MuData], settings: Settings, execution: Execution
) -> int:
    """Finish each batch that can be finished, merge what the folder holds, and give the exit status."""

    def attempt(name: str) -> bool:
        if folder.is_finished(name):
            say(f"{name}: already finished")
            folder.drop_checkpoints(name)
            return True
        with collected_warnings() as warnings:
            try:
                folder.start(name)
                fit_batch(folder, name, load, settings, execution, warnings)
                return True
            except Exception as error:
                report_error(error, f"Batch {name!r} failed: " if settings.batch_key else "")
                failure = Batch(name=name, error=explain(error), ended=now(), versions=versions(), warnings=warnings)
        with suppress(OSError):  # the disk may be what failed
            folder.fail(failure)
        return False

    # Batches that another process is working on go to the back, so that processes with the same command share the work.
    queue, succeeded = [(name, False) for name in names], []
    for name, wait in queue:
        try:
            held = folder.batch_lock(name).acquire(blocking=wait)
        except Timeout:
            say(f"{name}: another process is working on it")
            queue.append((name, True))
            continue
        with held:
            succeeded.append(attempt(name))
        gc.collect()  # a MuData refers to itself, and would still be in memory while the next one is read

    if folder.is_present and any(folder.batch(name).is_finished for name in folder.run.batches):
        merge(folder)
    return 0 if all(succeeded) else 1
