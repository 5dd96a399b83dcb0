"""Writing files that are whole or absent, even after a crash."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_MAX_SUFFIX = 16


@contextmanager
def atomic_path(target: str | os.PathLike[str]) -> Iterator[Path]:
    """An empty file beside `target`, with its suffix, which replaces it if the block ends without an error.

    A target that cannot be written is refused on entering. Writers of one target need no lock: the last one wins.
    """
    named = Path(target).expanduser()
    target = Path(os.path.realpath(named))  # so that a link stays a link
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(named))
    if target.exists() and not target.is_file():
        raise ValueError(f"{named} is a device or a pipe. Pass the path of a file.")
    if target.exists() and not os.access(target, os.W_OK):  # a rename would not ask
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(named))
    draft = target.with_name(f".tmtl-{secrets.token_hex(8)}.partial{named.suffix[:_MAX_SUFFIX]}")
    with removed_afterwards(draft, named):
        draft.touch(exist_ok=False)
        yield draft
        with suppress(OSError):  # nothing is replaced, or the file system has no permissions
            shutil.copymode(target, draft)
        publish(draft, target)


@contextmanager
def removed_afterwards(draft: Path, target: Path) -> Iterator[Path]:
    """Remove `draft` unless it was published. The system's errors about it name `target`, which the user knows."""
    try:
        yield draft
    except OSError as error:
        if error.errno and error.errno > 0 and str(error.filename or draft) == str(draft):
            raise OSError(error.errno, os.strerror(error.errno), str(target)) from error
        raise
    finally:
        with suppress(OSError):
            draft.unlink()


def publish(draft: Path, target: Path) -> None:
    """Move a finished draft into place. On return, its content and its new name are on the disk."""
    descriptor = os.open(draft, os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
    draft.replace(target)
    sync_folder(target.parent)


def sync_folder(folder: Path) -> None:
    """Put a folder's list of names on the disk, where the system can: Windows and some network mounts cannot."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF):
            raise
    finally:
        os.close(descriptor)
