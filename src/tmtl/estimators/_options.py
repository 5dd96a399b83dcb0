"""How methods are tuned and solved."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import check_choice, positive_values
from .._limits import MAX_PENALTIES
from ..solver import WEIGHT_FAMILIES, Stopping, check_solver

PAPER_GRID = tuple(np.logspace(0, -6, 15).tolist())
CARTESIAN = "cartesian"


@dataclass(frozen=True)
class FitOptions:
    """Options that every method shares. They are checked, and brought to one spelling, on creation."""

    #: None for a grid that follows the data, "paper", or the penalties (held as a decreasing tuple).
    lambdas: Any = None
    #: A family, several to choose among (held as a tuple), "cartesian", or a weight for each domain's label.
    weights: Any = "sqrt"
    solver: str = "working_set"
    tol: float = 1e-4
    max_iter: int | None = None
    early_stopping: bool = True

    def __post_init__(self) -> None:
        check_solver(self.solver, self.tol, self.max_iter)
        if not isinstance(self.early_stopping, bool | np.bool_):
            raise ValueError(f"early_stopping must be True or False, not {self.early_stopping!r}.")
        object.__setattr__(self, "lambdas", _read_lambdas(self.lambdas))
        object.__setattr__(self, "weights", _read_weights(self.weights))
        if self.weights == CARTESIAN and self.lambdas is None:
            raise ValueError("weights='cartesian' tries every combination of penalties: pass a short list as lambdas.")

    @property
    def grid(self) -> np.ndarray | None:
        """The given penalties, largest first."""
        return None if self.lambdas is None else np.array(PAPER_GRID if self.lambdas == "paper" else self.lambdas)

    @property
    def stopping(self) -> Stopping:
        """When each solve stops."""
        return Stopping(self.tol, self.max_iter)

    @property
    def dtype(self) -> np.dtype:
        """The precision to work in."""
        return np.dtype(np.float64) if self.solver == "paper" else self.stopping.dtype


def _read_lambdas(lambdas: Any) -> Any:
    if lambdas is None:
        return None
    if isinstance(lambdas, str):
        if lambdas != "paper":
            raise ValueError(f"lambdas={lambdas!r} is unknown. Pass 'paper', a list of penalties, or None.")
        return lambdas
    values = np.unique(positive_values("lambdas", lambdas))[::-1]
    if len(values) > MAX_PENALTIES:
        raise ValueError(f"lambdas has {len(values):,} values, and the limit is {MAX_PENALTIES:,}. Pass fewer.")
    return tuple(values.tolist())


def _read_weights(weights: Any) -> Any:
    if isinstance(weights, str):
        check_choice("weights", weights, (*WEIGHT_FAMILIES, CARTESIAN))
        return weights
    if isinstance(weights, Mapping):
        values = positive_values("weights", list(weights.values()))
        return dict(zip(map(str, weights), values.tolist(), strict=True))
    if np.ndim(weights) != 1 or not len(weights):
        raise ValueError(f"weights must be a family's name, several names, or a mapping, not {weights!r}.")
    if not all(isinstance(family, str) for family in weights):
        raise ValueError("Give numeric weights by label, as in weights={'NK': 2.0, 'B': 0.5}.")
    for family in weights:
        check_choice("weights", family, WEIGHT_FAMILIES)
    return tuple(dict.fromkeys(map(str, weights)))
