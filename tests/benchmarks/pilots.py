"""What a small or one-sided pilot does to the scores of its study's other cells, on a base that never saw that study.

python tests/benchmarks/pilots.py
"""

import warnings

import numpy as np
import pandas as pd
import real_data
from held_out_studies import model_without

import tmtl.sc as ts
from tmtl.arrays import spread_rows

STUDIES = ("triana2021_bm", "swanson2021_teaseq", "wang2020_pbmc")
STUDY_CELLS = 1500
#: The base's types from which each pilot is drawn, and its size.
PILOTS = {
    "50 cells": ("", 50),
    "T cells": (" T|MAIT", 300),
    "B cells": (" B", 50),
    "Monocytes": ("monocyte", 100),
    "400 cells": ("", 400),
}


def changes(name):
    """The change of the mean score with each pilot."""
    base = model_without(name)
    cite = real_data.load(name)
    cite = real_data.cells_of(cite, spread_rows(cite.n_obs, STUDY_CELLS))
    by_base = ts.tl.predict(cite["rna"], base)
    rng = np.random.default_rng(0)
    found = {}
    for title, (pattern, n_cells) in PILOTS.items():
        candidates = np.flatnonzero(by_base.obs["tmtl_domain"].str.contains(pattern))
        in_pilot = np.isin(np.arange(cite.n_obs), rng.permutation(candidates)[:n_cells])
        adapted = ts.tl.train(real_data.cells_of(cite, in_pilot), None, base=base, progress=False)
        predictions = (by_base, ts.tl.predict(cite["rna"], adapted))
        before, after = (ts.tl.evaluate(each[~in_pilot], cite["prot"])["pearson"] for each in predictions)
        found[title] = (after - before).mean()
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(pd.DataFrame({name: changes(name) for name in STUDIES}).round(3).to_string())
