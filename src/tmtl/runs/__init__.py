"""Run folders: batches, their checkpoints and locks, and the merged results. Internal: users reach it by `tmtl run`."""

from ._folder import REPORT, RunFolder
from ._identity import new_run
from ._merge import merge
from ._plan import plan_run
from ._queue import run_batches
from ._settings import AUTOMATIC_GRID, Settings
from ._study import Workers
from ._text import csv_bytes, file_stems

__all__ = [
    "AUTOMATIC_GRID",
    "REPORT",
    "RunFolder",
    "Settings",
    "Workers",
    "csv_bytes",
    "file_stems",
    "merge",
    "new_run",
    "plan_run",
    "run_batches",
]
