"""The steps of `adaptive` on each stage of a problem."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from ....solver import Stopping, observed_patterns
from ..._cells import Cells
from ..._fit import Convergence, Fit, Linear
from ..._problem import Method, Problem
from ..baselines import TARGET_ONLY
from ..ridge import RIDGE
from ..transfer import DEBIASED
from ._alone import fit_effects, with_signal_axes
from ._blend import blend_weights
from ._compressed import Compressed, Prior
from ._transfer import Transfer, fit_transfer


class _Domain:
    """One domain's cells in one stage: a regression for each pattern of measured responses, and its own model."""

    def __init__(self, cells: Cells, stopping: Stopping) -> None:
        self._stopping = stopping
        self._parts = []
        self.own = np.zeros((cells.X.shape[1], cells.Y.shape[1]), cells.X.dtype)
        self.convergence = Convergence()
        for tasks in observed_patterns([cells.Y]):
            design, Y = cells.measuring(tasks)
            if design.n > 1:
                data = Compressed.of(design, Y)
                effects = fit_effects(data, Prior(data.X), stopping)
                self.own[:, tasks] = effects.coefficients()
                self.convergence += effects.convergence
                self._parts.append((tasks, data, effects))

    def transfer(self, sources: np.ndarray, allowed: np.ndarray) -> Transfer:
        """The transfer model from the `allowed` ones of `sources`. Its weights are averaged over the responses."""
        n_tasks = self.own.shape[1]
        coef, weights, convergence = np.zeros_like(self.own), np.where(allowed, 0.0, np.nan), Convergence()
        for tasks, data, _ in self._parts:
            models = sources if len(tasks) == n_tasks else sources.take(tasks, axis=2)
            part = fit_transfer(data, self.own[:, tasks], models, allowed, self._stopping)
            coef[:, tasks] = part.coef
            weights += part.weights * len(tasks) / n_tasks
            convergence += part.convergence
        return Transfer(coef, weights, convergence)

    def transfer_from_nothing(self) -> np.ndarray:
        """The transfer model when there is no source: the own model, with its second rotation."""
        coef = np.zeros_like(self.own)
        for tasks, _, effects in self._parts:
            coef[:, tasks] = with_signal_axes(effects).coefficients()
        return coef


def _fit(problem: Problem) -> dict[int, Fit]:
    # Each stage borrows from its own cells of the sources, so that a group that it holds out is seen nowhere.
    domain_of = cache(lambda cells: _Domain(cells, problem.options.stopping))
    stages = [[domain_of(cells) for cells in stage.train] for stage in problem.stages]
    sources = [np.array([domain.own for domain in stage]) for stage in stages]
    source_models = [Linear(coef) for coef in sources[-1]]
    own_models = sum((domain.convergence for stage in stages for domain in stage), Convergence())
    fits = {}
    for target in problem.targets:
        domains, is_source = [stage[target] for stage in stages], np.arange(len(problem.labels)) != target
        transfers = [domain.transfer(models, is_source) for domain, models in zip(domains, sources, strict=True)]
        others = {method.name: problem.fit(method)[target] for method in (DEBIASED, TARGET_ONLY, RIDGE)}
        members = {
            "transfer": [transfer.coef for transfer in transfers],
            "own": [domain.own for domain in domains],
            **{name: fit.coefs for name, fit in others.items()},
        }
        alone = {"transfer": [domain.transfer_from_nothing() for domain in domains], "debiased": members["target_only"]}
        solves = [transfer.convergence for transfer in transfers] + [fit.convergence for fit in others.values()]
        fits[target] = Fit(
            _blend(problem, target, members),
            convergence=sum(solves, own_models),
            source_weights=transfers[-1].weights,
            source_models=source_models,
            without_sources=_blend(problem, target, members | alone)[-1],
        )
    return fits


def _blend(problem: Problem, target: int, members: Mapping[str, Sequence[np.ndarray]]) -> list[Linear]:
    """Each stage's blend of the `members`, which have coefficients for each stage."""
    held_out = [fold.validation[target] for fold in problem.folds]
    weights = blend_weights(
        {
            name: np.vstack([c.errors(Linear.of(c, coef)) for c, coef in zip(held_out, coefs[:-1], strict=True)])
            for name, coefs in members.items()
        }
    )
    measured = problem.final.train[target].observed.any(axis=0)  # the others can only come from the sources
    blends = []
    for i, stage in enumerate(problem.stages):
        blend = sum(weights[name] * coefs[i] for name, coefs in members.items())
        blends.append(Linear.of(stage.train[target], np.where(measured, blend, members["debiased"][i])))
    return blends


ADAPTIVE = Method(
    "adaptive",
    _fit,
    borrows=True,
    baseline="ridge",
    description="Learns how much to borrow from each cell type",
    lead_rank=6,
)
