"""What the features of flavor="full" gain over the paper's: python tests/benchmarks/flavors.py [data sets]

Both sides get the cells, the proteins and the CLR values that the paper's flavor keeps, and the same splits, so only
the features differ. Cell types have 40 cells or more (100 in liu2021_pbmc, whose batches are fitted one by one). The
score is `adaptive`'s relative MSE on test cells, averaged over splits, cell types and then batches.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import real_data

import tmtl.sc as ts

GOALS = dict(zip(real_data.NAMES, (0.035, 0.035, 0.02, 0.02), strict=True))


def batches_of(name):
    mdata = real_data.load(name)
    if name != "liu2021_pbmc":
        return {"all": (real_data.cells_of(mdata, mdata.obs["cell_type"] != "unknown"), 40)}
    return {batch: (real_data.cells_of(mdata, mdata.obs["batch"] == batch), 100) for batch in ("B1", "B2", "B3")}


def both_flavors(raw, min_cells):
    with warnings.catch_warnings(action="ignore"):  # of the dropped cell types
        paper = ts.pp.prepare(raw, min_cells=min_cells, copy=True)
        full = real_data.cells_of(raw, raw.obs_names.isin(paper.obs_names))
        ts.pp.prepare(full, flavor="full")
    assert full.obs_names.equals(paper.obs_names)
    full.mod["prot"] = paper["prot"].copy()
    return {"paper": paper, "full": full}


def compare(raw, min_cells, n_splits):
    row, errors = {}, {}
    for flavor, mdata in both_flavors(raw, min_cells).items():
        start = time.process_time()
        ts.tl.tmtl(mdata, methods="adaptive", n_splits=n_splits, progress=False)
        errors[flavor] = ts.get.scores(mdata).set_index(["domain", "split"])["relative_mse"]
        row |= {
            flavor: errors[flavor].mean(),
            f"{flavor} genes": mdata["rna"].var["tmtl_selected"].sum(),
            f"{flavor} CPU s": round(time.process_time() - start),
        }
    gains = errors["paper"] - errors["full"]
    by_type = gains.groupby("domain", observed=True).mean()
    return row | {
        "gain": gains.mean(),
        "its SE over splits": gains.groupby("split").mean().sem(),
        "types that gain": f"{(by_type > 0).sum()} of {len(by_type)}",
        "proteins": mdata["prot"].var["tmtl_selected"].sum(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=real_data.NAMES)
    parser.add_argument("--n-splits", type=int, default=3)
    arguments = parser.parse_args()
    missed = []
    for name in arguments.names:
        gains = []
        for batch, data in batches_of(name).items():
            row = compare(*data, arguments.n_splits)
            gains.append(row["gain"])
            print(pd.DataFrame([row], [f"{name} {batch}"]).round(4).to_string(), flush=True)
        gain = np.mean(gains)
        print(f"Mean gain {gain:.4f}; the goal is {GOALS[name]}.\n", flush=True)
        missed += [name] * bool(gain < GOALS[name])
    raise SystemExit(f"Below the goal: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
