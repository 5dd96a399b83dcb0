"""A whole study: every split, then the final models."""

from collections.abc import MutableMapping
from typing import Any

import numpy as np

from .._limits import require_memory
from ..solver import observed_patterns, warn_unconverged
from ._collect import collect
from ._inputs import StudyData, StudyOptions
from ._jobs import FINAL, JobOutput, run_job, split_job
from ._parallel import n_workers, run_jobs
from ._result import StudyResult
from ._splits import split_roles, too_small_domains


def run_study(
    data: StudyData,
    options: StudyOptions,
    *,
    n_jobs: int | None = None,
    client: Any = None,
    checkpoints: MutableMapping[str, JobOutput] | None = None,
    progress: bool = True,
) -> StudyResult:
    """Score every method with each target in turn, and fit the final models.

    Each finished job is put in `checkpoints`, and jobs found there are not run again.
    """
    from tqdm import tqdm

    for label, reason in too_small_domains(data.domains, data.groups, min_cells=0, batches=data.batches).items():
        raise ValueError(f"Cell type {label!r} cannot be split: it has {reason}. Leave it out.")
    splits = np.stack([split_roles(data, options.seed, split) for split in range(options.n_splits)], axis=1)
    jobs = [FINAL, *map(split_job, range(options.n_splits))]  # the longest first
    outputs = {job: checkpoints[job] for job in jobs if checkpoints is not None and job in checkpoints}
    pending = [job for job in jobs if job not in outputs]
    _check_memory(data, options, 0 if client is not None else n_workers(n_jobs, len(pending)))

    with tqdm(total=len(jobs), initial=len(outputs), disable=not progress, desc="splits and final fit") as bar:
        for job, output in run_jobs(run_job, pending, (data, options), n_jobs=n_jobs, client=client):
            if checkpoints is not None:
                checkpoints[job] = output
            outputs[job] = output
            bar.update()

    result = collect(data, options, splits, [outputs[job] for job in jobs[1:]], outputs[FINAL])
    converged = np.concatenate([result.scores["converged"], result.final_fits["converged"]])
    if not converged.all():
        warn_unconverged(
            f"{(~converged).sum()} of {len(converged)} fits did not converge; the columns 'converged' and 'gap' of "
            "the scores show which. Raise max_iter or tol.",
            stacklevel=2,
        )
    return result


def _check_memory(data: StudyData, options: StudyOptions, n_processes: int) -> None:
    (n, p), K = data.X.shape, data.Y.shape[1]
    n_models = len(options.methods) * len(options.target_positions(data))
    n_patterns = len(observed_patterns([data.Y]))
    grams = sum(p * min(p, len(cells)) for cells in data.members.values()) + 2 * p * min(p, n)
    # The final fit holds its folds and all cells at once; each pattern of missing proteins has its own designs.
    designs = 4 * n_patterns * (n * p + grams)
    process = options.fit.dtype.itemsize * (designs + p * K * (16 * len(data.members) + 5 * n_models))
    results = 4 * len(options.methods) * n * K * (1 + options.n_splits / 4) + n_models * p * K * options.n_splits / 4
    remedy = "Keep fewer genes (n_top_genes in prepare), or lower n_jobs, n_splits or the number of methods."
    if n_patterns > 1:
        remedy += f" The proteins are missing in {n_patterns} different patterns; fewer would need less."
    require_memory(n_processes * process + results, f"Fitting {n:,} cells with {p:,} genes and {K:,} proteins", remedy)
