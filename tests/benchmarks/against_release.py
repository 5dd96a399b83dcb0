"""Train and predict on the four tasks with this checkout, with an earlier one and with the cheap recipe, in turns.

    git worktree add ../earlier ecfa070 && python tests/benchmarks/against_release.py ../earlier

Each runs in a process of its own on one thread, after a toy fit, so that imports and compiling are not timed.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import anndata
import mudata
import numpy as np
import pandas as pd


def timed(folder):
    """Print the CPU seconds of all tasks, and save their predictions."""
    import tmtl.sc as ts

    warnings.simplefilter("ignore")
    ts.tl.train(ts.datasets.simulated(n_cells=300, n_genes=60, n_proteins=8), progress=False)
    seconds = 0
    for path in sorted(Path(folder).glob("*.h5mu")):
        reference, query = mudata.read_h5mu(path), anndata.read_h5ad(path.with_suffix(".h5ad"))
        start = time.process_time()
        predicted = ts.tl.predict(query, ts.tl.train(reference, domain_key="cell_type", progress=False))
        seconds += time.process_time() - start
        predicted.to_df().to_pickle(path.with_suffix(".pickle"))
    print(json.dumps(seconds))


def main():
    from imputation import cheap_recipe
    from imputation_tasks import TASKS, correlations, load_task

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("earlier", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    arguments, tasks, rows = parser.parse_args(), [load_task(name) for name in TASKS], []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for i, (reference, query, _) in enumerate(tasks):
            reference.write(f"{folder}/{i}.h5mu")
            query.write_h5ad(f"{folder}/{i}.h5ad")
        for _ in range(arguments.rounds):
            for name, root in (("earlier", arguments.earlier), ("now", Path(__file__).parents[2])):
                environment = os.environ | {"PYTHONPATH": str(root.resolve() / "src")}
                seconds = json.loads(
                    subprocess.check_output([sys.executable, __file__, "timed", folder], env=environment)
                )
                tables = [pd.read_pickle(f"{folder}/{i}.pickle") for i in range(len(tasks))]
                rows.append(
                    (
                        name,
                        seconds,
                        *np.mean([correlations(t, task[2]) for t, task in zip(tables, tasks, strict=True)], 0),
                    )
                )
            start = time.process_time()
            values = [cheap_recipe(r["rna"].X, query.X, r["prot"].X.toarray()) for r, query, _ in tasks]
            seconds, tables = (
                time.process_time() - start,
                [pd.DataFrame(v, columns=t[0]["prot"].var_names) for v, t in zip(values, tasks, strict=True)],
            )
            rows.append(
                (
                    "recipe",
                    seconds,
                    *np.mean([correlations(t, task[2]) for t, task in zip(tables, tasks, strict=True)], 0),
                )
            )
    table = (
        pd.DataFrame(rows, columns=["method", "CPU seconds", "correlation", "within types"]).groupby("method").median()
    )
    print(table.assign(times_now=table["CPU seconds"] / table.loc["now", "CPU seconds"]).round(3).to_string())


if __name__ == "__main__":
    timed(sys.argv[2]) if sys.argv[1:2] == ["timed"] else main()
