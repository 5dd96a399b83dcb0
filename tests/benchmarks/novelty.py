"""Which cells human_immune marks as novel, and what it warns of: `python tests/benchmarks/novelty.py`.

The foreign cells and the mixtures are simulated from wang's blood. kang and zheng2017_sorted are real, and are read
from TMTL_DATA_DIR.
"""

import logging
import os
import warnings
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import rdata
import real_data
from scipy import sparse

import tmtl.sc as ts

WARNINGS = {"neutrophils": "holds neutrophils", "mixtures": "looks like mixtures", "fit": "fits the reference badly"}


def r_list(name):
    [path] = (Path(os.environ["TMTL_DATA_DIR"]) / name).iterdir()
    return next(iter(rdata.read_rda(path).values()))


def csc(matrix):
    return sparse.csc_matrix((matrix.x, matrix.i, matrix.p), shape=tuple(matrix.Dim), dtype=np.float32)


def kang():
    """Blood with and without interferon beta."""
    content = r_list("kang2018_ifnb")
    counts = content["expr"]
    genes, barcodes = (list(map(str, counts.coords[axis].values)) for axis in counts.dims)
    obs = pd.DataFrame({key: list(map(str, content["meta"][key])) for key in ("cell_type", "sample")}, barcodes)
    return anndata.AnnData(sparse.csr_matrix(counts.to_numpy().T, dtype=np.float32), obs, pd.DataFrame(index=genes))


def zheng():
    """Sorted populations of blood, among them CD34+ progenitors."""
    content = r_list("zheng2017_sorted")
    cells = anndata.AnnData(csc(content["counts"]).tocsr())
    cells.var_names = list(map(str, content["genes"]["symbol"]))
    cells.obs["cell_type"] = list(map(str, content["samples"]["celltype"]))
    return cells


def drawn(rates, totals, like, prefix):
    """Barcodes whose counts are drawn at these rates."""
    genes = np.random.default_rng(0).choice(len(rates), totals.sum(), p=rates / rates.sum())
    entries = (np.ones(len(genes), np.float32), (np.repeat(np.arange(len(totals)), totals), genes))
    obs = pd.DataFrame(index=[f"{prefix}{i}" for i in range(len(totals))])
    return anndata.AnnData(sparse.csr_matrix(entries, shape=(len(totals), len(rates))), obs, like.var[[]])


def summed(cells, n_barcodes, n_cells):
    members = np.random.default_rng(0).choice(cells.n_obs, n_barcodes * n_cells)
    entries = (np.ones(len(members), np.float32), (np.repeat(np.arange(n_barcodes), n_cells), members))
    return anndata.AnnData(sparse.csr_matrix(entries, (n_barcodes, cells.n_obs)) @ cells.X, var=cells.var[[]])


def foreign_cells(blood, types):
    rng, genes = np.random.default_rng(0), blood.var_names
    sums = pd.DataFrame({t: blood.X[(types == t).to_numpy()].sum(axis=0).A1 for t in types.value_counts().index[:5]})
    shares = (sums / sums.sum()).astype(np.float64)
    epithelial = shares.min(axis=1).to_numpy() * rng.lognormal(0, 0.5, blood.n_vars)
    epithelial[genes.str.match("PTPRC|CD[0-9]|HLA-D|CORO1A|LAPTM5|ARHGDIB|LCP1|LSP1|RAC2")] = 0
    epithelial[genes.str.fullmatch("KRT(5|7|8|17|18|19)|EPCAM|CLDN[347]|MUC1|ELF3|AGR2|TACSTD2")] += 0.005
    neutrophil = shares["CD14+ monocytes"].to_numpy().copy()
    neutrophil[genes.str.match(r"RP[LS]\d|MT-|HLA-D|LYZ|VCAN|CST3|CD74")] *= 0.05
    neutrophil[genes.isin(["FCGR3B", "CSF3R", "NAMPT", "G0S2", "IFITM2"])] += 0.004
    neutrophil[genes.isin(["CXCR2", "CXCR1", "ALPL", "PROK2", "CMTM2"])] += 0.001
    return {
        "tumour cells": drawn(epithelial, np.full(2000, 5000), blood, "tumour"),
        "droplets": drawn(sums.sum(axis=1).to_numpy(np.float64), rng.geometric(1 / 50, 30_000), blood, "droplet"),
        "neutrophils": drawn(neutrophil, rng.integers(800, 2500, 600), blood, "neutrophil"),
    }


def cases():
    """Each query's name, its cells, and which of them are counted."""
    wang = real_data.load("wang2020_pbmc")
    blood = anndata.AnnData(wang["rna"].X, wang["rna"].obs[[]], wang["rna"].var[[]])
    yield "wang's blood", blood, slice(None)
    treated = kang()
    is_stimulated = treated.obs["cell_type"].str.contains("Mono") & (treated.obs["sample"] == "STIM")
    yield "kang's stimulated monocytes", treated, is_stimulated.to_numpy()
    yield "  the same, alone", treated[is_stimulated].copy(), slice(None)
    sorted_cells = zheng()
    is_progenitor = (sorted_cells.obs["cell_type"] == "CD34+").to_numpy()
    yield "zheng's CD34+ progenitors", sorted_cells, is_progenitor
    yield "  the same, alone", sorted_cells[is_progenitor].copy(), slice(None)
    for name, cells in foreign_cells(blood, wang.obs["cell_type"].astype(str)).items():
        yield f"simulated {name} among wang's", anndata.concat([blood, cells]), slice(blood.n_obs, None)
        yield "  the same, alone", cells, slice(None)
    yield "simulated bulk samples", summed(blood, 24, 400), slice(None)
    yield "simulated spots of 5 cells", summed(blood, 400, 5), slice(None)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    model = ts.load_model("human_immune")
    for name, query, counted in cases():
        with warnings.catch_warnings(record=True, action="always") as caught:
            novel = ts.tl.predict(query, model).obs["tmtl_novel"].to_numpy()[counted]
        said = [kind for kind, text in WARNINGS.items() if any(text in str(w.message) for w in caught)]
        print(f"{name:40} {novel.mean():6.1%} marked   {', '.join(said)}", flush=True)
