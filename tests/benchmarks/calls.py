"""Positive calls, by models that have not seen the study: the figures of docs/evidence/calls.md.

    python tests/benchmarks/calls.py [stains] [states] [absent] [ablation] [reliability]

The models are those of held_out_studies.py. `states` reads zheng2017_sorted and pbmc_nuclei from TMTL_DATA_DIR, and
stuart2019_bmcite.h5mu if it is there.
"""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pandas as pd
import rdata
from anndata import AnnData
from gating import LINEAGE, drawn, held_out, paired, run, study
from held_out_studies import NAMES, evidence_without
from matplotlib.figure import Figure
from real_data import cells_of
from scipy import sparse
from sklearn.mixture import GaussianMixture

import tmtl.sc as ts
from tmtl.arrays import pearson
from tmtl.data.names import match_antibodies
from tmtl.model.parts import Calls

FIGURE = Path(__file__).parents[2] / "docs" / "figures" / "reliability.png"
ABSENT = ["CD326", "CD144", "Podoplanin"]
ABLATED = ("liu2021_pbmc", "triana2021_bm", "wang2020_pbmc", "yokoi2023_gut")
CLEAR_SDS = 3
CLEAR_LINEAGE_SDS = 4
MIN_CORRELATION = 0.3
#: The labels of naive CD4 and of naive CD8 T cells.
NAIVE = {
    "zheng2017_sorted": ("CD4+/CD45RA+/CD25- Naive T", "CD8+/CD45RA+ Naive Cytotoxic"),
    "pbmc_nuclei": ("CD4 Naive", "CD8 Naive"),
    "stuart2019_bmcite": ("CD4 Naive", "CD8 Naive"),
}
#: A constant of tmtl.model.parts, and the value that switches its step off.
STEPS = {
    "curves by type": ("_curves._TYPE_PRIOR_SD", 1e-3),
    "halfway gates": ("_modes._MIN_GATE_SDS", 2.5),
    "the check for sticky antibodies": ("_modes._partial_pearson", lambda first, second, _: pearson(first, second)),
    "the check by own genes": ("_calls.checked_by_genes", lambda _, intercepts, slopes, __: (intercepts, slopes)),
    "dropping half of the prior": ("_calls._DROPPED_PRIOR", 0),
}


@dataclass(frozen=True)
class Stain:
    study: str
    predicted: AnnData
    column: int
    truth: np.ndarray
    is_lineage: bool

    @property
    def antigen(self):
        return self.predicted.var_names[self.column]

    def of(self, matrix):
        return np.asarray(matrix[:, self.column])


def upper_mode(values):
    """Which values are in the upper of two normal modes, and how many SDs these are apart."""
    mixture = GaussianMixture(2, random_state=0).fit(values := values.reshape(-1, 1).astype(float))
    means = mixture.means_.ravel()
    return mixture.predict(values) == means.argmax(), np.ptp(means) / np.sqrt(mixture.covariances_.mean())


@cache
def clear_stains(names=NAMES):
    """Those with two modes. Beyond the lineage antigens, they must also follow RNA, which aggregates do not."""
    found = []
    for name in names:
        predicted = held_out(name)[0]
        shared, counts, _ = paired(*held_out(name))
        logs = np.log1p(counts)
        for antigen, values, r in zip(shared.var_names, logs.T, pearson(np.asarray(shared.X), logs), strict=True):
            if antigen in LINEAGE or r > MIN_CORRELATION:
                truth, separation = upper_mode(values)
                is_lineage = antigen in LINEAGE and separation >= CLEAR_LINEAGE_SDS
                if is_lineage or (separation >= CLEAR_SDS and r > MIN_CORRELATION):
                    found.append(Stain(name, predicted, predicted.var_names.get_loc(antigen), truth, is_lineage))
    return found


def f1(stain, is_called):
    return 2 * (stain.truth & is_called).sum() / (stain.truth.sum() + is_called.sum())


def mean_f1(calls_of, names=NAMES):
    scores = pd.DataFrame([(stain.is_lineage, f1(stain, calls_of(stain))) for stain in clear_stains(names)])
    return {f"{len(own)} {'lineage' if key else 'other'} stains": own[1].mean() for key, own in scores.groupby(0)}


def called(stain):
    return stain.of(stain.predicted.layers["positive"]) > 0.5


def stains():
    rows = [(stain.study, stain.antigen, f1(stain, called(stain))) for stain in clear_stains() if stain.is_lineage]
    print(pd.DataFrame(rows).pivot_table(2, 0, 1).round(2).to_string(na_rep=""))
    rng = np.random.default_rng(0)
    methods = {
        "calls": called,
        "two modes of the query's predictions": lambda stain: upper_mode(stain.of(stain.predicted.X))[0],
        "every cell positive": lambda stain: np.ones_like(stain.truth),
        "shuffled calls": lambda stain: rng.permutation(called(stain)),
    }
    print(pd.DataFrame({name: mean_f1(method) for name, method in methods.items()}).T.round(3).to_string())


def ablation():
    """The calls are fitted again with one step switched off. Novel cells keep their calls here."""
    positive = {step: {} for step in ("nothing", *STEPS)}
    for name in ABLATED:
        evidence, predicted = evidence_without(name)[1], held_out(name)[0]
        for step, by_study in positive.items():
            constant, value = STEPS.get(step, ("_calls.Calls", Calls))
            with mock.patch(f"tmtl.model.parts.{constant}", value):
                by_study[name] = Calls.fit(evidence, None)(predicted.X, predicted.obsm["tmtl_probabilities"])[0] > 0.5
    rows = {}
    for step, by_study in positive.items():
        shares = [by_study[name][:, held_out(name)[0].var_names.isin(ABSENT)].mean(axis=0).max() for name in ABLATED]
        scores = mean_f1(lambda stain, by_study=by_study: stain.of(by_study[stain.study]), ABLATED)
        rows[f"without {step}"] = scores | {"absent antigens": max(shares)}
    print(pd.DataFrame(rows).T.round(3).to_string())


def reliability():
    """Draws docs/figures/reliability.png from the clear lineage stains, which weigh the same."""
    cells = pd.concat(
        pd.DataFrame({"stated": stain.of(stain.predicted.layers["positive"]), "positive": stain.truth}).assign(
            weight=1 / len(stain.truth)
        )
        for stain in clear_stains()
        if stain.is_lineage
    )
    weighted = cells.assign(stated=cells["stated"] * cells["weight"], positive=cells["positive"] * cells["weight"])
    sums = weighted.groupby((cells["stated"] * 10).astype(int).to_numpy()).sum()
    curve = sums.div(sums["weight"], axis=0).assign(weight=sums["weight"] / sums["weight"].sum())
    print(curve.round(3).to_string(index=False))
    ax = Figure(figsize=(3.8, 3.6), layout="constrained").subplots()
    ax.plot([0, 1], [0, 1], color="0.7", linestyle="--")
    ax.plot(curve["stated"], curve["positive"])
    ax.scatter(curve["stated"], curve["positive"], s=10 + 400 * curve["weight"], clip_on=False)
    ax.set(xlabel='Predicted probability, layers["positive"]', ylabel="Share of cells measured positive")
    ax.spines[["top", "right"]].set_visible(False)
    ax.figure.savefig(FIGURE, dpi=120)


def absent():
    """With the ready model, which has seen these studies. T cells are those that their authors labelled so."""
    for name in ("liu2021_pbmc", "swanson2021_teaseq", "wang2020_pbmc", "pbmc10k"):
        cite = drawn(study(name))
        t_cells = cells_of(cite, cite.obs["cell_type"].str.contains(r"^T[._]|CD4|CD8"))
        shares = []
        for cells, antigens in ((cite, ABSENT), (t_cells, ["CD19", "CD14", "CD3"])):
            predicted = ts.tl.predict(cells)
            called = predicted.layers["positive"][:, match_antibodies(antigens, predicted.var_names)] > 0.5
            shares.append(", ".join(f"{a} {share:.1%}" for a, share in zip(antigens, called.mean(axis=0), strict=True)))
        print(f"{name}: {shares[0]}; T cells alone: {shares[1]}")


def labelled_studies():
    """Each one's name, RNA and labels. The ready model has seen none of them."""
    folder = Path(os.environ["TMTL_DATA_DIR"])
    zheng = rdata.read_rda(folder / "zheng2017_sorted" / "pbmc_facs.RData")["pbmc_facs"]
    counts = zheng["counts"]
    counts = sparse.csc_matrix((counts.x, counts.i, counts.p), tuple(counts.Dim)).tocsr()
    genes = pd.DataFrame(index=list(map(str, zheng["genes"]["symbol"])))
    yield "zheng2017_sorted", AnnData(counts, var=genes), zheng["samples"]["celltype"]
    with h5py.File(folder / "pbmc_nuclei" / "rna_pbmc_train.h5") as file:
        genes = pd.DataFrame(index=file["matrix/features"][:].astype(str))
        counts = file["matrix/data"][:]
    rna = AnnData(counts if counts.shape[1] == len(genes) else counts.T, var=genes)
    yield "pbmc_nuclei", rna, pd.read_csv(folder / "pbmc_nuclei" / "pbmc_seurat_annotation_cty_train.csv")["x"]
    if (path := folder / "stuart2019_bmcite.h5mu").exists():
        rna = ts.read(path)["rna"]
        yield "stuart2019_bmcite", rna, rna.obs["cell_type"]


def states():
    rows = {}
    for name, rna, labels in labelled_studies():
        labels = np.asarray(labels, dtype=str)
        calls = ts.tl.predict(rna).to_df("positive") > 0.5
        naive_cd4, naive_cd8 = (calls[labels == label].mean() for label in NAIVE[name])
        rows[name] = {
            "naive CD8 called CD4+": f"{naive_cd8['CD4']:.1%}",
            "naive CD4 called CD4+": f"{naive_cd4['CD4']:.1%}",
            "naive CD4 called CD45RO+": f"{naive_cd4['CD45RO']:.1%}",
            "naive CD4 called CCR7+": f"{naive_cd4['CD197']:.1%}",
        }
        if "Treg" in labels:
            in_gate = calls["CD4"] & calls["CD25"] & ~calls["CD127"]
            for key, cells in (("Tregs", labels == "Treg"), ("other CD4", np.char.startswith(labels, "CD4"))):
                rows[name][f"{key} in the Treg gate"] = f"{in_gate[cells].sum()} of {cells.sum()}"
    print(pd.DataFrame(rows).fillna("").to_string())

    predicted, counts, _ = paired(*held_out("yokoi2023_gut"))
    column = predicted.var_names.get_loc("CD103")
    is_stained, is_called = upper_mode(np.log1p(counts[:, column]))[0], predicted.layers["positive"][:, column] > 0.5
    shares = is_called[is_stained].mean(), is_called[~is_stained].mean()
    print("CD103 in yokoi2023_gut: called in {:.1%} of the stained cells, and {:.1%} of the others".format(*shares))


if __name__ == "__main__":
    run(__doc__, stains, states, absent, ablation, reliability)
