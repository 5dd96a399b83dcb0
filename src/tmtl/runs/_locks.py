"""Locks on folders, which end with their holder even if it is killed.

The system frees a `flock`. Where the file system has none, the lock is a lease: a file that its holder keeps touching,
and that another process may take over once it has stood still.
"""

import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from ._drafts import remove_drafts

LEASE_SECONDS = 30.0
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)


@contextmanager
def locked(folder: Path, *, wait: bool = True) -> Iterator[None]:
    """Have `folder` to oneself. Without `wait`, raise `filelock.Timeout` if another process has it."""
    folder.mkdir(parents=True, exist_ok=True)
    with _lock_in(folder).acquire(blocking=wait):
        remove_drafts(folder)
        yield


def is_locked(folder: Path) -> bool:
    """Whether a living process holds the lock. Telling that of a lease takes as long as the lease lasts."""
    lock = _lock_in(folder)
    try:
        with lock.acquire(timeout=1.2 * LEASE_SECONDS if isinstance(lock, SoftFileLease) else 0):
            return False
    except Timeout:
        return True


def _lock_in(folder: Path) -> BaseFileLock:
    if _has_system_locks(folder):
        return FileLock(folder / "lock")
    return SoftFileLease(folder / "lease", lease_duration=LEASE_SECONDS, heartbeat_interval=LEASE_SECONDS / 10)


def _has_system_locks(folder: Path) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in _NO_FLOCK:
                return False
            raise
    return True
