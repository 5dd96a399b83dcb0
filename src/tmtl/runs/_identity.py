"""What makes two runs the same: their data and the options that can change a score."""

import hashlib
import json
import platform
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from .. import __version__
from ..report import Run
from ._settings import Settings

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "anndata", "mudata", "scanpy")


def versions() -> dict[str, str]:
    """The software that this process runs."""
    return {"tmtl": __version__, "python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}


def now() -> str:
    """The time, as it is recorded."""
    return datetime.now(UTC).isoformat(timespec="seconds")


def digest(*values: Any) -> str:
    """A short checksum of plain values."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:12]


def new_run(settings: Settings, sha256: str, selection: dict[str, Any], **description: Any) -> Run:
    """A run that starts now. Processes that are given the same command agree on its id."""
    options = settings.as_options()
    return Run(
        id=digest(sha256, selection, options, __version__),
        started=now(),
        versions=versions(),
        sha256=sha256,
        selection=selection,
        options=options,
        **description,
    )


def differences(stored: Run, wanted: Run) -> list[str]:
    """How a folder's run differs from the one asked for, in words."""
    found = []
    if stored.sha256 != wanted.sha256:
        found.append(f"other data (sha256 {stored.sha256[:12]}, not {wanted.sha256[:12]})")
    elif stored.selection != wanted.selection:
        found.append("other data (the same file, read through another manifest)")
    earlier = Settings.from_options({}).as_options() | stored.options  # an option added since then had its default
    for name in earlier:
        if earlier[name] != wanted.options.get(name):
            found.append(f"{name} = {json.dumps(earlier[name])}, not {json.dumps(wanted.options.get(name))}")
    return found
