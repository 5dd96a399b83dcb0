"""The paper's transfer estimators, over all responses (TMTL) or one response at a time (TSTL)."""

from dataclasses import replace

from .._fit import Fit, Trial
from .._problem import Method, Problem
from .._tuning import tune_jointly, tune_on_target


def _fused(problem: Problem) -> dict[int, Fit]:
    """The average of all domains' jointly fitted coefficients."""
    return tune_jointly(problem, [stage.loss for stage in problem.stages])


def _taskwise_fused(problem: Problem) -> dict[int, Fit]:
    """`fused` for each response alone, with its own penalty."""
    return tune_jointly(problem, [stage.loss for stage in problem.stages], taskwise=True)


def _debiased(problem: Problem) -> dict[int, Fit]:
    """`fused`, corrected by a group lasso of the target's residuals."""
    return _corrected(problem, FUSED, taskwise=False)


def _taskwise_debiased(problem: Problem) -> dict[int, Fit]:
    """`taskwise_fused`, corrected by a lasso of each response's residuals."""
    return _corrected(problem, TASKWISE_FUSED, taskwise=True)


def _corrected(problem: Problem, method: Method, *, taskwise: bool) -> dict[int, Fit]:
    fits = {}
    for target, base in problem.fit(method).items():
        correction = tune_on_target(problem, target, base.predictors, taskwise=taskwise)
        fits[target] = replace(
            base,
            predictors=problem.linear(target, [a + b for a, b in zip(base.coefs, correction.coefs, strict=True)]),
            correction_penalty=correction.penalty,
            convergence=base.convergence + correction.convergence,
            path=_relative_to_zero(correction, base),
        )
    return fits


def _relative_to_zero(correction: Fit, base: Fit) -> list[Trial]:
    """The correction's path is measured against the fused fit; put it on the scale of the other paths."""
    return [
        replace(trial, relative_mse=trial.relative_mse * chosen.relative_mse)
        for chosen in base.path
        if chosen.chosen
        for trial in correction.path
    ]


FUSED = Method(
    "fused",
    _fused,
    borrows=True,
    baseline="target_only",
    description="One sparse model, tied across cell types",
    lead_rank=3,
    in_paper=True,
)
DEBIASED = Method(
    "debiased",
    _debiased,
    borrows=True,
    baseline="target_only",
    description="fused, then corrected on the cell type's own cells",
    corrects="fused",
    lead_rank=5,
    in_paper=True,
)
TASKWISE_FUSED = Method(
    "taskwise_fused",
    _taskwise_fused,
    borrows=True,
    baseline="target_only",
    description="fused, for each protein alone",
    lead_rank=2,
    in_paper=True,
)
TASKWISE_DEBIASED = Method(
    "taskwise_debiased",
    _taskwise_debiased,
    borrows=True,
    baseline="target_only",
    description="debiased, for each protein alone",
    corrects="taskwise_fused",
    lead_rank=4,
    in_paper=True,
)
