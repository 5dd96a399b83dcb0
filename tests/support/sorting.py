"""Simulated cells in which it is known which gate is right, and what it should yield."""

import anndata
import numpy as np
import pandas as pd

#: Each group's cells and antigens. "Twin" has those of "B".
GROUPS = {
    "CD4 T": (600, ["CD3", "CD4"]),
    "Treg": (100, ["CD3", "CD4", "CD25"]),
    "CD8 T": (400, ["CD3", "CD8"]),
    "Monocyte": (400, ["CD4", "CD14", "CD25"]),
    "B": (250, ["CD19"]),
    "Twin": (250, ["CD19"]),
}
PROTEINS = ["CD3", "CD4", "CD8", "CD14", "CD19", "CD25", "CD326"]


def carried(times=1):
    """Each cell's label, and whether it carries each protein."""
    labels = np.repeat(list(GROUPS), [times * size for size, _ in GROUPS.values()])
    obs = pd.DataFrame({"cluster": pd.Categorical(labels)}, [f"cell{number}" for number in range(len(labels))])
    return obs, pd.DataFrame([np.isin(PROTEINS, GROUPS[label][1]) for label in labels], obs.index, PROTEINS)


def prediction(noise=0.4, times=1):
    """Carriers lie 2 above the other cells. A measurement would add `noise`."""
    obs, carriers = carried(times)
    values = 1 + 2 * carriers + np.random.default_rng(0).normal(0, 0.1, carriers.shape)
    expected = values.std() / np.hypot(values.std(), noise)
    var = pd.DataFrame({"sd": values.std(), "expected_pearson": expected, "pearson": expected})
    return anndata.AnnData(np.array(values, np.float32), obs.assign(tmtl_domain="any", tmtl_novel=False), var)


def measurement(noise=0.4):
    """Antibody counts of the same cells."""
    obs, carriers = carried()
    rng = np.random.default_rng(1)
    counts = rng.poisson(np.exp(3 + 2 * carriers + rng.normal(0, noise, carriers.shape)))
    return anndata.AnnData(counts.astype(np.float32), obs, pd.DataFrame(index=PROTEINS))


def markers(steps):
    return set(steps["protein"] + steps["sign"])


def kept_by(steps, values):
    """The mask of the rows of a table that pass all steps."""
    kept = np.ones(len(values), bool)
    for step in steps.itertuples():
        kept &= (values[step.protein].to_numpy() > step.threshold) == (step.sign == "+")
    return kept
