"""Real CITE-seq files without a manifest, and the useless predictions and stains that a score must see through."""

import anndata
import numpy as np
from mudata import MuData

import tmtl.sc as ts
from tmtl.data import no_pulling
from tmtl.io import open_input

PREDICTED = {"well predicted", "partly predicted"}
FILES = {"pbmc1k": "formats/1K_pbmc_citeseq.h5", "stuart": "stuart2019_bmcite.h5mu"}


def read_study(folder, name):
    """pbmc1k, stuart, or a data set with a manifest."""
    if name in FILES:
        return ts.read(folder / FILES[name])
    with open_input(name) as source:
        return source.load()


def read_yokoi(folder, n_donors=12, n_cells=None):
    """Gut T cells. `donor` is the last two digits of a file's GSM number."""
    paths = sorted((folder / "yokoi2023_gut").glob("GSM*"))[:n_donors]
    donors = {path.name[8:10]: ts.read(path) for path in paths}
    parts = {
        name: anndata.concat({key: own[name][:n_cells] for key, own in donors.items()}, label="donor", index_unique="-")
        for name in ("rna", "prot")
    }
    with no_pulling():
        mdata = MuData(parts)
    mdata.obs["donor"] = parts["rna"].obs["donor"]
    return mdata


def counts_of(cite):
    return cite["prot"].to_df().astype(np.float32)


def with_counts(cite, counts):
    """The same cells with another table of antibody counts."""
    with no_pulling():
        changed = MuData({"rna": cite["rna"], "prot": anndata.AnnData(counts.astype(np.float32))})
    for column in cite.obs.columns.intersection(["donor", "batch", "cell_type"]):
        changed.obs[column] = cite.obs[column]
    return changed


def with_failed_stain(cite, antibody, donors):
    """In these donors, the antibody has counts like the dimmest tenth of all cells, and unrelated to the cell."""
    counts = counts_of(cite)
    failed = cite.obs["donor"].isin(donors).to_numpy()
    background = counts[antibody][counts[antibody] <= counts[antibody].quantile(0.1)]
    counts.loc[failed, antibody] = np.random.default_rng(0).choice(background, failed.sum())
    return with_counts(cite, counts)


def useless_scores(predicted, cite):
    """For each protein in turn, replaced by a constant and by noise: its score, its verdict, and the others' shift."""
    prot = cite["prot"]
    honest = ts.tl.evaluate(predicted, prot)["pearson"]
    predicted = predicted[:, honest.index].copy()
    rng = np.random.default_rng(0)
    for column, protein in enumerate(honest.index):
        for useless in (1.7, rng.random(predicted.n_obs)):
            values = predicted.X.copy()
            values[:, column] = useless
            scores = ts.tl.evaluate(anndata.AnnData(values, predicted.obs, predicted.var), prot)
            shift = (scores["pearson"] - honest).drop(protein).abs().max()
            yield scores.loc[protein, "pearson"], scores.loc[protein, "verdict"], shift


def isotype_scores(predicted, cite, control):
    """The row of `evaluate`, with the control's counts under the name of each predicted antigen in turn."""
    counts = counts_of(cite)
    prot = anndata.AnnData(counts.rename(columns={control: "stand-in"}))
    for protein in predicted.var_names:
        yield ts.tl.evaluate(predicted[:, protein], prot, antibodies={"stand-in": protein}).loc[protein]
