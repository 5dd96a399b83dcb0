"""Writing in a run folder. Drafts lie in the state folder of a lock, whose next holder removes what a kill has left."""

import secrets
from contextlib import AbstractContextManager
from pathlib import Path

from .._files import publish, removed_afterwards


def drafted(target: Path, scratch: Path) -> AbstractContextManager[Path]:
    """A path in `scratch` at which to write `target`. It is removed afterwards, unless `publish` has moved it."""
    # Unique, so that two processes which both believe that they hold the lock cannot mix their bytes.
    return removed_afterwards(scratch / f"{secrets.token_hex(4)}.{target.name}.partial", target)


def write_atomically(target: Path, content: bytes, scratch: Path) -> None:
    """Write all of `content` or nothing."""
    with drafted(target, scratch) as draft:
        draft.write_bytes(content)
        publish(draft, target)


def remove_drafts(scratch: Path) -> None:
    """Clear up after a killed process. The caller holds the lock."""
    for path in scratch.glob("*.partial"):
        path.unlink(missing_ok=True)
