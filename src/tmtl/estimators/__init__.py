"""The methods and their tuning. Internal: users reach them through :class:`tmtl.TMTLRegressor` and :mod:`tmtl.sc`."""

from typing import TYPE_CHECKING, Any

from ._cells import Cells, Centre, Predictor
from ._diagnostics import Heterogeneity, heterogeneity, theory_penalties
from ._fit import Convergence, Fit, Linear, Trial
from ._folds import cells_by_label, cross_validation_problem, holdout_problem, intercept_of
from ._methods import (
    DEFAULT_METHODS,
    METHOD_NAMES,
    METHODS,
    DomainRegression,
    error_variance,
    posterior_mode,
    resolve_methods,
)
from ._options import CARTESIAN, FitOptions
from ._problem import Method, Problem, Stage
from .inference import DomainCells, Inference, infer_coefficients, infer_targets

if TYPE_CHECKING:
    from ._regressor import TMTLRegressor


def __getattr__(name: str) -> Any:
    if name != "TMTLRegressor":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ._regressor import TMTLRegressor  # scikit-learn is slow to import

    return TMTLRegressor
