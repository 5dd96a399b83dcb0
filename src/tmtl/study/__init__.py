"""The rotating-target evaluation and the final models. Internal: users reach them through :mod:`tmtl.sc`."""

from ._inputs import StudyData, StudyOptions
from ._parallel import n_workers
from ._result import N_TOP_GENES, StudyResult
from ._run import run_study
from ._splits import ROLES, too_small_domains

__all__ = [
    "N_TOP_GENES",
    "ROLES",
    "StudyData",
    "StudyOptions",
    "StudyResult",
    "n_workers",
    "run_study",
    "too_small_domains",
]
