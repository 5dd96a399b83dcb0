"""Leave each study of human_immune out in turn, and score it beside models of single studies and the cheap recipe.

    python tests/benchmarks/many_studies.py                # about ten minutes on one core
    python tests/benchmarks/many_studies.py --untouched    # stuart2019_bmcite.h5mu, which played no part in the design

The score is panel-neutral: each cell's mean over the scored proteins is taken from the predicted and from the measured
CLR, and the proteins' correlations are averaged. Scored are the antigens that the query shares with the baseline, a
model of liu2021_pbmc alone or, for liu2021_pbmc itself, of triana2021_bm. Another single study is compared with the
joint model on the antigens that it has.
"""

import argparse
import os
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from held_out_studies import NAMES, cached, model_without, references
from imputation import cheap_recipe

import tmtl.sc as ts
from tmtl.arrays import clr, pearson, read_rows, spread_rows, workers
from tmtl.model._mixture import Mixture
from tmtl.model.training._reference_fit import ReferenceFit, SampledReference
from tmtl.sc.tl._training import StudyOptions, read_studies

LIU, TRIANA, WANG = "liu2021_pbmc", "triana2021_bm", "wang2020_pbmc"
QUERY_CELLS = 4000


def single_study(name):
    """A study's genes and its imputer, as `train` fits it, and the same without transfer between its cell types."""
    with workers(None, progress=False) as pool:
        study = SampledReference.read(references()[0][name], None, 0, pool).with_usable_types()
        fit = ReferenceFit.fit(study.cells, study.context, holds_out_batches=False)
    blend = {"own": fit.blend["own"] + fit.blend["transfer"], "network": fit.blend["network"]}
    return study.genes, fit.imputer, replace(fit.imputer, mixture=Mixture.blend(fit.members.mixtures(), blend))


def by_single_study(name, query):
    genes, *imputers = cached(f"single {name}", partial(single_study, name))
    columns = query.var_names.get_indexer(genes)
    counts = query.X[:, columns].multiply(columns >= 0).tocsr()
    counts.eliminate_zeros()
    values = [
        imputer.predict(counts, imputer.fit_alignment(counts, columns >= 0, align=True)).values for imputer in imputers
    ]
    return [pd.DataFrame(each, columns=references()[0][name].proteins) for each in values]


def by_recipe(name, query):
    reference = references()[0][name]
    genes = pd.Index(reference.genes).intersection(query.var_names)
    counts = reference.counts[:, pd.Index(reference.genes).get_indexer(genes)]
    values = cheap_recipe(counts, query[:, genes].X.copy(), np.nan_to_num(reference.protein_counts))
    return pd.DataFrame(values, columns=reference.proteins)


def panel_neutral(predicted, truth, proteins):
    shared = truth.columns.intersection(proteins)
    a, b = (table[shared].sub(table[shared].mean(axis=1), axis=0).to_numpy(np.float64) for table in (predicted, truth))
    return float(np.nanmean(pearson(a, b)))


def mean_of(tables):
    return pd.concat(tables, axis=1).T.groupby(level=0).mean().T


def compare(name, reference, model):
    rows = spread_rows(reference.counts.shape[0], QUERY_CELLS)
    query = AnnData(read_rows(reference.counts, rows), var=pd.DataFrame(index=reference.genes))
    truth = pd.DataFrame(clr(reference.protein_counts[rows]), columns=reference.proteins)
    joint = ts.tl.predict(query, model).to_df()
    base, singles = TRIANA if name == LIU else LIU, {n: by_single_study(n, query) for n in NAMES if n != name}
    score = partial(panel_neutral, truth=truth, proteins=singles[base][0].columns)
    leads = {
        other: panel_neutral(joint, truth, own.columns) - panel_neutral(own, truth, own.columns)
        for other, (own, _) in singles.items()
        if len(truth.columns.intersection(own.columns)) >= 5
    }
    if name == WANG:
        labels = pd.Series(np.asarray(reference.domains)[rows], joint.index)
        t, nk = joint.loc[labels.str.contains("T cells"), "CD3"], joint.loc[labels == "NK cells", "CD3"]
        auc = (t.to_numpy()[:, None] > nk.to_numpy()).mean()
        print(f"CD3 of {name}: T cells {t.mean():.2f}, NK cells {nk.mean():.2f}, AUC {auc:.3f}")
    return {
        "antigens": len(truth.columns.intersection(singles[base][0].columns)),
        "joint": score(joint),
        "baseline": score(singles[base][0]),
        "gain": score(joint) - score(singles[base][0]),
        "recipe": score(by_recipe(base, query)),
        "mean of singles": score(mean_of([with_transfer for with_transfer, _ in singles.values()])),
        "baseline, no transfer": score(singles[base][1]),
        "mean, no transfer": score(mean_of([without for _, without in singles.values()])),
        "lead over best single": min(leads.values()),
        "best single": min(leads, key=leads.get),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--untouched", action="store_true")
    warnings.simplefilter("ignore")
    if parser.parse_args().untouched:
        name = "stuart2019_bmcite"
        data = ts.read(Path(os.environ["TMTL_DATA_DIR"]) / f"{name}.h5mu")
        reference = read_studies({name: (data, StudyOptions(domain_key=None))})[0][name]
        results = {name: compare(name, reference, ts.load_model("human_immune"))}
    else:
        results = {name: compare(name, references()[0][name], model_without(name)) for name in NAMES}
    table = pd.DataFrame.from_dict(results, orient="index")
    table.loc["mean"] = table.select_dtypes("number").mean()
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
