"""What a method is given, and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..solver import Loss, Solution
from ._cells import Cells, loss_of
from ._options import FitOptions


@dataclass(frozen=True)
class Stage:
    """The cells of every domain for one fit, and the targets' cells that it holds out."""

    train: Sequence[Cells]
    validation: Mapping[int, Cells] = field(default_factory=dict)

    @cached_property
    def loss(self) -> Loss:
        """The fused problem's loss on the training cells."""
        return loss_of(self.train)


@dataclass(frozen=True)
class Effort:
    """What a number of solves cost and reached."""

    n_iter: int = 0
    gap: float = 0.0  # the largest
    converged: bool = True

    def plus(self, other: "Effort | Solution") -> "Effort":
        """Count `other` too."""
        return Effort(self.n_iter + other.n_iter, max(self.gap, other.gap), self.converged and other.converged)


@dataclass(frozen=True)
class Trial:
    """One penalty on a validation path."""

    weights: str
    penalty: float
    relative_mse: float
    chosen: bool = False


@dataclass(frozen=True)
class Fit:
    """One method's model of one target."""

    #: The (p, K) coefficients at the chosen penalties, for each of the problem's stages.
    coefs: Sequence[np.ndarray]
    #: One value, or one for each response.
    penalty: float | np.ndarray = np.nan
    correction_penalty: float | np.ndarray = np.nan
    weights: str = ""
    effort: Effort = Effort()
    path: Sequence[Trial] = ()
    #: For each domain, the norm of its contrast to the target.
    contrast_norms: np.ndarray | None = None
    #: For each domain, how much of its model the target takes.
    source_weights: np.ndarray | None = None

    @property
    def coef(self) -> np.ndarray:
        """The final coefficients."""
        return self.coefs[-1]


#: The protocol: a method tunes on a problem's folds, refits on its final stage, and returns a fit for each target.
Method = Callable[["Problem"], dict[int, Fit]]


@dataclass(frozen=True)
class Problem:
    """Domains to fit, split for tuning. Domains and targets are positions in `labels`."""

    labels: Sequence[str]
    targets: Sequence[int]
    folds: Sequence[Stage]
    final: Stage
    options: FitOptions
    _fits: dict[Method, dict[int, Fit]] = field(default_factory=dict, repr=False)

    @property
    def stages(self) -> list[Stage]:
        """The folds, then the final stage."""
        return [*self.folds, self.final]

    @property
    def sizes(self) -> np.ndarray:
        """The domains' sizes for the weights: of the training cells as in the paper, or of all in cross-validation."""
        stage = self.folds[0] if len(self.folds) == 1 else self.final
        return np.array([len(cells.Y) for cells in stage.train])

    def fit(self, method: Method) -> dict[int, Fit]:
        """Run `method` once, however many others build on it."""
        if method not in self._fits:
            self._fits[method] = method(self)
        return self._fits[method]
