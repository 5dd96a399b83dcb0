"""Fit and score the methods on replicated data."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import check_count
from ...estimators import CARTESIAN, METHODS, FitOptions, Problem, cross_validation_problem, resolve_methods
from ...solver import single_thread, warn_unconverged
from .._parallel import run_jobs
from ._generate import N_TARGET, Setting, draw_coefficients, draw_data, settings

_PAPER_METHODS = ("fused", "debiased", "target_only", "pooled", "taskwise_fused", "taskwise_debiased")
_N_FOLDS = 3
# Below this, one response's fit is least squares in all but name, and far slower than all the rest together.
_SMALLEST_TASKWISE_PENALTY = 1e-3


def run(
    study: int | Sequence[Setting] = 1,
    *,
    n_replications: int = 100,
    n_draws: int = 5,
    methods: str | Iterable[str] | None = None,
    n_jobs: int | None = None,
    rng: int | np.random.Generator | None = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Run a simulation study.

    Parameters
    ----------
    study
        1, 2, or the settings to run.
    n_replications
        The number of data sets for each setting.
    n_draws
        The number of draws of the true coefficients, which the replications take in turn. The paper has one.
    methods
        The paper's six by default. ``"target_only"`` always runs, as the reference for negative transfer.
    n_jobs
        The number of processes. It does not change the result.
    rng
        The seed.
    progress
        Whether to show a progress bar.

    Returns
    -------
    One row per setting, replication and method: the setting's fields, ``replication``, ``draw``, ``method``,
    ``log_coef_error``, ``test_rmse``, ``negative_transfer`` and ``converged``. The first and the third compare
    coefficients, so they are NaN for a method that is not linear.

    Examples
    --------
    >>> from tmtl.study import simulation
    >>> table = simulation.run(simulation.settings(1)[:1], n_replications=2, methods="debiased", progress=False)
    >>> table.groupby("method")["negative_transfer"].mean().to_dict()
    {'debiased': 0.0, 'target_only': 0.0}
    """
    from tqdm import tqdm

    check_count("n_replications", n_replications)
    check_count("n_draws", n_draws)
    chosen = list(study) if isinstance(study, Sequence) else settings(study)
    names = resolve_methods([*resolve_methods(_PAPER_METHODS if methods is None else methods), "target_only"])
    shared = (names, n_draws, int(np.random.default_rng(rng).integers(2**32)))
    jobs = [(setting, replication) for setting in chosen for replication in range(n_replications)]
    done = dict(
        tqdm(run_jobs(_replicate, jobs, shared, n_jobs=n_jobs), "replications", len(jobs), disable=not progress)
    )
    table = pd.DataFrame([row for job in jobs for row in done[job]])
    if not table["converged"].all():
        warn_unconverged("Some fits did not converge: see the column 'converged'.", stacklevel=2)
    return table


def _fit_options(setting: Setting) -> FitOptions:
    """The paper's grids."""
    if setting.study == 1:
        return FitOptions(np.logspace(-5, -1, 10))
    return FitOptions(np.logspace(-4, 0, 7) if setting.n_sources == 1 else np.logspace(-4, -1, 5), CARTESIAN)


def _problem(X: np.ndarray, Y: np.ndarray, sizes: Sequence[int], options: FitOptions) -> Problem:
    rows = np.split(np.arange(len(X)), np.cumsum(sizes)[:-1])
    fold_of = rows[0] % _N_FOLDS
    folds = [{0: (rows[0][fold_of != fold], rows[0][fold_of == fold])} for fold in range(_N_FOLDS)]
    return cross_validation_problem(X, Y, {str(d): r for d, r in enumerate(rows)}, folds, options, fit_intercept=False)


def _replicate(job: tuple[Setting, int], methods: Sequence[str], n_draws: int, seed: int) -> list[dict[str, Any]]:
    setting, replication = job
    draw = replication % n_draws
    # As in the paper, settings with the same number of responses share the target's coefficients and data.
    coefs = draw_coefficients(setting, rng=np.random.default_rng([seed, 0, setting.n_tasks, draw]))
    generator = np.random.default_rng([seed, 1, setting.n_tasks, replication])
    options = _fit_options(setting)
    with single_thread():
        X_test = generator.normal(size=(N_TARGET, coefs.shape[1]))
        Xs, Ys = draw_data(coefs, rng=generator)
        X, Y = np.vstack(Xs, dtype=options.dtype), np.vstack(Ys, dtype=options.dtype)
        problem = _problem(X, Y, list(map(len, Xs)), options)
        # In these studies the paper tunes the pooled fit on all samples, not on the target's.
        problems = {"pooled": _problem(X, Y, [len(X)], options)}
        if options.weights == CARTESIAN:
            grid = [lam for lam in options.lambdas if lam >= _SMALLEST_TASKWISE_PENALTY]
            taskwise = _problem(X, Y, list(map(len, Xs)), replace(options, lambdas=grid))
            problems |= dict.fromkeys(["taskwise_fused", "taskwise_debiased"], taskwise)
        fits = {method: problems.get(method, problem).fit(METHODS[method])[0] for method in methods}
        errors = {method: fit.coef - coefs[0] for method, fit in fits.items() if fit.coef is not None}
        coef_errors = {method: (errors[method] ** 2).sum() if method in errors else np.nan for method in fits}
        return [
            {
                **asdict(setting),
                "replication": replication,
                "draw": draw,
                "method": method,
                "log_coef_error": np.log(coef_errors[method] / setting.n_tasks),
                "test_rmse": np.sqrt(((fit.predictor.predict(X_test) - X_test @ coefs[0]) ** 2).mean()),
                "negative_transfer": coef_errors[method] > coef_errors["target_only"] if method in errors else np.nan,
                "converged": fit.convergence.converged,
            }
            for method, fit in fits.items()
        ]
