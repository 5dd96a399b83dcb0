"""Expected correlations, intervals and measured antibodies, on each study by a model that has not seen it.

    python tests/benchmarks/gating.py [confidence] [measured]

The models come from held_out_studies.py, which keeps them in the cache. Of a larger study, 3,000 cells are drawn.
"""

import argparse
import logging
import warnings
from functools import cache

import numpy as np
import pandas as pd
from held_out_studies import NAMES, model_without
from mudata import MuData
from real_data import cells_of, load
from scipy.stats import spearmanr

import tmtl.sc as ts
from tmtl.arrays import clr, spread_rows
from tmtl.data.names import match_antibodies

LINEAGE = ["CD3", "CD4", "CD8", "CD14", "CD16", "CD19", "CD56", "CD45RA", "CD127"]
GIVEN = [*LINEAGE, "CD45RO"]
N_CELLS = 3000


@cache
def study(name):
    """Without controls and hashtags."""
    mdata = load(name)
    prot = mdata["prot"][:, (ts.get.antibodies(mdata["prot"].var_names)["kind"] == "antigen").to_numpy()]
    whole = MuData({"rna": mdata["rna"], "prot": prot.copy()})
    for column in mdata.obs:
        whole.obs[column] = mdata.obs[column]
    return whole


def drawn(mdata):
    return cells_of(mdata, spread_rows(mdata.n_obs, N_CELLS))


@cache
def held_out(name):
    cite = drawn(study(name))
    return ts.tl.predict(cite, model_without(name), interval=0.9), cite


def paired(predicted, cite):
    """The prediction of the proteins that were measured, their counts, and their CLR over the study's own panel."""
    columns = match_antibodies(predicted.var_names, cite["prot"].var_names)
    counts = cite["prot"].to_df().to_numpy(np.float32)
    return predicted[:, columns >= 0], counts[:, columns[columns >= 0]], clr(counts)[:, columns[columns >= 0]]


def confidence():
    rows, pooled = {}, []
    for name in NAMES:
        real = ts.tl.evaluate(held_out(name)[0], held_out(name)[1]["prot"])["pearson"].dropna()
        predicted, _, measured = paired(*held_out(name))
        stated = predicted.var.loc[real.index, ["expected_pearson", "pearson"]].assign(real=real).dropna()
        measured = measured - (measured - predicted.X).mean(axis=0)
        coverage = ((predicted.layers["lower"] <= measured) & (measured <= predicted.layers["upper"])).mean()
        rows[name] = agreement(stated) | {"90% cover": coverage}
        pooled.append(stated)
    table = pd.DataFrame(rows).T
    table.loc["mean"], table.loc["pooled"] = table.mean(), agreement(pd.concat(pooled))
    print(table.round(3).to_string(na_rep=""))


def agreement(stated):
    scores = {}
    for column in ("expected_pearson", "pearson"):
        scores[f"{column}: rank r"] = spearmanr(stated[column], stated["real"])[0]
        scores[f"{column}: off by"] = (stated[column] - stated["real"]).abs().mean()
    return scores


def measured():
    liu, triana = study("liu2021_pbmc"), study("triana2021_bm")
    in_first = triana.obs["batch"].isin(sorted(set(triana.obs["batch"]))[::2])
    rows = {}
    for name, whole, first, second in (
        ("liu, B2 to B3", liu, liu.obs["batch"] == "B2", liu.obs["batch"] == "B3"),
        ("triana, three donors to three", triana, in_first, ~in_first),
    ):
        model = ts.tl.train(cells_of(whole, first), domain_key="cell_type", batch_key="batch", progress=False)
        rows[name] = gain(model, drawn(cells_of(whole, second)))
    rows |= {f"{name} left out": gain(model_without(name), held_out(name)[1]) for name in NAMES}
    print(pd.DataFrame(rows).T.round(3).to_string())


def gain(model, cite):
    """The other proteins' mean score within types, from RNA alone and with the antibodies in GIVEN."""
    columns = match_antibodies(GIVEN, cite["prot"].var_names)
    query = MuData({"rna": cite["rna"], "prot": cite["prot"][:, columns[columns >= 0]].copy()})
    plain, helped = (ts.tl.predict(query, model, measured=use) for use in (False, True))
    others, scores = ~helped.var["measured"].to_numpy(), []
    types = cite.obs["cell_type"] if "cell_type" in cite.obs else plain.obs["tmtl_domain"]
    for predicted in (plain, helped):
        predicted.obs["scored_type"] = types
        scores.append(ts.tl.evaluate(predicted[:, others], cite["prot"], groupby="scored_type")["pearson_within"])
    return {"others": len(scores[0]), "from RNA": scores[0].mean(), "gain": (scores[1] - scores[0]).mean()}


def run(description, *functions):
    """The parts that the command line names, or else all."""
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"Some of {', '.join(parts)}. Default: all.")
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    for name in parser.parse_args().parts or parts:
        print(f"\n# {name}", flush=True)
        parts[name]()


if __name__ == "__main__":
    run(__doc__, confidence, measured)
