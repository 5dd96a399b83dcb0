"""Checks of the settings that every entry point shares. Cheap to import."""

from numbers import Integral, Real
from typing import Any

import numpy as np

SOLVERS = ("working_set", "paper")
WEIGHT_FAMILIES = ("sqrt", "linear")


class ConvergenceWarning(UserWarning):
    """A solver reached its iteration limit before its duality gap fell under the tolerance."""


def family_weights(family: str, sizes: np.ndarray) -> np.ndarray:
    """The paper's contrast weight for each domain: ``8 sqrt(n_l / N)`` or ``8 n_l / N``."""
    check_choice("weights", family, WEIGHT_FAMILIES)
    shares = sizes / sizes.sum()
    return 8 * (np.sqrt(shares) if family == "sqrt" else shares)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Refuse a value that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown. Choose from {', '.join(map(repr, choices))}.")


def check_count(name: str, value: Any, minimum: int = 1) -> None:
    """Refuse a value that is not a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def positive_values(name: str, values: Any) -> np.ndarray:
    """Read one or more finite, positive numbers."""
    try:
        array = np.atleast_1d(np.asarray(values, dtype=np.float64))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 or not array.size or not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(f"{name} must be one or more finite numbers above zero, not {values!r}.")
    return array


def check_solver(solver: Any, tol: Any, max_iter: Any) -> None:
    """Refuse solver settings that cannot work."""
    check_choice("solver", solver, SOLVERS)
    if not isinstance(tol, Real) or not 0 < float(tol) < 1:
        raise ValueError(f"tol is a relative duality gap and must lie between 0 and 1, not {tol!r}.")
    if max_iter is not None:
        check_count("max_iter", max_iter)
