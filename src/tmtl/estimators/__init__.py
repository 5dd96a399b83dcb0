"""The methods and their tuning. Internal: users reach them through :class:`tmtl.TMTLRegressor` and :mod:`tmtl.sc`."""

from ._methods import DEFAULT_METHODS, METHOD_NAMES
from ._options import FitOptions

__all__ = ["DEFAULT_METHODS", "METHOD_NAMES", "FitOptions"]
