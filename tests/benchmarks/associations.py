"""Are the associations valid, and how many are found? ``python tests/benchmarks/associations.py [SECTION ...]``.

The constants were chosen on liu2021_pbmc's B1 and B2, with seeds from 100. `hidimstat` needs that package.
"""

import argparse
import time
import warnings
from functools import cache

import numpy as np
import pandas as pd
import workloads
from scipy.stats import false_discovery_control
from threadpoolctl import threadpool_limits

import tmtl
import tmtl.sc as ts
from tmtl.data import prepared_data
from tmtl.estimators import DomainCells, infer_targets
from tmtl.study import StudyData, StudyOptions, simulation
from tmtl.study._jobs import run_job, split_job

TARGETS = ("Platelet", "Mono_Nonclassical", "Plasmablast", "NK", "CD8_Mem", "CD4_Mem")
N_ACTIVE, SHARE_OF_PROTEINS = 15, 0.3
FDR = 0.05

prepared_liu = cache(workloads.prepared_liu)


@cache
def cell_types(batch, flavor):
    """Each type's genes, centred proteins and donors."""
    mdata = prepared_liu(batch, flavor=flavor)
    prepared = prepared_data(mdata)
    obs = mdata.obs.loc[prepared.cells]
    donors = pd.factorize(obs["donor"])[0]
    return {
        name: (prepared.X[rows, : len(prepared.genes)], prepared.Y[rows] - prepared.Y[rows].mean(axis=0), donors[rows])
        for name, rows in obs.groupby("cell_type", observed=True).indices.items()
    }


def cells(X, Y, groups=None):
    return DomainCells(X, Y, np.zeros(len(X), int) if groups is None else groups, X[:, :0])


def plant(args, seed):
    """The true coefficients, and each type's real genes and noise."""
    rng = np.random.default_rng(seed)
    types = cell_types(args.batch, args.flavor)
    gene_sd = np.vstack([X - X.mean(axis=0) for X, _, _ in types.values()]).std(axis=0)
    protein_sd = np.vstack([Y for _, Y, _ in types.values()]).std(axis=0)
    genes = rng.choice(len(gene_sd), N_ACTIVE, replace=False)
    shape = (N_ACTIVE, len(protein_sd))
    signs = rng.choice([-1, 1], shape) * (rng.random(shape) < SHARE_OF_PROTEINS)
    truth = np.zeros((len(gene_sd), len(protein_sd)))
    truth[genes] = args.effect * signs * protein_sd / gene_sd[genes, None]

    def noise(Y):
        # A flipped cell keeps its own noise level, which goes with its genes.
        return Y * rng.choice([-1, 1], (len(Y), 1)) if args.noise == "flipped" else rng.permutation(Y)

    return truth, {name: (X, noise(Y)) for name, (X, Y, _) in types.items()}


def rates(found, true):
    return (found & ~true).sum() / max(found.sum(), 1), (found & true).sum() / true.sum()


def score(result, truth):
    """An effect that could not be tested counts as missed, and has no interval."""
    is_effect = truth != 0
    fdr, power = rates(result.qvalue <= FDR, is_effect)
    gene_fdr, gene_power = rates(result.row_qvalue <= FDR, is_effect.any(axis=1))
    covered = ((result.lower <= truth) & (truth <= result.upper))[is_effect & ~np.isnan(result.effect)]
    return {"FDR": fdr, "gene FDR": gene_fdr, "cover": covered.mean(), "power": power, "gene power": gene_power}


def show(rows, keys):
    table = pd.DataFrame(rows).groupby(keys, sort=False).mean()
    print(table.round(3).to_string())
    return table


def planted(args):
    """Real genes with planted effects. The sources share them, reverse them, have others, or are absent."""
    rows = []
    for seed in args.seeds:
        truth, types = plant(args, seed)
        in_sources = {"same": truth, "reversed": -truth, "unrelated": np.roll(truth, 1, axis=0), "none": None}
        for kind in args.sources:
            coefs = in_sources[kind]
            sources = {} if coefs is None else {name: (X, X @ coefs + noise) for name, (X, noise) in types.items()}
            for target in args.targets:
                X, noise = types[target]
                Xs, Ys = zip((X, X @ truth + noise), *(v for k, v in sources.items() if k != target), strict=True)
                rows.append({"sources": kind, "cells": len(X)} | score(tmtl.infer_coefficients(Xs, Ys), truth))
    show(rows, ["sources", "cells"])


def simulated(args):
    """Every setting of the paper's two simulation studies."""
    rows = []
    for setting in [*simulation.settings(1), *simulation.settings(2)]:
        for seed in args.seeds:
            rng = np.random.default_rng(seed)
            coefs = simulation.draw_coefficients(setting, rng=rng)
            result = tmtl.infer_coefficients(*simulation.draw_data(coefs, rng=rng))
            rows.append(vars(setting) | score(result, coefs[0]))
    show(rows, list(vars(setting))).groupby("study").agg(["min", "mean", "max"]).round(3).T.pipe(print)


def shuffled(args):
    """Seeds with any hit, among the pairs or the genes of any type. Within donors, the donors are given."""
    types = cell_types(args.batch, args.flavor)
    real = [cells(X, Y) for X, Y, _ in types.values()]
    everyone = range(len(real))
    n_seeds = dict.fromkeys(["all proteins", "within donors", "the target's alone"], 0)

    def has_hit(results):
        return any((result.qvalue <= FDR).any() or (result.row_qvalue <= FDR).any() for result in results)

    for seed in args.seeds:
        rng = np.random.default_rng(seed)
        mixed = [cells(X, rng.permutation(Y)) for X, Y, _ in types.values()]
        n_seeds["all proteins"] += has_hit(infer_targets(mixed, everyone))
        by_donor = [cells(X, shuffled_within(Y, donors, rng), donors) for X, Y, donors in types.values()]
        n_seeds["within donors"] += has_hit(infer_targets(by_donor, everyone))
        targets = [list(types).index(name) for name in args.targets]
        alone = (next(infer_targets([*real[:t], mixed[t], *real[t + 1 :]], [t])) for t in targets)
        n_seeds["the target's alone"] += has_hit(alone)
    print(f"Of {len(args.seeds)} seeds, with a hit: {n_seeds}")
    without_donors = infer_targets([cells(domain.X, domain.Y) for domain in by_donor], everyone)
    print("The last shuffle within donors, without them:", sum((r.qvalue <= FDR).sum() for r in without_donors), "hits")


def shuffled_within(Y, groups, rng):
    order = np.arange(len(Y))
    for group in np.unique(groups):
        order[groups == group] = rng.permutation(order[groups == group])
    return Y[order]


def replication(args):
    """The hits of B3's three largest types against their sign in B2, and the time of all types against one split."""
    first, second = (prepared_liu(batch, flavor=args.flavor) for batch in ("B3", "B2"))
    largest = list(first.obs["cell_type"].value_counts().index[:3])
    for sample_key in (None, "donor"):
        start = time.process_time()
        table = ts.tl.associations(first, sample_key=sample_key)
        seconds = time.process_time() - start
        again = ts.tl.associations(second, targets=largest, sample_key=sample_key).query("testable")
        hits = table.query("qvalue <= @FDR").merge(again, on=["domain", "gene", "protein"])
        same = np.sign(hits["effect_x"]) == np.sign(hits["effect_y"])
        print(f"sample_key={sample_key}: {same.sum()} of {len(same)} keep their sign; all types took {seconds:.1f} s")
        print(same.groupby(hits["domain"]).agg(["size", "mean"]).round(3).to_string())

    prepared = prepared_data(first)
    data = StudyData(prepared.X, prepared.Y, first.obs.loc[prepared.cells, "cell_type"].to_numpy(str))
    run_job(split_job(0), data, StudyOptions())  # it compiles
    start = time.process_time()
    run_job(split_job(1), data, StudyOptions())
    print(f"One split of the study took {time.process_time() - start:.1f} s")


def hidimstat(args):
    """hidimstat's desparsified multi-task lasso, which tests genes and not pairs, on the types of under 500 cells."""
    rows = []
    for seed in args.seeds:
        truth, types = plant(args, seed)
        domains = {name: (X, X @ truth + noise) for name, (X, noise) in types.items()}
        for target in (name for name in args.targets if len(types[name][0]) < 500):
            Xs, Ys = zip(domains[target], *(v for k, v in domains.items() if k != target), strict=True)
            methods = {
                "tmtl": lambda Xs, Ys: tmtl.infer_coefficients(Xs, Ys).row_qvalue,
                "tmtl without sources": lambda Xs, Ys: tmtl.infer_coefficients(Xs[:1], Ys[:1]).row_qvalue,
                "hidimstat": lambda Xs, Ys: hidimstat_qvalues(Xs[0], Ys[0]),
            }
            for method, qvalues in methods.items():
                start = time.process_time()
                fdr, power = rates(qvalues(Xs, Ys) <= FDR, truth.any(axis=1))
                scores = {"gene FDR": fdr, "gene power": power, "seconds": time.process_time() - start}
                rows.append({"method": method, "cells": len(Xs[0])} | scores)
    show(rows, ["method", "cells"]).groupby("method").mean().round(3).pipe(print)


def hidimstat_qvalues(X, Y):
    """Its default noise is autoregressive across responses, so it is given the covariance of its own residuals."""
    from hidimstat import DesparsifiedLasso
    from sklearn.linear_model import Lasso, MultiTaskLassoCV

    varies = X.std(axis=0) > 1e-6
    X, Y = ((A - A.mean(axis=0)) / A.std(axis=0) for A in (X[:, varies].astype(float), Y))
    lasso = MultiTaskLassoCV(eps=0.1, alphas=10, cv=3, tol=1e-3, fit_intercept=False).fit(X, Y)
    nodewise = Lasso(alpha=np.sqrt(2 * np.log(X.shape[1]) / len(X)) / 2, fit_intercept=False)
    covariance = np.cov((Y - lasso.predict(X)).T)
    test = DesparsifiedLasso(lasso, model_x=nodewise, covariance=covariance, test="F", random_state=0)
    test.fit_importance(X, Y)
    qvalues = np.ones(len(varies))
    qvalues[varies] = false_discovery_control(test.pvalues_)
    return qvalues


SECTIONS = {section.__name__: section for section in (planted, simulated, shuffled, replication, hidimstat)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", default=list(SECTIONS)[:-1], help=f"Of {', '.join(SECTIONS)}.")
    add("--batch", default="B3")
    add("--flavor", default="paper")
    add("--targets", nargs="+", default=TARGETS)
    add("--sources", nargs="+", default=["same", "reversed", "none"], help="Also: unrelated.")
    add("--effect", type=float, default=0.2, help="In standard deviations of the protein, for one of the gene.")
    add("--noise", choices=["shuffled", "flipped"], default="shuffled", help="What is done to the real proteins.")
    add("--first-seed", type=int, default=0)
    add("--n-seeds", type=int, default=20)
    args = parser.parse_args()
    args.seeds = range(args.first_seed, args.first_seed + args.n_seeds)
    for name in args.sections:
        print(f"\n{name}: {SECTIONS[name].__doc__}", flush=True)
        start = time.process_time()
        with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=FutureWarning):
            SECTIONS[name](args)
        print(f"({time.process_time() - start:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
