"""Train on a reference and predict a query from its RNA alone: tmtl beside its peers, each on one thread.

    python tests/benchmarks/imputation.py --peers peers/bin/python --cache FOLDER

imputation_peers.py says how to make the peers' environment. With --cache, their predictions and times are kept and
used again; without, everything is timed in this run. `--tasks further` runs other pairs of the same data sets.
totalVI trains for 100 epochs, unless `--totalvi-default-epochs` leaves that to it (up to 400). To try that on one task:

    python tests/benchmarks/imputation.py --peers peers/bin/python --totalvi-default-epochs --only "teaseq to wang"
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from imputation_tasks import FURTHER_TASKS, TASKS, clr, clr_correlations, load_task, own_mrna, protein_scores
from scipy import linalg, sparse

HERE = Path(__file__).parent
DEEP = ("totalVI", "sciPENN")
EPOCHS = 100
MEASURES = ("Score", "Score within types", "Correlation with the CLR", "Correlation with the CLR within types")
N_NEIGHBOURS = 30
N_RECIPE_GENES, N_COMPONENTS, N_LANDMARKS = 2000, 100, 2000


def lognormalized(counts):
    return np.log1p(counts.toarray() * (1e4 / np.maximum(np.asarray(counts.sum(axis=1)), 1)), dtype=np.float32)


def z_within_cells(values):
    return (values - values.mean(axis=1, keepdims=True)) / np.maximum(values.std(axis=1, keepdims=True), 1e-9)


def sclinear(reference, query, proteins, *, z_first):
    """LogNormalize, 300 SVD components and least squares, with a z-score within cells before or after the SVD."""
    from sklearn.decomposition import TruncatedSVD
    from sklearn.linear_model import LinearRegression

    before, after = (z_within_cells, np.asarray) if z_first else (np.asarray, z_within_cells)
    train, new = before(lognormalized(reference)), before(lognormalized(query))
    svd = TruncatedSVD(min(300, train.shape[1] - 1), random_state=0).fit(train)
    return LinearRegression().fit(after(svd.transform(train)), clr(proteins)).predict(after(svd.transform(new)))


def neighbours(reference, query, proteins):
    """The mean of the nearest reference cells by cosine, in 30 components, with each side centred on itself."""
    from sklearn.decomposition import PCA
    from sklearn.neighbors import KNeighborsRegressor

    train, new = (values - values.mean(axis=0) for values in map(lognormalized, (reference, query)))
    pca = PCA(30, svd_solver="randomized", random_state=0).fit(train)
    model = KNeighborsRegressor(N_NEIGHBOURS, metric="cosine").fit(pca.transform(train), clr(proteins))
    return model.predict(pca.transform(new))


def cheap_recipe(reference_counts, query_counts, protein_counts):
    """The average of nearest neighbours and kernel ridge, on the principal components of the most variable genes.

    The RNA counts share their columns. The protein counts are dense, and the result is on their CLR scale.
    Kernel ridge takes k(a, b) = exp(cosine - 1) on landmarks L, and solves (K_nL' K_nL + K_LL) w = K_nL' (y - mean).
    """
    from sklearn.decomposition import PCA
    from sklearn.neighbors import KNeighborsRegressor
    from sklearn.preprocessing import normalize

    train, new = (normalize(sparse.csr_matrix(x, dtype=np.float32), "l1") for x in (reference_counts, query_counts))
    for values in (train, new):
        values.data = np.log1p(1e4 * values.data)
    variances = np.ravel(train.power(2).mean(axis=0)) - np.ravel(train.mean(axis=0)) ** 2
    genes = np.argsort(-variances)[:N_RECIPE_GENES]
    train, new = (values - values.mean(axis=0) for values in (train[:, genes].toarray(), new[:, genes].toarray()))
    pca = PCA(min(N_COMPONENTS, *train.shape), svd_solver="randomized", random_state=0)
    train, new = pca.fit_transform(train), pca.transform(new)
    target = clr(protein_counts)

    # At unit length, the nearest by distance are the nearest by cosine, and scikit-learn finds those sooner.
    nearest = KNeighborsRegressor(N_NEIGHBOURS).fit(normalize(train[:, :30]), target).predict(normalize(new[:, :30]))

    train, new = (normalize(values).astype(np.float64) for values in (train, new))
    landmarks = train[np.random.default_rng(0).permutation(len(train))[:N_LANDMARKS]]
    kernel, mean = np.exp(train @ landmarks.T - 1), target.mean(axis=0)
    gram = kernel.T @ kernel + np.exp(landmarks @ landmarks.T - 1) + 1e-6 * np.eye(len(landmarks))
    weights = linalg.solve(gram, kernel.T @ (target - mean), assume_a="pos")
    return (nearest + np.exp(new @ landmarks.T - 1) @ weights + mean) / 2


RECIPES = {
    "scLinear, z-score first": lambda *data: sclinear(*data, z_first=True),
    "scLinear, SVD first": lambda *data: sclinear(*data, z_first=False),
    "nearest neighbours": neighbours,
    "neighbours and kernel ridge": cheap_recipe,
}


def run_tmtl(name, folder):
    """In a process of its own, as the deep models are. A toy fit first, so that imports and compiling are not timed."""
    import tmtl.sc as ts

    reference, query, _ = load_task(name)
    warnings.simplefilter("ignore")  # of small types and another depth
    ts.tl.train(ts.datasets.simulated(n_cells=300, n_genes=60, n_proteins=8), progress=False)
    start = time.process_time()
    model = ts.tl.train(reference, domain_key="cell_type", progress=False)
    predicted = ts.tl.predict(query, model).to_df()[reference["prot"].var_names]
    np.savez(Path(folder) / "tmtl.npz", predicted=predicted.to_numpy(), seconds=time.process_time() - start)


def run(method, name, folder, peers, epochs):
    """The predictions and the CPU seconds."""
    reference, query, _ = load_task(name)
    data = (reference["rna"].X, query.X, reference["prot"].X.toarray())
    if method in RECIPES:
        start = time.process_time()
        return RECIPES[method](*data), time.process_time() - start
    folder.mkdir(parents=True, exist_ok=True)
    if method == "tmtl":
        subprocess.run([sys.executable, __file__, "--tmtl-into", name, folder], check=True)
    elif not (folder / f"{method}.npz").exists():
        sparse.save_npz(folder / "reference.npz", data[0])
        sparse.save_npz(folder / "query.npz", data[1])
        np.save(folder / "proteins.npy", data[2])
        with (folder / f"{method}.log").open("w") as log:
            command = [peers, HERE / "imputation_peers.py", method, folder.resolve(), str(epochs)]
            subprocess.run(command, stdout=log, stderr=log, check=True)
    with np.load(folder / f"{method}.npz") as stored:
        return stored["predicted"], float(stored["seconds"])


def against_own_mrna(scores):
    """By task, from each method's and task's `protein_scores`."""
    columns = {}
    for name in (task for method, task in scores if method == "tmtl"):
        rival = protein_scores(own_mrna(name), load_task(name)[2])
        ours = scores["tmtl", name].loc[rival.index]
        columns[name] = {
            "proteins in all": len(scores["tmtl", name]),
            "with a gene": len(rival),
            "tmtl": ours["overall"].mean(),
            "tmtl within types": ours["within"].mean(),
            "own mRNA": rival["overall"].mean(),
            "own mRNA within types": rival["within"].mean(),
            "proteins for which own mRNA is ahead": (rival["overall"] >= ours["overall"]).sum(),
        }
    table = pd.DataFrame(columns)
    return table.assign(mean=table.mean(axis=1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", help="The Python of the peers' environment. Without it, they are left out.")
    parser.add_argument("--cache", type=Path)
    parser.add_argument("--tasks", choices=["main", "further"], default="main")
    parser.add_argument("--only", metavar="TASK", choices=[*TASKS, *FURTHER_TASKS], help="Run one of the tasks.")
    parser.add_argument("--totalvi-default-epochs", action="store_true", help="Run it in place of the two deep peers.")
    parser.add_argument("--tmtl-into", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.tmtl_into:
        return run_tmtl(*arguments.tmtl_into)
    deep, epochs = (("totalVI",), "default") if arguments.totalvi_default_epochs else (DEEP, EPOCHS)
    rows, scores = [], {}
    with tempfile.TemporaryDirectory() as scratch:
        for method in (*(deep if arguments.peers else ()), *RECIPES, "tmtl"):
            for i, name in enumerate(TASKS if arguments.tasks == "main" else FURTHER_TASKS):
                if arguments.only not in (None, name):
                    continue
                folder = (arguments.cache or Path(scratch)) / f"{arguments.tasks}-{i}-{epochs}"
                predicted, seconds = run(method, name, folder, arguments.peers, epochs)
                reference, _, truth = load_task(name)
                table = pd.DataFrame(predicted, columns=reference["prot"].var_names)
                scores[method, name] = protein_scores(table, truth)
                rows.append((method, name, *scores[method, name].mean(), *clr_correlations(table, truth), seconds))
                print(*rows[-1], sep="\t", flush=True)
    results = pd.DataFrame(rows, columns=["method", "task", *MEASURES, "CPU seconds"])
    for measure in MEASURES:
        table = results.pivot_table(measure, "method", "task", sort=False)
        table.loc["lead over the best peer"] = table.loc["tmtl"] - table.drop("tmtl").max()
        print(f"\n{measure}\n{table.assign(mean=table.mean(axis=1)).round(3).to_string()}")
    print(f"\nOn the proteins whose gene the query has\n{against_own_mrna(scores).round(3).to_string()}")
    seconds = results.groupby("method", sort=False)["CPU seconds"].sum().to_frame()
    print(f"\n{seconds.assign(times_tmtl=seconds / seconds.loc['tmtl']).round(1).to_string()}")


if __name__ == "__main__":
    main()
