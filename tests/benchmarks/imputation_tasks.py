"""Pairs of a reference and a query from the real data sets, and how a prediction of the query is scored."""

import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import real_data
from anndata import AnnData
from mudata import MuData

LIU, TRIANA, TEASEQ, WANG = real_data.NAMES
YOUNG, AGED = ("BM1", "BM2", "BM3"), ("Aged1", "Aged2", "Aged3")
TASKS = {
    "liu B2 to B3": ((LIU, "B2"), (LIU, "B3")),
    "liu B1 to B2": ((LIU, "B1"), (LIU, "B2")),
    "triana BM to Aged": ((TRIANA, *YOUNG), (TRIANA, *AGED)),
    "teaseq to wang": ((TEASEQ,), (WANG,)),
}
FURTHER_TASKS = {
    "liu B3 to wang": ((LIU, "B3"), (WANG,)),
    "liu B1 to teaseq": ((LIU, "B1"), (TEASEQ,)),
    "teaseq to liu B3": ((TEASEQ,), (LIU, "B3")),
    "triana to wang": ((TRIANA,), (WANG,)),
    "wang to teaseq": ((WANG,), (TEASEQ,)),
    "liu B1 to triana Aged": ((LIU, "B1"), (TRIANA, *AGED)),
}
MIN_SCORED_CELLS = 30
UNSCORED = ["IgG"]  # in triana2021_bm; it could be read as an isotype control


@dataclass(frozen=True)
class Truth:
    """The query's measured CLR values, over its own panel, its labels and its antibody counts. No fit sees them."""

    proteins: pd.DataFrame
    cell_types: np.ndarray
    counts: np.ndarray


def clr(counts):
    return np.log1p(counts / np.exp(np.log1p(counts).mean(axis=1, keepdims=True)))


def batches_of(name, *batches):
    mdata = real_data.load(name)
    return real_data.cells_of(mdata, mdata.obs["batch"].isin(batches)) if batches else mdata


def as_query(mdata):
    """The RNA counts without any annotation, and the truth."""
    rna, prot = mdata["rna"], mdata["prot"]
    proteins = pd.DataFrame(clr(prot.X.toarray()), columns=prot.var_names)
    truth = Truth(proteins, mdata.obs["cell_type"].to_numpy(str), prot.X.toarray())
    return AnnData(rna.X.copy(), obs=rna.obs[[]].copy(), var=rna.var[[]].copy()), truth


@cache
def load_task(name):
    """The reference, the query and the truth. Both sides keep the genes that they share."""
    reference, other = (batches_of(*side) for side in (TASKS | FURTHER_TASKS)[name])
    query, truth = as_query(other)
    genes = reference["rna"].var_names.intersection(query.var_names, sort=False)
    with warnings.catch_warnings(action="ignore"):  # genes and proteins share names
        shared = MuData({"rna": reference["rna"][:, genes].copy(), "prot": reference["prot"]})
    shared.obs["cell_type"] = reference.obs["cell_type"]
    return shared, query[:, genes].copy(), truth


def protein_scores(predicted, truth):
    """Each shared protein's score as `evaluate` defines it: over all cells, and within the true types."""
    from tmtl.arrays import Measurement  # the rest of this file also serves releases that lack it

    shared = predicted.columns.intersection(truth.proteins.columns).difference(UNSCORED)
    measurement = Measurement.of(truth.counts).take(columns=truth.proteins.columns.get_indexer(shared))
    values = predicted[shared].to_numpy()
    scores = {"overall": measurement.score(values), "within": measurement.score(values, truth.cell_types)}
    return pd.DataFrame(scores, shared)


def correlations(predicted, truth):
    """The means of `protein_scores`."""
    return tuple(protein_scores(predicted, truth).mean())


def own_mrna(name):
    """The rival without a reference: each protein's own gene, for those whose gene the query has."""
    from tmtl.analysis.evaluation import smoothed_mrna
    from tmtl.data.names import antibodies

    rna = batches_of(*(TASKS | FURTHER_TASKS)[name][1])["rna"]
    genes = antibodies(load_task(name)[0]["prot"].var_names)["gene"]
    genes = genes[genes.isin(rna.var_names)]
    return pd.DataFrame(smoothed_mrna(rna.X.tocsr(), rna.var_names.get_indexer(genes)), columns=genes.index)


def clr_correlations(predicted, truth):
    """The mean Pearson's r with the query's own CLR: of all cells, and within the true types, averaged over those."""
    shared = predicted.columns.intersection(truth.proteins.columns).difference(UNSCORED)
    a, b = predicted[shared].to_numpy(np.float64), truth.proteins[shared].to_numpy(np.float64)

    def mean_r(rows):
        x, y = a[rows] - a[rows].mean(axis=0), b[rows] - b[rows].mean(axis=0)
        return float(np.mean((x * y).sum(axis=0) / np.sqrt((x * x).sum(axis=0) * (y * y).sum(axis=0) + 1e-20)))

    types, sizes = np.unique(truth.cell_types, return_counts=True)
    within = [mean_r(truth.cell_types == name) for name in types[sizes >= MIN_SCORED_CELLS]]
    return mean_r(slice(None)), float(np.mean(within))
