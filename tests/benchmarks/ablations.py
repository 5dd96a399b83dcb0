"""What each step of training and joining earns, when each study of human_immune is predicted by the others.

    python tests/benchmarks/ablations.py    # about three minutes on one core

To be quick, each study is thinned, the shared features and cell types are found once from all studies, and the mean of
the other studies' models is scored as it is. many_studies.py has the steps of prediction, on whole models.
"""

import warnings
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
from held_out_studies import NAMES, references

from tmtl.arrays import Measurement, spread_rows, workers
from tmtl.model import FittedReference
from tmtl.model._mixture import Mixture
from tmtl.model.joining import _fitted
from tmtl.model.joining._common_features import CommonSpace
from tmtl.model.joining._common_types import in_common_types
from tmtl.model.joining._consensus import Consensus
from tmtl.model.joining._join import _without_batch_offsets
from tmtl.model.training import _augmentation

STUDY_CELLS = 6000
QUERY_CELLS = 1500
ADDED = np.flatnonzero(np.isin(NAMES, ["pbmc5k", "yokoi2023_gut"]))


def fit(name, pool, **changes):
    reference = replace(references()[0][name], samples=None, **changes)
    return FittedReference.of(reference, 0, pool, STUDY_CELLS)


def refitted(pool, change=None):
    with change or nullcontext():
        return {name: fit(name, pool) for name in NAMES}


def without_batches(fitted, pool):
    return {name: fit(name, pool, batches=None) if each.study.batches else each for name, each in fitted.items()}


def with_members(fitted, moves):
    """With the weight of some members given to others."""

    def reblended(each):
        blend = dict.fromkeys(each.fit.blend, 0.0)
        for member, weight in each.fit.blend.items():
            blend[moves.get(member, member)] += weight
        imputer = replace(each.fit.imputer, mixture=Mixture.blend(each.fit.members.mixtures(), blend))
        return replace(each, fit=replace(each.fit, imputer=imputer))

    return {name: reblended(each) for name, each in fitted.items()}


def with_dead_stains(fitted, pool):
    """With every third antibody of the largest panel shuffled among its cells."""
    counts = references()[0]["liu2021_pbmc"].protein_counts.copy()
    counts[:, ::3] = np.random.default_rng(0).permutation(counts[:, ::3])
    return fitted | {"liu2021_pbmc": fit("liu2021_pbmc", pool, protein_counts=counts)}


def main():
    warnings.simplefilter("ignore")
    with workers(None, progress=False) as pool:
        fitted = refitted(pool)
        space, cells = CommonSpace.of(fitted, pool)
        cells = in_common_types(space, cells, references()[2])[0]
        cells = _without_batch_offsets(cells, np.arange(len(cells)), len(space.stain_weights))[0]
        own_rows = [np.flatnonzero(cells.studies == study) for study in range(len(NAMES))]
        queries = [cells.take(rows[spread_rows(len(rows), QUERY_CELLS)]) for rows in own_rows]

        def scores(fitted, weights=space.weights, *, judged=True, dropped=(), features=slice(0), by_type=True):
            consensus = Consensus.of(replace(space, fitted=fitted).models(cells), space.columns, weights, cells)
            if not by_type:
                consensus = replace(consensus, relevance=np.ones_like(consensus.relevance))
            if judged:
                consensus = replace(consensus, weights=weights * consensus.agreement(cells))
            means = []
            for study, (query, columns) in enumerate(zip(queries, space.columns, strict=True)):
                X = query.X.copy()
                X[:, features] = X[:, features].mean(axis=0)
                predicted = consensus.without(np.r_[study, dropped])(X, query.domains)[:, columns]
                is_scored = np.delete(space.weights, np.r_[study, ADDED], axis=0)[:, columns].any(axis=0)
                measurement = Measurement.of(query.protein_counts[:, columns], query.batches)
                means.append(np.nanmean(measurement.score(predicted)[is_scored]))
            return pd.Series(means, NAMES)

        full = scores(fitted)
        print(f"All steps: {full.mean():.4f}\nWithout this step: the change of the mean, and in the worst study")

        def show(step, found, usual=full):
            print(f"{step:45} {(found - usual).mean():+.4f} {(found - usual).min():+.3f}", flush=True)

        show("Transfer between types", scores(with_members(fitted, {"transfer": "own"})))
        show("The types' own models", scores(with_members(fitted, {"own": "transfer"})))
        show("Both linear models", scores(with_members(fitted, {"own": "network", "transfer": "network"})))
        show("The network's proteins", scores(with_members(fitted, {"network": "transfer"})))
        show("Shared features beyond the components", scores(fitted, features=slice(space.features.depth.stop, None)))
        show("Weights by size and soundness", scores(fitted, np.sign(space.weights)))
        show("Weights by cell type", scores(fitted, by_type=False))
        show("Weights by agreement", scores(fitted, judged=False))
        without_added = scores(fitted, dropped=ADDED)
        show("pbmc5k and yokoi", without_added)
        print(f"{'    their harm to the worst study':45} {(full - without_added).min():+.4f}")
        damaged = with_dead_stains(fitted, pool)
        show("Weights by agreement, if liu has dead stains", scores(damaged, judged=False), scores(damaged))
        show("Batches' offsets and strengths", scores(without_batches(fitted, pool)))
        plain_clr = patch.object(_fitted, "over_background", lambda cells: cells.Y)
        show("The scale of the background", scores(refitted(pool, plain_clr)))
        one_platform = patch.object(_augmentation, "_MAX_GENE_FACTOR_SD", 0)
        show("Simulated platforms", scores(refitted(pool, one_platform)))


if __name__ == "__main__":
    main()
