"""A trained model beyond its mean correlation: `python tests/benchmarks/imputation_checks.py [SECTION ...]`.

The sections `cost` and `threads` are timed, and need an idle machine.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import sys
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import real_data
from imputation_tasks import FURTHER_TASKS, LIU, TASKS, WANG, as_query, batches_of, correlations, load_task

import tmtl.sc as ts

PILOT_CELLS, N_REPEATS = 25, 3


def train(reference, **options):
    return ts.tl.train(reference, domain_key="cell_type", progress=False, **options)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


@cache
def first_two_batches():
    return train(batches_of(LIU, "B1", "B2"), batch_key="batch")


def t_cells_alone(tasks=TASKS):
    """The T cells' squared error when they are the whole query, over that when they are predicted with the rest."""
    for name in tasks:
        reference, query, truth = load_task(name)
        model = train(reference)
        is_t = np.array(
            [label.startswith(("CD4", "CD8", "T_", "T.", "Unconventional T")) for label in truth.cell_types]
        )
        shared = model.proteins.intersection(truth.proteins.columns)
        alone, together = ts.tl.predict(query[is_t].copy(), model), ts.tl.predict(query, model)[is_t]
        errors = [
            ((p.to_df()[shared].to_numpy() - truth.proteins[shared][is_t].to_numpy()) ** 2).mean()
            for p in (alone, together)
        ]
        print(f"{name}: T cells alone have {errors[0] / errors[1]:.3f} times the squared error")


def t_cells_alone_further():
    t_cells_alone(FURTHER_TASKS)


def novelty():
    left_out, reference = ["B_Mem", "B_Naive", "Plasmablast"], batches_of(LIU, "B2")
    model = train(real_data.cells_of(reference, ~reference.obs["cell_type"].isin(left_out)))
    query, truth = as_query(batches_of(LIU, "B3"))
    is_new = np.isin(truth.cell_types, left_out)
    for align in (True, False):
        novel = ts.tl.predict(query, model, align=align).obs["tmtl_novel"].to_numpy()
        print(
            f"align={align}: {novel[is_new].mean():.1%} of B cells flagged, and {novel[~is_new].mean():.1%} of others"
        )


def coverage():
    query, truth = as_query(batches_of(LIU, "B3"))
    predicted = ts.tl.predict(query, first_two_batches(), interval=0.9)
    measured = truth.proteins[predicted.var_names].to_numpy()
    covered = (predicted.layers["lower"] <= measured) & (measured <= predicted.layers["upper"])
    low, high = np.quantile(covered.mean(axis=0), [0.1, 0.9])
    print(
        f"90% intervals cover {covered.mean():.1%} of B3's values; by protein, the deciles span {low:.0%} to {high:.0%}"
    )


def pilot():
    """Relative MSE against each type's own mean, averaged over B3's types, on the cells that are not in the pilot."""
    b3, rng = batches_of(LIU, "B3"), np.random.default_rng(0)
    types = b3.obs["cell_type"].to_numpy(str)
    chosen = [rng.choice(np.flatnonzero(types == name), PILOT_CELLS, replace=False) for name in np.unique(types)]
    in_pilot = np.isin(np.arange(len(types)), chosen)
    few, (query, truth) = real_data.cells_of(b3, in_pilot), as_query(real_data.cells_of(b3, ~in_pilot))
    query.obs["cell_type"] = truth.cell_types
    shuffled = batches_of(LIU, "B1", "B2")
    shuffled["prot"].X = shuffled["prot"].X[rng.permutation(shuffled.n_obs)]
    models = {
        "base alone": first_two_batches(),
        "pilot alone": train(few),
        "pilot on the base": train(few, base=first_two_batches()),
        "pilot on a shuffled base": train(few, base=train(shuffled, batch_key="batch")),
    }
    for name, model in models.items():
        scores = []
        for key in ("cell_type", None):
            errors = (
                ts.tl.predict(query, model, domain_key=key).to_df()[truth.proteins.columns].to_numpy() - truth.proteins
            ) ** 2
            null = (truth.proteins - truth.proteins.groupby(truth.cell_types).transform("mean")) ** 2
            scores.append(
                (
                    errors.groupby(truth.cell_types).sum().sum(axis=1)
                    / null.groupby(truth.cell_types).sum().sum(axis=1)
                ).mean()
            )
        print(f"{name}: {scores[0]:.3f} with the query's labels, {scores[1]:.3f} without")


def cost():
    """All of liu2021_pbmc against one batch, and ten times the cells or the batches."""
    everything, b2 = batches_of(LIU), batches_of(LIU, "B2")
    _, one_batch = timed(train, b2)
    model, seconds = timed(train, everything, batch_key="batch")
    print(f"B2: {one_batch:.1f} s. All batches: {seconds:.1f} s, {seconds / one_batch:.2f} times")
    tenth = real_data.cells_of(everything, np.arange(everything.n_obs) % 10 == 0)
    print(f"Ten times the cells: {seconds / timed(train, tenth, batch_key='batch')[1]:.2f} times")
    everything.obs["lane"] = [f"{batch}-{i % 10}" for i, batch in enumerate(everything.obs["batch"])]
    print(
        f"30 batches of the same cells, against 3: {timed(train, everything, batch_key='lane')[1] / seconds:.2f} times"
    )

    query, truth = as_query(batches_of(WANG))
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder) / "liu.tmtl")
        before, after = (ts.tl.predict(query, m).to_df() for m in (model, ts.load_model(path)))
        print(f"The file has {path.stat().st_size / 1e6:.1f} MB. It predicts the same: {before.equals(after)}")
    for names in ({}, {"CD8": "CD8a"}):
        renamed = after.rename(columns=names)
        n_shared = renamed.columns.isin(truth.proteins.columns).sum()
        print(f"On wang2020_pbmc, {n_shared} proteins: {correlations(renamed, truth)[0]:.3f}")


def threads():
    """One thread and two in turns, three times over: single timings vary by a quarter."""
    totals = np.zeros((2, 2))
    for name in TASKS:
        reference, query, _ = load_task(name)
        results = []
        for n_jobs in (1, 2) * N_REPEATS:
            model, training = timed(train, reference, n_jobs=n_jobs)
            predicted, predicting = timed(ts.tl.predict, query, model, n_jobs=n_jobs)
            totals[n_jobs - 1] += np.array([training, training + predicting]) / N_REPEATS
            results.append(predicted.X)
        print(f"{name}: the same predictions: {all(np.array_equal(results[0], r) for r in results)}")
    for what, (one, two) in zip(("Training", "Training and predicting"), totals.T, strict=True):
        print(f"{what}: {one:.1f} s on one thread, {two:.1f} s on two, {one / two:.2f} times faster")


SECTIONS = {f.__name__: f for f in (t_cells_alone, t_cells_alone_further, novelty, coverage, pilot, cost, threads)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of small types, missing genes and another depth
    train(ts.datasets.simulated(n_cells=300, n_genes=60, n_proteins=8))  # so that compiling is not timed
    for section in sys.argv[1:] or SECTIONS:
        print(f"\n{section}", flush=True)
        SECTIONS[section]()
