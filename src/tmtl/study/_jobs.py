"""The units of work: one split, or the final models. Each returns plain arrays, which can be saved as they are."""

from collections.abc import Sequence

import numpy as np

from ..estimators import METHODS, Cells, Centre, Fit, Problem, cross_validation_problem, holdout_problem, intercept_of
from ..solver import single_thread
from ._inputs import StudyData, StudyOptions
from ._result import N_TOP_GENES
from ._splits import final_folds, split_roles

Record = dict[str, np.ndarray]
FINAL = "final"


def split_job(split: int) -> str:
    """The name of a split's job."""
    return f"split-{split:04}"


def run_job(job: str, data: StudyData, options: StudyOptions) -> Record:
    """Run the job of this name. The result depends on nothing but the arguments."""
    with single_thread():
        return _fit_final(data, options) if job == FINAL else _run_split(data, options, int(job.split("-")[1]))


def split_problem(data: StudyData, options: StudyOptions, roles: np.ndarray) -> Problem:
    """The training and validation cells of a split. Its test cells are not in it."""
    train, validation = ({label: c[roles[c] == role] for label, c in data.members.items()} for role in (0, 1))
    X, Y = _arrays(data, options)
    return holdout_problem(X, Y, train, validation, options.target_positions(data), options.fit)


def _arrays(data: StudyData, options: StudyOptions) -> tuple[np.ndarray, np.ndarray]:
    return data.X.astype(options.fit.dtype, copy=False), data.Y.astype(options.fit.dtype, copy=False)


def _fit_all(problem: Problem, methods: Sequence[str]) -> list[list[Fit]]:
    return [list(problem.fit(METHODS[method]).values()) for method in methods]


def _run_split(data: StudyData, options: StudyOptions, split: int) -> Record:
    roles = split_roles(data, options.seed, split)
    problem = split_problem(data, options, roles)
    fits = _fit_all(problem, options.methods)
    members = list(data.members.values())
    tested, predictions, null_errors = [], [], []
    for t, target in enumerate(problem.targets):
        rows = members[target][roles[members[target]] == 2]
        centre = problem.final.train[target].centre
        cells = Cells.centred(data.X[rows], data.Y[rows], centre)
        tested.append(rows)
        predictions.append([cells.predict(row[t].coef) + centre.y for row in fits])
        null_errors.append(np.nansum(cells.Y**2, axis=0, dtype=np.float64))
    return {
        **_describe(fits),
        **_paths(fits),
        "tested": np.concatenate(tested),
        "predictions": np.concatenate(predictions, axis=1, dtype=np.float32),
        "null_errors": np.array(null_errors),
        "selected": np.packbits([[fit.coef != 0 for fit in row] for row in fits]),
        "top": np.packbits([[_top_genes(fit.coef) for fit in row] for row in fits]),
        "contrast_norms": _by_source(fits, "contrast_norms", len(members)),
        "source_weights": _by_source(fits, "source_weights", len(members)),
    }


def _fit_final(data: StudyData, options: StudyOptions) -> Record:
    fold_of, members = final_folds(data, options.seed), list(data.members.values())
    folds = [
        {t: (members[t][~out[members[t]]], members[t][out[members[t]]]) for t in options.target_positions(data)}
        for out in (fold_of == fold for fold in range(fold_of.max() + 1))
    ]
    X, Y = _arrays(data, options)
    pooled = _fit_unlabelled(X, Y, fold_of, options)
    problem = cross_validation_problem(X, Y, data.members, folds, options.fit)
    fits = _fit_all(problem, options.methods)
    intercepts = [[intercept_of(problem, t, f.coef) for t, f in zip(problem.targets, row, strict=True)] for row in fits]
    coefs = np.array([[fit.coef for fit in row] for row in fits], np.float32)
    return {**_describe(fits), **pooled, "coefs": coefs, "intercepts": np.array(intercepts, np.float32)}


def _fit_unlabelled(X: np.ndarray, Y: np.ndarray, fold_of: np.ndarray, options: StudyOptions) -> Record:
    """Ridge regression of all cells as one domain. It keeps the differences between types, which a new type needs."""
    train, validation = ({"": np.flatnonzero(mask)} for mask in (fold_of > 0, fold_of == 0))
    coef = holdout_problem(X, Y, train, validation, [0], options.fit).fit(METHODS["ridge"])[0].coef
    intercept = Centre.of(X, Y).intercept(coef)
    return {"pooled_coef": coef.astype(np.float32), "pooled_intercept": intercept.astype(np.float32)}


def _describe(fits: list[list[Fit]]) -> Record:
    """A (methods, targets) array for each column of the fits' table."""
    columns = {
        "penalty": lambda fit: np.median(fit.penalty),
        "correction_penalty": lambda fit: np.median(fit.correction_penalty),
        "weights": lambda fit: fit.weights,
        "n_genes": lambda fit: fit.coef.any(axis=1).sum(),
        "n_iter": lambda fit: fit.effort.n_iter,
        "gap": lambda fit: fit.effort.gap,
        "converged": lambda fit: fit.effort.converged,
    }
    return {f"fit_{name}": np.array([[read(fit) for fit in row] for row in fits]) for name, read in columns.items()}


def _paths(fits: list[list[Fit]]) -> Record:
    trials = [(m, t, trial) for m, row in enumerate(fits) for t, fit in enumerate(row) for trial in fit.path]
    return {
        "path_method": np.array([m for m, _, _ in trials], np.intp),
        "path_target": np.array([t for _, t, _ in trials], np.intp),
        "path_weights": np.array([trial.weights for *_, trial in trials], str),
        "path_penalty": np.array([trial.penalty for *_, trial in trials], float),
        "path_validation_relative_mse": np.array([trial.relative_mse for *_, trial in trials], float),
        "path_chosen": np.array([trial.chosen for *_, trial in trials], bool),
    }


def _top_genes(coef: np.ndarray) -> np.ndarray:
    size = np.abs(coef)
    used = size[size.any(axis=1)]
    if len(used) <= N_TOP_GENES:
        return size > 0
    return (size >= np.partition(used.T.copy(), -N_TOP_GENES)[:, -N_TOP_GENES]) & (size > 0)


def _by_source(fits: list[list[Fit]], name: str, n_domains: int) -> np.ndarray:
    """A (targets, domains) array from the first method that reports `name`."""
    for row in fits:
        if getattr(row[0], name) is not None:
            return np.array([getattr(fit, name) for fit in row], np.float32)
    return np.full((len(fits[0]), n_domains), np.nan, np.float32)
