"""Sort gates from RNA alone, judged on the measured antibodies of studies that the model has not seen.

    python tests/benchmarks/sort_gates.py              # the table and the control of docs/evidence/gates.md
    python tests/benchmarks/sort_gates.py --log-counts # judged on log counts, and not on their CLR
    python tests/benchmarks/sort_gates.py --time

Each rival names up to four markers and their signs. As someone at the sorter would, the judge sets their thresholds on
half of the measured cells, and takes F1 on the other half. The models come from held_out_studies.py.
"""

import argparse
import logging
import os
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from held_out_studies import NAMES, model_without
from real_data import cells_of, load
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.model_selection import StratifiedKFold

import tmtl.sc as ts
from tmtl.analysis.evaluation import smoothed_mrna
from tmtl.analysis.gates._search import GateSearch
from tmtl.arrays import clr, spread_rows
from tmtl.data.names import canonical_genes, match_antibodies

N_CELLS = 6000
N_CLUSTERS = 10
MIN_GROUP = 40
N_MARKERS = 4
STUART = "stuart2019_bmcite"


@dataclass
class Study:
    """All arrays are cells by the antibodies that the study measured and the model predicts."""

    predicted: anndata.AnnData
    measured: dict[str, np.ndarray]
    mrna: np.ndarray
    smoothed: np.ndarray


def read(name):
    """Its cells, and a model that has not seen them. Of liu, one batch is taken, as one tube would be."""
    if name == STUART:
        return ts.read(Path(os.environ["TMTL_DATA_DIR"]) / f"{STUART}.h5mu"), ts.load_model("human_immune")
    cite = load(name)
    if name == "liu2021_pbmc":
        cite = cells_of(cite, cite.obs["batch"] == "B3")
    return cells_of(cite, spread_rows(cite.n_obs, N_CELLS)), model_without(name)


def prepare(cite, model):
    rna = cite["rna"]
    predicted = ts.tl.predict(rna, model)
    antibodies = ts.get.antibodies(cite["prot"].var_names).query("kind == 'antigen'")
    counts = cite["prot"].to_df()[antibodies.index].to_numpy(np.float32)
    columns = match_antibodies(predicted.var_names, antibodies.index)
    predicted = predicted[:, columns >= 0].copy()
    columns = columns[columns >= 0]

    logs = rna.copy()
    sc.pp.normalize_total(logs, target_sum=1e4)
    sc.pp.log1p(logs)
    positions = {symbol: position for position, symbol in enumerate(canonical_genes(rna.var))}
    genes = np.array([positions.get(symbol, -1) for symbol in antibodies["gene"].iloc[columns]])
    assert (genes >= 0).any(), "the rival has no genes"
    mrna = logs.X[:, genes].toarray() * (genes >= 0)
    smoothed = smoothed_mrna(rna.X, np.maximum(genes, 0)) * (genes >= 0)
    predicted.obs["cluster"] = clusters(logs)
    measured = {"clr": clr(counts)[:, columns], "log": np.log1p(counts[:, columns])}
    return Study(predicted, measured, mrna, smoothed)


def clusters(logs):
    if logs.n_vars > 2000:
        sc.pp.highly_variable_genes(logs, n_top_genes=2000, subset=True)
    sc.pp.scale(logs, max_value=10)
    components = PCA(20, svd_solver="randomized", random_state=0).fit_transform(logs.X)
    return KMeans(N_CLUSTERS, n_init=3, random_state=0).fit_predict(components).astype(str)


def f1(kept, in_group):
    return 2 * (kept & in_group).sum() / (kept.sum() + in_group.sum())


def best_cut(values, in_group, n_group):
    """The threshold above which F1 is highest, midway between two cells."""
    order = np.argsort(-values, kind="stable")
    ordered = np.append(values[order], -np.inf)
    scores = 2 * np.cumsum(in_group[order]) / (np.arange(1, len(order) + 1) + n_group)
    best = np.argmax(scores * (ordered[:-1] > ordered[1:]))
    return ordered[best : best + 2].mean()


def sorted_f1(markers, values, in_group, setting, scored):
    """Set each threshold in turn on some cells, three times over, and score the others."""
    signed = values[:, [column for column, _ in markers]] * [sign for _, sign in markers]
    cuts = np.full(len(markers), -np.inf)
    for step in 3 * list(range(len(markers))):
        cuts[step] = -np.inf
        parent = setting[(signed[setting] > cuts).all(axis=1)]
        cuts[step] = best_cut(signed[parent, step], in_group[parent], in_group[setting].sum())
    return f1((signed[scored] > cuts).all(axis=1), in_group[scored])


def search(values, in_group):
    """The markers of tmtl's search on values as they are, and the F1 that those values promise."""
    steps = GateSearch(values, np.zeros(values.shape[1]), in_group, np.ones(len(values)), 0.5).best_gate(N_MARKERS)
    kept = np.ones(len(values), bool)
    for column, sign, threshold in steps:
        kept &= sign * (values[:, column] - threshold) > 0
    return [step[:2] for step in steps], f1(kept, in_group)


def planned(predicted, key, group):
    """The markers of `sort_gates`, and the F1 that it states. No gate means taking all cells."""
    steps = ts.tl.sort_gates(predicted, key, group, n_markers=N_MARKERS)
    if steps.empty:
        return [], f1(np.ones(predicted.n_obs, bool), (predicted.obs[key] == group).to_numpy())
    columns = predicted.var_names.get_indexer(steps["protein"])
    return list(zip(columns, np.where(steps["sign"] == "+", 1, -1), strict=True)), steps["f1"].iloc[-1]


def compare(study, key, group, scale):
    in_group = (study.predicted.obs[key] == group).to_numpy()
    measured = study.measured[scale]
    halves = list(StratifiedKFold(2, shuffle=True, random_state=1).split(measured, in_group))
    chosen = {
        "own mRNA": search(study.mrna, in_group),
        "smoothed mRNA": search(study.smoothed, in_group),
        "no noise": search(study.predicted.X, in_group),
        "sort_gates": planned(study.predicted, key, group),
    }
    row = {
        rival: np.mean([sorted_f1(markers, measured, in_group, *half) for half in halves])
        for rival, (markers, _) in chosen.items()
    }
    row["measured"] = np.mean(
        [sorted_f1(search(measured[a], in_group[a])[0], measured, in_group, a, b) for a, b in halves]
    )
    row["no noise: off by"] = abs(chosen["no noise"][1] - row["no noise"])
    row["bias"] = chosen["sort_gates"][1] - row["sort_gates"]
    row["off by"] = abs(row["bias"])
    return row


def compare_groups(study, key, scale):
    sizes = study.predicted.obs[key].value_counts()
    return pd.DataFrame([compare(study, key, group, scale) for group in sizes.index[sizes >= MIN_GROUP]])


def random_gates(predicted):
    """Whether each of some random subsets gets a gate."""
    rng = np.random.default_rng(1)
    for size in 3 * [20, 50, predicted.n_obs // 10, predicted.n_obs // 2]:
        predicted.obs["drawn"] = rng.permutation(predicted.n_obs) < size
        yield not ts.tl.sort_gates(predicted, "drawn", True).empty


def accuracy(names, scale):
    tables = {}
    gated = []
    for name in (STUART, *names):
        study = prepare(*read(name))
        tables[name] = compare_groups(study, "cluster", scale)
        gated += random_gates(study.predicted)
        if name == STUART:
            labelled = compare_groups(study, "cell_type", scale)
    tables["all clusters"] = pd.concat(tables.values())
    tables["stuart's labels"] = labelled
    summary = pd.DataFrame({name: table.mean() for name, table in tables.items()}).T
    print(summary.assign(groups=[len(table) for table in tables.values()]).round(3).to_string())
    print(f"Random subsets with a gate: {sum(gated)} of {len(gated)}")


def cpu_seconds(function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    return time.process_time() - start, result


def timing():
    """With all the ready model's proteins. The larger queries repeat stuart's cells."""
    cite, model = read(STUART)
    ts.tl.sort_gates(ts.tl.predict(cite["rna"], model), "cell_type", "NK")  # imports and tables
    for n_cells in (1000, 4000, 16_000, 64_000, 256_000):
        query = cite["rna"][np.arange(n_cells) % cite.n_obs].copy()
        query.obs_names_make_unique()
        predicting, predicted = cpu_seconds(ts.tl.predict, query, model)
        gating = max(cpu_seconds(ts.tl.sort_gates, predicted, "cell_type", group)[0] for group in ("NK", "CD4 Naive"))
        print(f"{n_cells:>7,} cells: predict {predicting:.2f} s, gate {gating:.2f} s, ratio {gating / predicting:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help="The studies to leave out in turn. Default: all.")
    parser.add_argument("--log-counts", action="store_true")
    parser.add_argument("--time", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    if args.time:
        timing()
    else:
        accuracy(args.studies or NAMES, "log" if args.log_counts else "clr")


if __name__ == "__main__":
    main()
