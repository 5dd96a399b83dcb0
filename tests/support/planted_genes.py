"""Simulated CITE-seq in which it is known which gene tells of which protein."""

import anndata
import mudata
import numpy as np
import pandas as pd
from scipy import sparse

from tmtl.data import no_pulling

SIZES = {"T": 700, "B": 500, "Rare": 120}
#: Each of these genes drives its protein in every type.
DRIVERS = {"DRIVER1": "CD38", "DRIVER2": "CD27", "XIST": "CD28"}
#: Each of these is expressed in one type, and drives its protein there.
LOCAL_DRIVERS = {"RARE": ("Rare", "CD25"), "COMMON": ("T", "CD69")}
BYSTANDERS = ["CD45", "CD44", "CD47", "CD48", "CD52", "CD58", "CD59", "CD99"]


def planted(seed=0, n_noise_genes=40):
    """MARKER tells B cells, which carry CD19. COPY says what DRIVER1 does."""
    rng = np.random.default_rng(seed)
    types = rng.permutation(np.repeat(list(SIZES), list(SIZES.values())))
    states = pd.DataFrame(rng.normal(size=(len(types), 5)), columns=[*DRIVERS, *LOCAL_DRIVERS])
    genes = 2.5 + 0.8 * states
    genes["COPY"] = genes["DRIVER1"]
    genes["MARKER"] = np.where(types == "B", 3, -2)
    noise = rng.normal(2, 0.8, (len(types), n_noise_genes))
    genes = genes.join(pd.DataFrame(noise).add_prefix("NOISE"))

    proteins = 5 + 0.5 * states[list(DRIVERS)].rename(columns=DRIVERS)
    proteins["CD19"] = np.where(types == "B", 6, 3)
    for gene, (cell_type, protein) in LOCAL_DRIVERS.items():
        genes[gene] = np.where(types == cell_type, genes[gene], -9)
        proteins[protein] = 5 + 0.5 * states[gene] * (types == cell_type)
    proteins[[*BYSTANDERS, "IgG1 isotype"]] = 4
    proteins += rng.normal(0, 0.25, proteins.shape)

    obs = pd.DataFrame(index=[f"cell{seed}_{number}" for number in range(len(types))])
    labels = obs.assign(cell_type=types, donor=rng.choice(list("abcdefgh"), len(types)))
    counts = sparse.csr_matrix(rng.poisson(np.exp(genes)), dtype="f4")
    rna = anndata.AnnData(counts, labels, pd.DataFrame(index=genes.columns))
    prot = anndata.AnnData(rng.poisson(np.exp(proteins)).astype("f4"), obs, pd.DataFrame(index=proteins.columns))
    with no_pulling():
        return mudata.MuData({"rna": rna, "prot": prot})
