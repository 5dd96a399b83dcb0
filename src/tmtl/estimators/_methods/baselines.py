"""The paper's multitask baselines: MTL(Target) and MTL(Full)."""

from .._fit import Fit
from .._problem import Method, Problem
from .._tuning import tune_jointly, tune_on_target


def _target_only(problem: Problem) -> dict[int, Fit]:
    """The group lasso of the target's own cells."""
    return {target: tune_on_target(problem, target) for target in problem.targets}


def _pooled(problem: Problem) -> dict[int, Fit]:
    """One group lasso of all domains' centred cells, with its penalty chosen for each target."""
    return tune_jointly(problem, [stage.loss.pooled() for stage in problem.stages])


TARGET_ONLY = Method(
    "target_only",
    _target_only,
    borrows=False,
    baseline=None,
    description="A sparse model of the cell type's own cells",
    in_paper=True,
)
POOLED = Method(
    "pooled",
    _pooled,
    borrows=True,
    baseline="target_only",
    description="One sparse model of all cell types",
    lead_rank=1,
    in_paper=True,
)
