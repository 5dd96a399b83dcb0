"""The rotating-target evaluation and the final models. Internal: users reach them through :mod:`tmtl.sc`."""

from ._inputs import StudyData, StudyOptions
from ._result import StudyResult
from ._run import run_study
from ._splits import ROLES, too_small_domains

__all__ = ["ROLES", "StudyData", "StudyOptions", "StudyResult", "run_study", "too_small_domains"]
