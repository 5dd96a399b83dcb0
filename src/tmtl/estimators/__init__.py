"""The methods and their tuning. Internal: users reach them through :class:`tmtl.TMTLRegressor` and :mod:`tmtl.sc`."""

from ._cells import Cells, Centre
from ._folds import cells_by_label, cross_validation_problem, holdout_problem, intercept_of
from ._methods import DEFAULT_METHODS, METHOD_NAMES, METHODS, resolve_methods
from ._options import CARTESIAN, FitOptions
from ._problem import Fit, Problem

__all__ = [
    "CARTESIAN",
    "DEFAULT_METHODS",
    "METHODS",
    "METHOD_NAMES",
    "Cells",
    "Centre",
    "Fit",
    "FitOptions",
    "Problem",
    "cells_by_label",
    "cross_validation_problem",
    "holdout_problem",
    "intercept_of",
    "resolve_methods",
]
