"""The solver's settings."""

import warnings
from numbers import Real
from typing import Any

import numpy as np

from .._checks import check_choice, check_count

SOLVERS = ("working_set", "paper")
WEIGHT_FAMILIES = ("sqrt", "linear")


def warn_unconverged(message: str, stacklevel: int = 2) -> None:
    """Issue a `ConvergenceWarning`, with `stacklevel` as in :func:`warnings.warn`."""
    from ._warning import ConvergenceWarning

    warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)


def family_weights(family: str, sizes: np.ndarray) -> np.ndarray:
    """The paper's contrast weight for each domain: ``8 sqrt(n_l / N)`` or ``8 n_l / N``."""
    check_choice("weights", family, WEIGHT_FAMILIES)
    shares = sizes / sizes.sum()
    return 8 * (np.sqrt(shares) if family == "sqrt" else shares)


def check_solver(solver: Any, tol: Any, max_iter: Any) -> None:
    """Refuse solver settings that cannot work."""
    check_choice("solver", solver, SOLVERS)
    if not isinstance(tol, Real) or not 0 < float(tol) < 1:
        raise ValueError(f"tol is a relative duality gap and must lie between 0 and 1, not {tol!r}.")
    if max_iter is not None:
        check_count("max_iter", max_iter)
