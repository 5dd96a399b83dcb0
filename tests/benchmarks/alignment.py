"""What alignment gains and risks on the real studies: `python tests/benchmarks/alignment.py [SECTION ...]`.

`design` and `reported` are the two halves of the ordered pairs of studies, which were split before any result was seen.
The method's constants were chosen on `design`. With `--models FOLDER`, trained models are kept there.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import logging
import time
import warnings
from dataclasses import replace
from functools import cache
from itertools import permutations
from pathlib import Path
from unittest.mock import patch

import anndata
import numpy as np
import pandas as pd
import real_data
from calls import labelled_studies
from held_out_studies import NAMES, model_without
from imputation_tasks import TASKS, load_task
from novelty import kang
from scipy import sparse
from sklearn.metrics import adjusted_mutual_info_score

import tmtl.sc as ts
from tmtl.arrays import spread_rows
from tmtl.data.names import match_antibodies
from tmtl.model import Model

STUDIES = {
    "liu": "liu2021_pbmc",
    "wang": "wang2020_pbmc",
    "teaseq": "swanson2021_teaseq",
    "pbmc10k": "pbmc10k",
    "triana": "triana2021_bm",
    "granja": "granja2019_mpal",
    "ramaswamy": "ramaswamy2021_misc",
    "mimitou": "mimitou2019_eccite",
}
_RING = list(STUDIES)
# Neighbours and opposites in the ring, and two more. Both directions of a pair are in the same half.
DESIGN = {frozenset((_RING[i], _RING[(i + step) % 8])) for i in range(8) for step in (1, 4)}
DESIGN |= {frozenset(("liu", "pbmc10k")), frozenset(("triana", "mimitou"))}
TRAINING_CELLS, QUERY_CELLS = 4000, 1500
MIN_GENES, MIN_PROTEINS = 150, 5
#: What leaves out each step of an alignment.
WITHOUT = {
    "smoothing": lambda a: replace(a, smoother=None),
    "shift and gain": lambda a: replace(a, gain=1.0, shift=0 * a.shift, smoother=None),
}
options = argparse.Namespace(models=None)


def some_cells(study, n_cells):
    mdata = real_data.load(STUDIES[study])
    return real_data.cells_of(mdata, np.random.default_rng(0).permutation(mdata.n_obs) < n_cells)


def trained(name, reference, **keys):
    path = options.models and options.models / f"{name}.tmtl"
    if path and path.exists():
        return ts.load_model(path)
    mdata = reference()
    model = ts.tl.train(mdata, domain_key="cell_type" if "cell_type" in mdata.obs else None, progress=False, **keys)
    if path:
        model.save(path)
    return model


@cache
def model_of(study):
    return trained(study, lambda: some_cells(study, TRAINING_CELLS), batch_key="batch" if study == "liu" else None)


@cache
def query_of(study):
    """The RNA without annotations, the antibodies, and the labels."""
    mdata = some_cells(study, QUERY_CELLS)
    rna = mdata["rna"]
    query = anndata.AnnData(rna.X, obs=rna.obs[[]].copy(), var=rna.var[[]].copy())
    return query, mdata["prot"], mdata.obs.get("cell_type")


def predict(query, model, **keywords):
    return ts.tl.predict(query, model, progress=False, **keywords)


def pearson(predicted, prot):
    """The mean score of the shared antigens."""
    return ts.tl.evaluate(predicted, prot)["pearson"].mean()


def predict_changed(change, query, model):
    fit = Model.fit_alignment
    with patch.object(Model, "fit_alignment", lambda *given, **named: change(fit(*given, **named))):
        return predict(query, model)


def compare(pairs):
    """For each (name, model, study): what alignment gains, and what each step adds to the steps before it."""
    rows = {}
    for name, model, study in pairs:
        query, prot, types = query_of(study)
        n_proteins = (match_antibodies(model.proteins, prot.var_names) >= 0).sum()
        if n_proteins < MIN_PROTEINS or model.genes.isin(query.var_names).sum() < MIN_GENES:
            continue
        aligned, unaligned = predict(query, model), predict(query, model, align=False)
        score = last = pearson(aligned, prot)
        rows[name] = row = {"distance": aligned.uns["tmtl"]["distance"], "score": score}
        row["gain"] = score - pearson(unaligned, prot)
        is_remote = aligned.uns["tmtl"]["batch_strength"].any()
        for step, change in WITHOUT.items():
            without = pearson(predict_changed(change, query, model), prot) if is_remote else last
            row[step], last = last - without, without
        if is_remote:
            with patch("tmtl.model.alignment._alignment._MAX_GAIN", 1.0):
                row["gain alone"] = score - pearson(predict(query, model), prot)
        else:
            row["gain alone"] = 0.0
        if types is not None:
            agreement = [adjusted_mutual_info_score(types, p.obs["tmtl_domain"]) for p in (aligned, unaligned)]
            row["labels"] = agreement[0] - agreement[1]
    table = pd.DataFrame.from_dict(rows, orient="index").astype(float)
    print(pd.concat([table, table.agg(["mean", "min", "max", "count"])]).round(4).to_string())


def half(is_design):
    pairs = (pair for pair in permutations(STUDIES, 2) if (frozenset(pair) in DESIGN) == is_design)
    compare((f"{reference} to {study}", model_of(reference), study) for reference, study in pairs)


def design():
    half(True)


def reported():
    half(False)


def left_out():
    """Each study under the human_immune that was trained without it."""
    compare((study, model_without(name), study) for study, name in STUDIES.items())


def depth():
    """Queries of the same panel, thinned to a quarter of their counts. A correlation cannot see an error of level."""
    for name in list(TASKS)[:3]:
        reference, query, _ = load_task(name)
        model, query = trained(name, reference.copy), query[:QUERY_CELLS].copy()
        full = predict(query, model).X
        query.X.data[:] = np.random.default_rng(0).binomial(query.X.data.astype(int), 0.25)
        query.X.eliminate_zeros()
        uncorrected = predict_changed(lambda a: replace(a, depth_offset=0.0), query, model)
        errors = [((thinned.X - full) ** 2).mean() for thinned in (predict(query, model), uncorrected)]
        print(f"{name}: the correction leaves {errors[0] / errors[1]:.3f} of the squared change by thinning")


def joined():
    """wang and teaseq as batches of one query, in which genes that only one has are zeros in the other."""
    queries = {study: query_of(study) for study in ("wang", "teaseq")}
    both = anndata.concat({study: parts[0] for study, parts in queries.items()}, label="batch", join="outer")
    for reference in ("liu", "pbmc10k"):
        together = predict(both, model_of(reference), batch_key="batch")
        for study, (query, measured, _) in queries.items():
            r, alone = (pearson(p, measured) for p in (together[query.obs_names], predict(query, model_of(reference))))
            print(f"{reference} to {study}: {r:.3f} joined, {alone:.3f} alone")


def samples():
    """CPU time of all of liu, and of a tenth of it, in 500 samples against one. The least of three runs."""
    everything, model = real_data.load(STUDIES["liu"])["rna"], model_of("liu")
    for query in (everything, everything[::10].copy()):
        query.obs["sample"] = (np.arange(query.n_obs) % 500).astype(str)
        seconds = {None: [], "sample": []}
        for key in [*seconds] * 3:
            start = time.process_time()
            predict(query, model, batch_key=key)
            seconds[key].append(time.process_time() - start)
        one, many = map(min, seconds.values())
        print(f"{query.n_obs} cells: {one:.2f} s as one sample, {many:.2f} s as 500, {many / one:.2f} times")


def share_kept(both, is_treated, model, types=None):
    """The slope of the aligned difference between the arms, within each type, on the unaligned one."""
    types = np.zeros(both.n_obs) if types is None else types
    differences = []
    for keys in ({"align": False}, {}):
        means = predict(both, model, **keys).to_df().groupby([is_treated, types]).mean()
        differences.append((means.loc[True] - means.loc[False]).dropna().to_numpy().ravel())
    whole, kept = differences
    return kept @ whole / (whole @ whole)


def spiked_queries():
    """Each one's name, its cells, and a model that has not seen them."""
    for name in NAMES:
        rna = real_data.load(name)["rna"]
        yield name, rna[spread_rows(rna.n_obs, QUERY_CELLS)].copy(), model_without(name)
    ready = ts.load_model("human_immune")
    yield "pbmc1k", ts.datasets.pbmc1k()["rna"], ready
    for name, rna, _ in labelled_studies():
        yield name, rna[spread_rows(rna.n_obs, QUERY_CELLS)].copy(), ready
    yield "wang, by a model of teaseq alone", query_of("wang")[0], model_of("teaseq")


def effects():
    """How much of a treatment's effect survives: interferon genes raised fourfold in a copy, and kang's real one."""
    for name, cells, model in spiked_queries():
        cells = anndata.AnnData(sparse.csr_matrix(cells.X), var=cells.var[[]])
        cells.var_names_make_unique()
        treated = cells.copy()
        treated.X.data[treated.var_names.str.match("ISG|IFI|MX[12]|OAS|LY6E|STAT1|IRF7")[treated.X.indices]] *= 4
        both = anndata.concat([cells, treated], index_unique="-")
        print(f"{name}: {share_kept(both, np.arange(both.n_obs) >= cells.n_obs, model):.0%}", flush=True)
    cells = kang()
    is_treated, types = (cells.obs["sample"] == "STIM").to_numpy(), cells.obs["cell_type"].to_numpy()
    print(f"kang: {share_kept(cells, is_treated, ts.load_model('human_immune'), types):.0%}")


SECTIONS = {f.__name__: f for f in (design, reported, left_out, effects, depth, joined, samples)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--models", type=Path)
    parser.parse_args(namespace=options)
    warnings.simplefilter("ignore")  # of small types, missing genes and poor fits
    logging.disable(logging.WARNING)
    for section in options.sections or SECTIONS:
        print(f"\n{section}", flush=True)
        SECTIONS[section]()
