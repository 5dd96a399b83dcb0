"""What the score gives to useless predictions and failed stains, and what `evaluate` costs.

    python tests/benchmarks/scores.py [controls] [stains] [memory]

It needs TMTL_DATA_DIR, and tests/ on PYTHONPATH. `memory` needs Linux.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from support import measured_studies as studies

import tmtl.sc as ts
from tmtl.data import as_dense

DATA = Path(os.environ.get("TMTL_DATA_DIR", ""))
ISOTYPES = {"pbmc1k": "IgG1_control_TotalSeqC", "mimitou2019_eccite": "IgG1"}
N_CELLS = 80_000


def controls():
    """human_immune's predictions, and what stands in for them. Each control is shown at its best."""
    columns = {}
    for name in ("pbmc1k", "pbmc10k", "stuart"):
        cite = studies.read_study(DATA, name)
        predicted = ts.tl.predict(cite)
        scores = ts.tl.evaluate(predicted, cite)
        rivalled = scores.dropna(subset="own_mrna")
        useless, _, shifts = zip(*studies.useless_scores(predicted, cite), strict=True)
        columns[name] = {
            "antibodies": len(scores),
            "mean score": scores["pearson"].mean(),
            "expected": predicted.var["expected_pearson"][scores.index].mean(),
            "with a gene": len(rivalled),
            "their mean score": rivalled["pearson"].mean(),
            "their own mRNA": rivalled["own_mrna"].mean(),
            "a constant or noise, at most": max(useless),
            "shift of the other scores": max(shifts),
            "a dead stain, at most": dead_stain(predicted, cite),
        }
    print(pd.DataFrame(columns).round(3).to_string())
    for name, control in ISOTYPES.items():
        cite = studies.read_study(DATA, name)
        rows = pd.DataFrame(studies.isotype_scores(ts.tl.predict(cite), cite, control))
        n_passed = rows["verdict"].isin(studies.PREDICTED).sum()
        print(f"{name}'s isotype as {len(rows)} antigens: at most {rows['pearson'].max():.2f}, {n_passed} predicted")


def dead_stain(predicted, cite):
    """A simulated bright stain that follows only a factor by which all of a cell's counts are thinned.

    It is scored against each predicted protein, and against what a model would learn from its CLR: the mirror of the
    other stains.
    """
    from tmtl.arrays import Measurement

    rng, counts = np.random.default_rng(0), studies.counts_of(cite)
    factors = np.minimum(rng.lognormal(-0.9, 0.4, len(counts)), 1)
    panel = np.c_[rng.poisson(50 * factors / factors.mean()), rng.binomial(counts.astype(int), factors[:, None])]
    mirror = -np.log1p(counts).mean(axis=1).groupby(predicted.obs["tmtl_domain"], observed=True).transform("mean")
    candidates = np.c_[mirror, predicted.X]
    return Measurement.of(panel).take(columns=np.zeros(candidates.shape[1], int)).score(candidates).max()


def stains():
    """All of yokoi2023_gut, untouched and with CD27 replaced by background in two donors."""
    untouched = studies.read_yokoi(DATA)
    antibody = next(name for name in untouched["prot"].var_names if name.startswith("CD27"))
    predicted = ts.tl.predict(untouched)
    for name, cite in [
        ("untouched", untouched),
        ("CD27 dead", studies.with_failed_stain(untouched, antibody, ["55", "61"])),
    ]:
        scores = ts.tl.evaluate(predicted, cite["prot"], sample_key="donor")
        model = ts.tl.train(cite, batch_key="donor", progress=False)
        by_train = ts.get.protein_scores(model).groupby("protein", observed=True)["failed_stains"].first()
        for tool, failed in [("evaluate", scores["failed_samples"]), ("train", by_train)]:
            print(f"{name}, {tool}: of {12 * len(failed)} stains, these failed: {failed[failed != ''].to_dict()}")


def memory():
    """liu2021_pbmc's cells and 192 antibodies, repeated. The objects are loaded in a new process."""
    cite = studies.read_study(DATA, "liu2021_pbmc")
    rows = np.arange(N_CELLS) % cite.n_obs
    parts = {"rna": cite["rna"], "prot": cite["prot"], "predicted": ts.tl.predict(cite)}
    with tempfile.TemporaryDirectory() as folder:
        for name, part in parts.items():
            obs = part.obs.iloc[rows].set_axis([f"cell{row}" for row in range(N_CELLS)])
            obs["donor"] = cite.obs["donor"].array[rows]
            values = part.X[rows] if name == "rna" else as_dense(part.X)[rows]
            anndata.AnnData(values, obs, part.var, part.uns).write_h5ad(f"{folder}/{name}.h5ad")
        for way in ("--function", "--command"):
            subprocess.run([sys.executable, __file__, way, folder], check=True)


def gigabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


def by_command(folder):
    from tmtl.cli import main

    main(["evaluate", f"{folder}/rna.h5ad", f"{folder}/prot.h5ad", "--out", f"{folder}/scores.csv"])
    print(f"tmtl evaluate, which also predicts: {gigabytes('VmHWM'):.2f} GB in all")


def by_function(folder):
    from mudata import MuData

    predicted = anndata.read_h5ad(f"{folder}/predicted.h5ad")
    cite = MuData({name: anndata.read_h5ad(f"{folder}/{name}.h5ad") for name in ("rna", "prot")})
    before, start = gigabytes("VmRSS"), time.process_time()
    scores = ts.tl.evaluate(predicted, cite)
    seconds, peak = time.process_time() - start, gigabytes("VmHWM")
    print(f"{N_CELLS:,} cells, {len(scores)} antibodies: {seconds:.1f} CPU s, and {peak - before:.2f} GB", end=" ")
    print(f"beside the {before:.2f} GB of Python and the loaded objects")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of missing genes and absent labels
    if sys.argv[1:2] in (["--function"], ["--command"]):
        {"--function": by_function, "--command": by_command}[sys.argv[1]](sys.argv[2])
    else:
        for section in sys.argv[1:] or ("controls", "stains", "memory"):
            {"controls": controls, "stains": stains, "memory": memory}[section]()
