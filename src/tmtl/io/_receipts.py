"""Which command wrote a file. Its content cannot tell: a user's table may have the very columns of an output.

A receipt names the command, and the state in which it left the file. It is an extended attribute of the file. Where
the system has none, it is kept in the cache folder, under the checksum of the file's path.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from tmtl.io._fetch import cache_folder
from tmtl.io._files import BLOCK_BYTES

_ATTRIBUTE = "user.tmtl.receipt"


def leave_receipt(path: Path, command: str) -> None:
    """Record that `command` has just written the file. If that cannot be done, the file passes for the user's own."""
    with suppress(OSError):
        receipt = f"{_state(path)}\n{command}".encode()
        try:
            os.setxattr(path, _ATTRIBUTE, receipt)
        except (AttributeError, OSError):  # Python has the call on Linux only
            cached = _cached_receipt(path)
            cached.parent.mkdir(parents=True, exist_ok=True)
            cached.write_bytes(receipt)


def written_by(path: Path) -> str | None:
    """The command that wrote the file, unless the file has changed since."""
    with suppress(OSError):
        try:
            receipt = os.getxattr(path, _ATTRIBUTE)
        except (AttributeError, OSError):
            receipt = _cached_receipt(path).read_bytes()
        state, _, command = receipt.decode(errors="replace").partition("\n")
        if state == _state(path):
            return command
    return None


def _state(path: Path) -> str:
    """Its size, its time and a checksum of its start. A checksum of it all would slow a large prediction."""
    with path.open("rb") as file:
        checksum = hashlib.sha256(file.read(BLOCK_BYTES)).hexdigest()
        status = os.fstat(file.fileno())
    return f"{status.st_size} {status.st_mtime_ns} {checksum}"


def _cached_receipt(path: Path) -> Path:
    return cache_folder() / "receipts" / hashlib.sha256(os.fsencode(path.resolve())).hexdigest()
