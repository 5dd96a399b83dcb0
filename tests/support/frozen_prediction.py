"""A prediction of human_immune, frozen so that a change to the code cannot move it unnoticed.

Only a rebuilt model or a change of method may move it. Then freeze it again, for the same simulated cells:

    python tests/support/frozen_prediction.py
"""

import warnings
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

import tmtl.sc as ts

FROZEN = Path(__file__).parents[1] / "fixtures" / "predictions" / "human_immune.npz"
N_CELLS, N_COMPARED = 200, 20


def simulated_cells():
    """Poisson counts around the model's prototypes, on a platform that captures each gene at its own rate."""
    model, rng = ts.load_model("human_immune"), np.random.default_rng(0)
    rates = model.imputer.prototypes.rates
    rates = rates[rng.choice(len(rates), N_CELLS)] * rng.lognormal(0, 1.1, rates.shape[1])
    counts = rng.poisson(1200 * rates / rates.sum(axis=1, keepdims=True))
    return counts.clip(max=255).astype(np.uint8), model.genes.to_numpy(dtype=str)


def outputs(counts, genes):
    query = anndata.AnnData(sparse.csr_matrix(counts, dtype="f4"), var=pd.DataFrame(index=genes.astype(object)))
    arrays = {}
    for name, align in (("aligned", True), ("unaligned", False)):
        with warnings.catch_warnings(action="ignore"):
            predicted = ts.tl.predict(query, align=align, interval=0.9)[:N_COMPARED]
        arrays[f"{name}_X"] = np.array(predicted.X)
        arrays[f"{name}_positive"] = np.array(predicted.layers["positive"])
        arrays[f"{name}_upper"] = np.array(predicted.layers["upper"])
        arrays[f"{name}_probabilities"] = np.array(predicted.obsm["tmtl_probabilities"])
        arrays[f"{name}_expected_pearson"] = predicted.var["expected_pearson"].to_numpy()
    return arrays


if __name__ == "__main__":
    counts, genes = [np.load(FROZEN)[name] for name in ("counts", "genes")] if FROZEN.exists() else simulated_cells()
    np.savez_compressed(FROZEN, counts=counts, genes=genes, **outputs(counts, genes))
