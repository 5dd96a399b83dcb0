"""The paper's multitask baselines: MTL(Target) and MTL(Full)."""

from .._problem import Fit, Problem
from .._tuning import tune_jointly, tune_on_target


def target_only(problem: Problem) -> dict[int, Fit]:
    """The group lasso of the target's own cells."""
    return {target: tune_on_target(problem, target) for target in problem.targets}


def pooled(problem: Problem) -> dict[int, Fit]:
    """One group lasso of all domains' centred cells, with its penalty chosen for each target."""
    return tune_jointly(problem, [stage.loss.pooled() for stage in problem.stages])
