"""The methods and their tuning. Internal: users reach them through :class:`tmtl.TMTLRegressor` and :mod:`tmtl.sc`."""

from ._cells import Cells, Centre
from ._fit import Convergence, Fit, Linear, Predictor, Trial
from ._folds import cells_by_label, cross_validation_problem, holdout_problem, intercept_of
from ._methods import (
    DEFAULT_METHODS,
    METHOD_NAMES,
    METHODS,
    fit_alone,
    fit_with_sources,
    nonnegative_solution,
    resolve_methods,
)
from ._options import CARTESIAN, FitOptions
from ._problem import Method, Problem, Stage

__all__ = [
    "CARTESIAN",
    "DEFAULT_METHODS",
    "METHODS",
    "METHOD_NAMES",
    "Cells",
    "Centre",
    "Convergence",
    "Fit",
    "FitOptions",
    "Linear",
    "Method",
    "Predictor",
    "Problem",
    "Stage",
    "Trial",
    "cells_by_label",
    "cross_validation_problem",
    "fit_alone",
    "fit_with_sources",
    "holdout_problem",
    "intercept_of",
    "nonnegative_solution",
    "resolve_methods",
]
