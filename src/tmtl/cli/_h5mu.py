"""Writing a MuData so that a failure is one error, and is never missed."""

import atexit
import os
import re
import sys
from pathlib import Path

from mudata import MuData

from ..sc._mudata import no_pulling


def write_h5mu(mdata: MuData, path: Path) -> None:
    """Write the file, or raise the system's error, such as a full disk."""
    # HDF5 writes small arrays as they are closed. h5py cannot raise there: it prints a traceback, and carries on.
    errors: list[str] = []
    hooks = sys.excepthook, sys.unraisablehook
    sys.excepthook = lambda *_: None
    sys.unraisablehook = lambda unraisable: errors.append(str(unraisable.exc_value))
    try:
        with no_pulling():
            mdata.write_h5mu(path)
    except (OSError, RuntimeError) as error:
        errors.append(str(error))
    finally:
        sys.excepthook, sys.unraisablehook = hooks
    if not errors:
        return
    # HDF5 keeps the objects that it could not close, and its clean-up at exit would crash on them.
    atexit.register(os._exit, 1)
    if found := re.search(r"errno(?: =)? (\d+)", " ".join(errors), re.IGNORECASE):  # buried in a long message
        raise OSError(int(found[1]), os.strerror(int(found[1])))
    raise OSError(f"Cannot write {path}: {errors[0]}")
