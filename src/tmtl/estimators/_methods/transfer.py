"""The paper's transfer estimators, over all responses (TMTL) or one response at a time (TSTL)."""

from dataclasses import replace

from .._problem import Fit, Method, Problem, Trial
from .._tuning import tune_jointly, tune_on_target


def fused(problem: Problem) -> dict[int, Fit]:
    """The average of all domains' jointly fitted coefficients."""
    return tune_jointly(problem, [stage.loss for stage in problem.stages])


def taskwise_fused(problem: Problem) -> dict[int, Fit]:
    """`fused` for each response alone, with its own penalty."""
    return tune_jointly(problem, [stage.loss for stage in problem.stages], taskwise=True)


def debiased(problem: Problem) -> dict[int, Fit]:
    """`fused`, corrected by a group lasso of the target's residuals."""
    return _corrected(problem, fused, taskwise=False)


def taskwise_debiased(problem: Problem) -> dict[int, Fit]:
    """`taskwise_fused`, corrected by a lasso of each response's residuals."""
    return _corrected(problem, taskwise_fused, taskwise=True)


def _corrected(problem: Problem, method: Method, *, taskwise: bool) -> dict[int, Fit]:
    fits = {}
    for target, base in problem.fit(method).items():
        correction = tune_on_target(problem, target, base.coefs, taskwise=taskwise)
        fits[target] = replace(
            base,
            coefs=[a + b for a, b in zip(base.coefs, correction.coefs, strict=True)],
            correction_penalty=correction.penalty,
            effort=base.effort.plus(correction.effort),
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
