"""Draw the README's picture of the study: ``python docs/figures/study.py``."""

from pathlib import Path

import matplotlib.pyplot as plt

import tmtl.sc as ts

ISOTYPE_CONTROLS = ["IgG1Kiso", "IgG2aKiso", "IgG2bKiso", "ratIgG2bKiso"]

mdata = ts.datasets.liu2021_pbmc()
mdata = mdata[mdata.obs["batch"] == "B3"].copy()
ts.pp.prepare(mdata, exclude_proteins=ISOTYPE_CONTROLS)
ts.tl.tmtl(mdata, domain_key="cell_type", methods=["debiased", "target_only"], n_splits=10, progress=False)
genes = ts.tl.associations(mdata, domain_key="cell_type", targets=["CD4_Mem"], sample_key="donor")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.9), layout="constrained")
ts.pl.associations(genes, "CD4_Mem", proteins=5, n_genes=2, ax=right)
ts.pl.transfer_gain(mdata, labels=True, ax=left)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
