"""The prediction benchmark on liu2021_pbmc: ``python tests/benchmarks/accuracy.py [SECTION ...]``."""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
import workloads
from joblib import Parallel, delayed
from recipes import RECIPES, Split
from threadpoolctl import threadpool_limits

import tmtl.sc as ts
from tmtl.estimators import FitOptions
from tmtl.study import StudyData, StudyOptions, too_small_domains
from tmtl.study._jobs import run_job, split_job
from tmtl.study._splits import split_roles

BATCHES = ("B1", "B2", "B3")


def split_scores(data, split, options, suffix=""):
    """What `ts.tl.tmtl` scores on one split, without its final fit."""
    record = run_job(split_job(split), data, options)
    if not record["fit_converged"].all():
        raise RuntimeError("a fit did not converge")
    errors = ((record["predictions"] - data.Y[record["tested"]]) ** 2).sum(axis=2)
    labels = data.domains[record["tested"]]
    return {
        (target, method + suffix): errors[m, labels == target].sum() / null.sum()
        for m, method in enumerate(options.methods)
        for target, null in zip(pd.unique(labels), record["null_errors"], strict=True)
    }


def mean_scores(score, datasets, n_splits, n_jobs):
    """Cell types by methods, averaged over the splits."""
    jobs = [(batch, split) for batch in datasets for split in range(n_splits)]
    results = Parallel(n_jobs)(delayed(score)(datasets[batch], split) for batch, split in jobs)
    rows = [(batch, *key, value) for (batch, _), r in zip(jobs, results, strict=True) for key, value in r.items()]
    table = pd.DataFrame(rows, columns=["batch", "domain", "method", "relative_mse"])
    return table.pivot_table("relative_mse", ["batch", "domain"], "method", sort=False)


def show(table):
    excess = table.rsub(table["adaptive"], axis=0)
    summary = table.groupby("batch").mean().T.assign(all=table.mean(), adaptive_wins=(excess < 0).sum())
    print(f"{len(table)} cell types\n{summary.assign(adaptive_at_worst=excess.max()).round(4).to_string()}")


def every_method(data, split):
    scores = split_scores(data, split, StudyOptions())
    scores |= split_scores(data, split, StudyOptions("debiased", fit=FitOptions("paper")), ", paper's grid")
    cells = Split(data, split_roles(data, 0, split))
    with threadpool_limits(1):
        for recipe in RECIPES:
            predict, grid = recipe(cells)
            scores |= {(target, recipe.__name__): cells.score(target, predict, grid) for target in data.members}
    return scores


def methods(args):
    """Mean relative MSE on random splits."""
    datasets = {batch: StudyData(*workloads.liu(batch)) for batch in BATCHES}
    show(mean_scores(every_method, datasets, args.n_splits, args.n_jobs))


def donors(args):
    """Mean relative MSE with whole donors held out."""
    datasets = {}
    for batch in BATCHES:
        X, Y, labels, groups = workloads.liu(batch, ("cell_type", "donor"))
        kept = ~np.isin(labels, list(too_small_domains(labels, groups)))
        datasets[batch] = StudyData(X[kept], Y[kept], labels[kept], groups[kept])
    show(
        mean_scores(lambda data, split: split_scores(data, split, StudyOptions()), datasets, args.n_splits, args.n_jobs)
    )


def with_shuffled_sources(data, split):
    rng, shuffled, scores = np.random.default_rng(split), data.Y.copy(), {}
    for cells in data.members.values():
        shuffled[cells] = data.Y[rng.permutation(cells)]
    for target in data.members:
        Y = np.where((data.domains == target)[:, None], data.Y, shuffled)
        options = StudyOptions(("adaptive", "ridge", "target_only"), target)
        scores |= split_scores(StudyData(data.X, Y, data.domains), split, options)
    return scores


def shuffled(args):
    """Mean relative MSE over 3 splits, when each source's proteins are shuffled among its cells."""
    show(mean_scores(with_shuffled_sources, {b: StudyData(*workloads.liu(b)) for b in BATCHES}, 3, args.n_jobs))


def coverage(args):
    """90% intervals of a 5-split fit on three quarters of the cells, checked on the other quarter."""
    for batch in BATCHES:
        mdata = workloads.prepared_liu(batch)
        new = np.random.default_rng(0).random(mdata.n_obs) < 0.25
        with warnings.catch_warnings(action="ignore"):  # mudata 0.3 announces its next release
            reference, query = mdata[~new].copy(), mdata[new].copy()
        ts.tl.tmtl(reference, n_splits=5, methods="adaptive", n_jobs=args.n_jobs, progress=False)
        predicted = ts.tl.predict(query, reference, "cell_type", interval=0.9)
        observed = query["prot"][predicted.obs_names, predicted.var_names].to_df().to_numpy()
        covered = pd.Series(((predicted.layers["lower"] <= observed) & (observed <= predicted.layers["upper"])).mean(1))
        by_type = covered.groupby(query.obs["cell_type"].to_numpy()).mean()
        print(f"{batch}: {covered.mean():.1%}; by cell type, {by_type.min():.1%} to {by_type.max():.1%}")


def main():
    sections = {f.__name__: f for f in (methods, donors, shuffled, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections), help=f"any of {', '.join(sections)}")
    parser.add_argument("--n-splits", type=int, default=20)
    parser.add_argument("--n-jobs", type=int, default=2)
    args = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    for name in args.sections:
        print(f"\n{name}: {sections[name].__doc__}")
        sections[name](args)


if __name__ == "__main__":
    main()
