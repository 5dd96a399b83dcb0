"""The penalties that tuning tries."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._limits import MAX_CARTESIAN_GRID
from ..solver import Loss, family_weights, zeroing_penalty
from ._options import CARTESIAN, FitOptions
from ._problem import Problem

# The default grid, as multiples of the smallest penalty that gives zero: five steps a decade, over three decades.
_DEFAULT_STEPS = np.logspace(0, -3, 16)


@dataclass(frozen=True)
class Grid:
    """Penalties to solve in order, with shape (steps, blocks, units). Units may be 1 for all alike."""

    weights: str
    penalties: np.ndarray
    descending: bool = True  # only then can a rising validation loss end it


def make_grids(problem: Problem, losses: Sequence[Loss], targets: Sequence[int], *, taskwise: bool) -> list[Grid]:
    """One grid for each choice of weights, to be used on all of `losses`."""
    labels, options = problem.labels, problem.options
    if losses[0].n_blocks == 1:
        choices = {"": np.empty(0)}
    elif options.weights == CARTESIAN:
        return [_cartesian_grid(len(labels), targets, options)]
    elif isinstance(options.weights, Mapping):
        choices = {"given": _given_weights(options.weights, labels, targets)}
    else:
        families = [options.weights] if isinstance(options.weights, str) else options.weights
        choices = {family: family_weights(family, problem.sizes) for family in families}
    grids = []
    for name, weights in choices.items():
        block_weights = np.r_[1.0, weights]
        if options.grid is None:
            top = np.max([zeroing_penalty(loss, block_weights, taskwise=taskwise) for loss in losses], axis=0)
            base = _DEFAULT_STEPS[:, None] * np.where(top > 0, top, 1.0)
        else:
            base = options.grid[:, None]
        grids.append(Grid(name, base[:, None, :] * block_weights[:, None]))
    return grids


def _given_weights(weights: Mapping[str, float], labels: Sequence[str], targets: Sequence[int]) -> np.ndarray:
    missing = [label for d, label in enumerate(labels) if label not in weights and list(targets) != [d]]
    if missing:
        raise ValueError(f"weights has no entry for {', '.join(map(repr, missing))}. Give one for every source.")
    return np.array([weights.get(label, np.inf) for label in labels])


def _cartesian_grid(n_domains: int, targets: Sequence[int], options: FitOptions) -> Grid:
    values = np.asarray(options.grid)
    if len(values) ** n_domains > MAX_CARTESIAN_GRID:
        raise ValueError(
            f"A Cartesian grid of {len(values)} penalties over {n_domains} domains has {len(values)}^{n_domains} "
            f"points, and the limit is {MAX_CARTESIAN_GRID:,}. Pass fewer lambdas, or use weights=('sqrt', 'linear')."
        )
    [target] = targets
    # Back and forth, so that each point differs from the last by one step in one penalty.
    points: list[tuple[float, ...]] = [()]
    for _ in range(n_domains):
        points = [(*point, value) for i, point in enumerate(points) for value in values[:: -1 if i % 2 else 1]]
    return Grid(CARTESIAN, np.insert(np.array(points), 1 + target, np.inf, axis=1)[:, :, None], descending=False)
