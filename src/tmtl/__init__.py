"""Transfer multitask learning on arrays. For MuData, use :mod:`tmtl.sc`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .estimators import Heterogeneity, TMTLRegressor, heterogeneity, infer_coefficients, theory_penalties
    from .solver import ConvergenceWarning, FusedFit, fit_fused, fused_path, project

__version__ = "0.4.0"

__all__ = [
    "ConvergenceWarning",
    "FusedFit",
    "Heterogeneity",
    "TMTLRegressor",
    "fit_fused",
    "fused_path",
    "heterogeneity",
    "infer_coefficients",
    "project",
    "theory_penalties",
]

# Loaded on first use, so that `import tmtl.sc` and `tmtl --help` do not wait for scikit-learn.
_HOMES = {
    "ConvergenceWarning": ".solver",
    "FusedFit": ".solver",
    "Heterogeneity": ".estimators",
    "TMTLRegressor": ".estimators",
    "fit_fused": ".solver",
    "fused_path": ".solver",
    "heterogeneity": ".estimators",
    "infer_coefficients": ".estimators",
    "project": ".solver",
    "theory_penalties": ".estimators",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tmtl' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
