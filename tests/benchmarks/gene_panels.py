"""Gene panels on real data, against other ways of choosing genes. It prints the tables of docs/evidence/panels.md.

    TMTL_DATA_DIR=folder python tests/benchmarks/gene_panels.py [quality] [time] [ablations]

Genes are chosen on liu's batch B2 and scored on B3; the other studies are split 70 to 30. The judge is scikit-learn's
kernel ridge regression, which sees only the panel's counts.
"""

import logging
import sys
import time
import warnings
from dataclasses import dataclass
from functools import cache, cached_property
from unittest import mock

import numpy as np
import pandas as pd
import scanpy as sc
from mudata import MuData
from real_data import cells_of, load
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.kernel_ridge import KernelRidge
from threadpoolctl import threadpool_limits

import tmtl.sc as ts
from tmtl.analysis.panels import _panel, _weights
from tmtl.arrays import Measurement, clr
from tmtl.model import balanced_rows

STUDIES = ("liu2021_pbmc", "pbmc10k", "pbmc5k")
SEEDS = (0, 1, 2)
JUDGE_CELLS = 3000
MIN_TARGET_CELLS = 20


def dense(matrix):
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, np.float32)


def log_normalised(rna):
    rna = rna.copy()
    sc.pp.normalize_total(rna)
    sc.pp.log1p(rna)
    return rna


@dataclass(frozen=True, eq=False)
class Task:
    reference: MuData
    query: MuData
    keys: dict

    def panel(self, n_genes=50, **options):
        return ts.tl.gene_panel(self.reference, n_genes, **self.keys, **options)

    @property
    def smallest_types(self):
        sizes = self.reference.obs["cell_type"].value_counts()
        in_query = self.query.obs["cell_type"].value_counts().reindex(sizes.index)
        return list(sizes.index[(sizes >= MIN_TARGET_CELLS) & (in_query >= MIN_TARGET_CELLS)][-3:])

    def judge(self, genes, cell_types=None):
        """The score within types or, with `cell_types`, the mean of their own scores."""
        labels = self.query.obs["cell_type"].to_numpy(str)
        is_scored = np.isin(labels, labels if cell_types is None else cell_types)
        codes = self.reference.obs["cell_type"].cat.codes.to_numpy()
        rows = balanced_rows(codes, np.random.default_rng(0), JUDGE_CELLS)
        training = dense(self.reference["rna"][:, genes].X)[rows]
        counts = np.vstack([training, dense(self.query["rna"][:, genes].X)[is_scored]])
        totals = counts.sum(axis=1, keepdims=True)
        X = np.log1p(np.hstack([counts / np.maximum(totals, 1) * np.median(totals[: len(rows)]), totals]))
        Y = clr(dense(self.reference["prot"].X))[rows]
        learner = KernelRidge(alpha=1.5, kernel="rbf", gamma=0.5 / float(X[: len(rows)].var(axis=0).sum()))
        predicted = learner.fit(X[: len(rows)], Y - Y.mean(axis=0)).predict(X[len(rows) :])
        measured = self.measured.take(is_scored)
        if cell_types is None:
            return np.nanmean(measured.score(predicted, labels))
        masks = [labels[is_scored] == name for name in cell_types]
        return np.nanmean([measured.take(mask).score(predicted[mask]) for mask in masks])

    @cached_property
    def measured(self):
        return Measurement.of(dense(self.query["prot"].X))

    def trained_score(self, genes):
        model = ts.tl.train(self.reference, genes=genes, progress=False, **self.keys)
        predicted = ts.tl.predict(self.query["rna"][:, genes].copy(), model, progress=False)
        return ts.tl.evaluate(predicted, self.query, groupby="cell_type")["pearson_within"].mean()


@cache
def task_of(name):
    mdata = load(name)
    if "cell_type" not in mdata.obs:
        scores = sc.pp.pca(dense(log_normalised(mdata["rna"]).X), 30, svd_solver="randomized", random_state=0)
        mdata.obs["cell_type"] = pd.Categorical(KMeans(8, n_init=3, random_state=0).fit_predict(scores).astype(str))
    if name == "liu2021_pbmc":
        batches = mdata.obs["batch"]
        return Task(cells_of(mdata, batches == "B2"), cells_of(mdata, batches == "B3"), {"sample_key": "donor"})
    is_query = np.random.default_rng(0).random(mdata.n_obs) < 0.3
    return Task(cells_of(mdata, ~is_query), cells_of(mdata, is_query), {})


def variable_genes(mdata, n_genes):
    rna = log_normalised(mdata["rna"])
    is_variable = sc.pp.highly_variable_genes(rna, n_top_genes=n_genes, inplace=False)["highly_variable"]
    by_counts = sc.pp.highly_variable_genes(mdata["rna"], n_top_genes=n_genes, flavor="seurat_v3", inplace=False)
    by_variance = np.argsort(-dense(rna.X).var(axis=0))[:n_genes]
    return [rna.var_names[np.asarray(chosen)] for chosen in (is_variable, by_counts["highly_variable"], by_variance)]


def markers(mdata, n_genes):
    """Each type's best marker, then each one's second best, and so on."""
    rna = log_normalised(mdata["rna"])
    rna.obs["cell_type"] = mdata.obs["cell_type"]
    sizes = rna.obs["cell_type"].value_counts()
    sc.tl.rank_genes_groups(rna, "cell_type", groups=list(sizes.index[sizes >= 10]), method="t-test")
    return pd.unique(pd.DataFrame(rna.uns["rank_genes_groups"]["names"]).to_numpy().ravel())[:n_genes]


def forward_selection(mdata, n_genes):
    """The gene that most lowers the squared error of all standardised proteins, again and again."""
    X = dense(log_normalised(mdata["rna"]).X)
    X -= X.mean(axis=0)
    Y = clr(dense(mdata["prot"].X))
    Y = (Y - Y.mean(axis=0)) / (Y.std(axis=0) + 1e-6)
    cross, squares, rows, chosen = X.T @ Y, (X**2).sum(axis=0), [], []
    for _ in range(n_genes):
        gains = (cross**2).sum(axis=1) / (squares + 1)
        gains[chosen] = -1
        chosen.append(best := gains.argmax())
        row = (X.T @ X[:, best] - sum(earlier * earlier[best] for earlier in rows)) / np.sqrt(squares[best])
        cross = cross - np.outer(row, cross[best] / np.sqrt(squares[best]))
        squares = np.maximum(squares - row**2, 0)
        rows.append(row)
    return mdata["rna"].var_names[chosen]


def default_panels(task):
    panels = [task.panel(rng=seed).index for seed in SEEDS]
    return {
        "50 chosen genes": np.mean([task.judge(genes) for genes in panels]),
        "Three smallest types": np.mean([task.judge(genes, task.smallest_types) for genes in panels]),
    }


def targeted_panels(task):
    types = task.smallest_types
    return {"As `targets`": np.mean([task.judge(task.panel(rng=seed, targets=types).index, types) for seed in SEEDS])}


def quality(task):
    panel = task.panel()
    shuffled = task.reference.copy()
    shuffled["prot"].X = shuffled["prot"].X[np.random.default_rng(0).permutation(shuffled.n_obs)]
    alone = [task.judge(task.panel(targets=[name]).index, [name]) for name in task.smallest_types]
    rivals = {
        "50 by forward selection": task.judge(forward_selection(task.reference, 50)),
        "100 markers": task.judge(markers(task.reference, 100)),
        "100 variable, best ranking": max(task.judge(genes) for genes in variable_genes(task.reference, 100)),
    }
    stated = {
        "Each as sole target": np.mean(alone),
        "Stated score": panel["score"].iloc[-1],
        "Reached by `train`": task.trained_score(panel.index),
        "Stated, proteins shuffled": ts.tl.gene_panel(shuffled, 50, **task.keys)["score"].iloc[-1],
    }
    return rivals | default_panels(task) | targeted_panels(task) | stated


def cpu_seconds(function, *arguments, **options):
    start = time.process_time()
    function(*arguments, **options)
    return time.process_time() - start


def times(task):
    quarter = cells_of(task.reference, np.arange(task.reference.n_obs) % 4 == 0)
    ts.tl.train(cells_of(quarter, np.arange(quarter.n_obs) < 300), progress=False)  # imports and compilation
    ts.tl.gene_panel(quarter, 5)
    panel = cpu_seconds(task.panel, 300)
    return {
        "CPU seconds, 300 genes": panel,
        "Relative to `train`": panel / cpu_seconds(ts.tl.train, task.reference, progress=False, **task.keys),
        "Relative to quarter size": panel / cpu_seconds(ts.tl.gene_panel, quarter, 300, **task.keys),
    }


def ablations(task):
    no_fit = (_panel, "fitted_proteins", lambda candidates, _: candidates.proteins.within)
    switches = [
        ("No joint-sparse fit", no_fit, default_panels),
        ("No joint-sparse fit", no_fit, targeted_panels),
        ("No weight for rare types", (_weights, "_SIZE_EXPONENT", 0.0), default_panels),
    ]
    rows = {}
    for name, switch, measure in switches:
        with mock.patch.object(*switch):
            rows |= {f"{name}: {row}": score for row, score in measure(task).items()}
    return rows


def main(parts):
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    for part in parts or ("quality", "time"):
        measure = {"quality": quality, "time": times, "ablations": ablations}[part]
        table = pd.DataFrame({name: measure(task_of(name)) for name in STUDIES})
        print(f"| | {' | '.join(STUDIES)} |\n|{'---|' * (len(STUDIES) + 1)}")
        for name, row in table.iterrows():
            print(f"| {name} | {' | '.join(f'{value:.3f}' for value in row)} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(sys.argv[1:])
