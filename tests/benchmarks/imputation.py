"""Train on a reference and predict a query from its RNA alone: tmtl beside its peers, each on one thread.

    python tests/benchmarks/imputation.py --peers peers/bin/python --cache FOLDER

imputation_peers.py says how to make the peers' environment. With --cache, their predictions and times are kept and
used again; without, everything is timed in this run. `--tasks further` runs other pairs of the same data sets.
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
from imputation_tasks import FURTHER_TASKS, TASKS, clr, correlations, load_task
from scipy import sparse

HERE = Path(__file__).parent
DEEP = ("totalVI", "sciPENN")
EPOCHS = 100
N_NEIGHBOURS = 30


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


RECIPES = {
    "scLinear, z-score first": lambda *data: sclinear(*data, z_first=True),
    "scLinear, SVD first": lambda *data: sclinear(*data, z_first=False),
    "nearest neighbours": neighbours,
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


def run(method, name, folder, peers):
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
            command = [peers, HERE / "imputation_peers.py", method, folder.resolve(), str(EPOCHS)]
            subprocess.run(command, stdout=log, stderr=log, check=True)
    with np.load(folder / f"{method}.npz") as stored:
        return stored["predicted"], float(stored["seconds"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", help="The Python of the peers' environment. Without it, they are left out.")
    parser.add_argument("--cache", type=Path)
    parser.add_argument("--tasks", choices=["main", "further"], default="main")
    parser.add_argument("--tmtl-into", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.tmtl_into:
        return run_tmtl(*arguments.tmtl_into)
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for method in (*(DEEP if arguments.peers else ()), *RECIPES, "tmtl"):
            for i, name in enumerate(TASKS if arguments.tasks == "main" else FURTHER_TASKS):
                folder = (arguments.cache or Path(scratch)) / f"{arguments.tasks}-{i}"
                predicted, seconds = run(method, name, folder, arguments.peers)
                reference, _, truth = load_task(name)
                table = pd.DataFrame(predicted, columns=reference["prot"].var_names)
                rows.append((method, name, *correlations(table, truth), seconds))
                print(*rows[-1], sep="\t", flush=True)
    results = pd.DataFrame(rows, columns=["method", "task", "overall", "within types", "CPU seconds"])
    for measure in ("overall", "within types"):
        table = results.pivot_table(measure, "method", "task", sort=False)
        table.loc["lead over the best peer"] = table.loc["tmtl"] - table.drop("tmtl").max()
        print(f"\nCorrelation, {measure}\n{table.assign(mean=table.mean(axis=1)).round(3).to_string()}")
    seconds = results.groupby("method", sort=False)["CPU seconds"].sum().to_frame()
    print(f"\n{seconds.assign(times_tmtl=seconds / seconds.loc['tmtl']).round(1).to_string()}")


if __name__ == "__main__":
    main()
