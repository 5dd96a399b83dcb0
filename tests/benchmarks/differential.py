"""The figures of docs/evidence/conditions.md: ``python tests/benchmarks/differential.py PART ... [--models FOLDER]``.

liu         Severe COVID-19 against healthy, each batch predicted by a model of the other two; permuted conditions
shuffled    The same, with the references' proteins shuffled within cell types
triana      Aged against young marrow donors, predicted by human_immune without that study
faults      Healthy donors dealt into two arms, of which one gets ambient RNA or genes filled with zeros
antibodies  Measured antibodies: one of them halved in one arm, or all of them
yokoi       Colitis and Crohn's disease against controls, measured, and predicted without that study
speed       CPU time for ten times the levels, and ten times the paired donors
simulated   False discoveries and power where the truth is known
"""

import argparse
import os
import sys
import time
import warnings
from pathlib import Path

import anndata
import held_out_studies
import numpy as np
import pandas as pd
import real_data
import statsmodels.api as sm
from scipy import sparse, stats

import tmtl.sc as ts
from tmtl.arrays import clr

sys.path.append(str(Path(__file__).parents[1]))
from support import measured_studies
from support.conditions import CHANGED, cohort

FDR, MIN_CELLS, MIN_DONORS = 0.05, 10, 3
KEYS = ["group", "protein"]
N_DEALS = 10
CONTROLS, PADDING = "Negative controls", "filled with zeros. Those zeros"


def with_warning(text, function, *arguments, **options):
    """The function's result, and whether it gave a warning that holds the text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*arguments, **options)
    return result, any(text in str(warning.message) for warning in caught)


def n_hits(table):
    return int((table["qvalue"] < FDR).sum())


def ordinary_test(values, obs, covariates):
    """Least squares on the donors' means in each true type, as if `values` were measurements."""
    tables = []
    for group, cells in obs.groupby("cell_type", observed=True):
        donors = cells.groupby("donor", observed=True)
        samples = donors.first()[donors.size() >= MIN_CELLS]
        if min(samples["is_case"].sum(), (~samples["is_case"]).sum()) < MIN_DONORS:
            continue
        means = values.loc[cells.index].groupby(cells["donor"], observed=True).mean().loc[samples.index]
        columns = [pd.get_dummies(samples[key].astype(str), drop_first=True) for key in covariates]
        design = sm.add_constant(pd.concat([samples["is_case"], *columns], axis=1).astype(float))
        for protein, column in means.items():
            fit = sm.OLS(column.to_numpy(float), design.to_numpy()).fit()
            tables.append((group, protein, fit.params[1], fit.pvalues[1]))
    table = pd.DataFrame(tables, columns=[*KEYS, "effect", "pvalue"]).fillna({"pvalue": 1})
    return table.assign(qvalue=stats.false_discovery_control(table["pvalue"])).set_index(KEYS)


def own_test(predicted, covariates, condition="is_case"):
    options = {"reference": False, "sample_key": "donor", "groupby": "cell_type", "covariates": covariates}
    return ts.tl.differential(predicted, condition, **options).set_index(KEYS)


def without_samples(predicted):
    predicted = predicted.copy()
    for name in [name for name in predicted.varm if name.startswith("sample_")]:
        del predicted.varm[name]
    return predicted


def agreement(found, measured):
    """A hit agrees if the measured effect has its sign and p < 0.05."""
    hits = found[found["qvalue"] < FDR]
    both = hits.join(measured, how="inner", rsuffix="_measured")
    same = both["effect"] * both["effect_measured"] > 0
    return {
        "tests": found["pvalue"].notna().sum(),
        "hits": len(hits),
        "with a measured test": len(both),
        "agree": (same & (both["pvalue_measured"] < 0.05)).mean(),
        "opposite sign": (~same).mean(),
        "measured hits found": (same & (both["qvalue_measured"] < FDR)).sum(),
    }


def compare(predicted, measured_values, covariates):
    measured = ordinary_test(measured_values, predicted.obs, covariates)
    tests = {
        "measured proteins": measured,
        "predictions taken for measurements": ordinary_test(predicted.to_df(), predicted.obs, covariates),
        "differential": own_test(predicted, covariates),
        "differential, without samples": own_test(without_samples(predicted), covariates),
    }
    table = pd.DataFrame({name: agreement(found, measured) for name, found in tests.items()})
    print(table.T.round(3).to_string())
    for name, found in list(tests.items())[1:3]:
        both = found[found["pvalue"] < 0.05].join(measured, how="inner", rsuffix="_measured")
        same = (both["effect"] * both["effect_measured"] > 0).sum()
        print(f"Before correction, {name}: {same} of {len(both)} with p < 0.05 have the measured sign")


def measured_clr(mdata):
    counts = mdata["prot"].to_df()
    return pd.DataFrame(clr(counts.to_numpy()), counts.index, counts.columns)


def trained(reference, name, folder):
    if folder is not None and (folder / f"{name}.tmtl").exists():
        return ts.load_model(folder / f"{name}.tmtl")
    model = ts.tl.train(reference, batch_key="batch", sample_key="donor", progress=False)
    if folder is not None:
        model.save(folder / f"{name}.tmtl")
    return model


def predicted_liu(folder, *, shuffle):
    mdata, rng, parts = real_data.load("liu2021_pbmc"), np.random.default_rng(0), []
    is_case = ts.datasets.liu2021_pbmc().obs["cond_group"] == "Severe"
    for batch in ("B1", "B2", "B3"):
        reference, query = (real_data.cells_of(mdata, (mdata.obs["batch"] == batch) == side) for side in (False, True))
        if shuffle:
            order = np.arange(reference.n_obs)
            for rows in reference.obs.groupby(["batch", "cell_type"], observed=True).indices.values():
                order[rows] = rng.permutation(rows)
            reference["prot"].X = reference["prot"].X[order]
        parts.append(ts.tl.predict(query, trained(reference, f"{'shuffled_' * shuffle}{batch}", folder)))
    predicted = anndata.concat(parts, merge="first", uns_merge="first")
    predicted.obs["is_case"] = is_case
    return predicted, measured_clr(mdata)


def liu(folder):
    predicted, measured = predicted_liu(folder, shuffle=False)
    compare(predicted, measured, ["batch"])
    print("Warned of negative controls:", with_warning(CONTROLS, own_test, predicted, ["batch"])[1])
    rng, donors, counts = np.random.default_rng(0), predicted.obs.groupby("donor", observed=True).first(), []
    for _ in range(50):
        permuted = donors.groupby("batch", observed=True)["is_case"].transform(rng.permutation)
        predicted.obs["permuted"] = permuted[predicted.obs["donor"]].to_numpy()
        counts.append(n_hits(own_test(predicted, ["batch"], "permuted")))
    print(f"Conditions permuted within batches: hits in {np.count_nonzero(counts)} of 50, at most {max(counts)}")
    for name, values in {"predicted": predicted.to_df(), "measured": measured.loc[predicted.obs_names]}.items():
        groups = values.groupby([predicted.obs["batch"], predicted.obs["cell_type"]], observed=True)
        pairs = [np.corrcoef(v.T)[np.triu_indices(v.shape[1], 1)] for _, v in groups if len(v) >= 200]
        print(f"Pairs of {name} proteins with |r| > 0.5 within a type: {np.mean(np.abs(pairs) > 0.5):.2%}")


def shuffled(folder):
    compare(*predicted_liu(folder, shuffle=True), ["batch"])


def triana(_):
    mdata = real_data.load("triana2021_bm")
    predicted = ts.tl.predict(mdata, held_out_studies.model_without("triana2021_bm"))
    predicted.obs["is_case"] = predicted.obs["donor"].str.startswith("Aged")
    matched = ts.tl.evaluate(predicted, mdata)["antibody"]
    measured = measured_clr(mdata)[matched].set_axis(matched.index, axis=1)
    compare(predicted[:, matched.index].copy(), measured, [])


def liu_with_conditions():
    mdata = ts.datasets.liu2021_pbmc()
    obs = mdata.obs[["cell_type", "batch", "donor"]].assign(is_case=mdata.obs["cond_group"] == "Severe")
    return [anndata.AnnData(mdata[name].X, obs.copy(), mdata[name].var[[]]) for name in ("rna", "prot")]


def dealt(cells, rng):
    """A copy in which half of the donors, drawn at random, are the cases."""
    donors = rng.permutation(np.unique(cells.obs["donor"].astype(str)))
    cells = cells.copy()
    cells.obs["is_case"] = cells.obs["donor"].isin(donors[: len(donors) // 2])
    return cells


def with_ambient(rna, share, rng):
    """In the cases, that share of each cell's molecules is replaced by molecules of all cells."""
    shares = share * rna.obs["is_case"].to_numpy()
    counts = sparse.csr_matrix(rna.X, copy=True)
    pool = np.ravel(counts.sum(axis=0)).astype(float)
    rows = np.repeat(np.arange(rna.n_obs), rng.poisson(np.ravel(counts.sum(axis=1)) * shares))
    genes = rng.choice(rna.n_vars, len(rows), p=pool / pool.sum())
    counts.data[:] = rng.binomial(counts.data.astype(int), np.repeat(1 - shares, np.diff(counts.indptr)))
    added = sparse.csr_matrix((np.ones(len(rows), np.float32), (rows, genes)), shape=counts.shape)
    return anndata.AnnData(counts + added, rna.obs, rna.var)


def with_padding(rna, share, rng):
    is_case = rna.obs["is_case"].to_numpy()
    return anndata.concat([rna[~is_case], rna[is_case, rng.random(rna.n_vars) > share]], join="outer")


def faults(_):
    rna, _ = liu_with_conditions()
    model = ts.load_model("human_immune")
    design = {"condition": "is_case", "reference": False, "sample_key": "donor"}

    def run(query):
        predicted, of_padding = with_warning(PADDING, ts.tl.predict, query, model)
        table, of_controls = with_warning(CONTROLS, ts.tl.differential, predicted, **design)
        del predicted.var["threshold"]
        return {
            "hits without controls": n_hits(ts.tl.differential(predicted, **design)),
            "hits": n_hits(table),
            "warned of controls": of_controls,
            "warned of padding": of_padding,
            "silent with over one hit": n_hits(table) > 1 and not (of_controls or of_padding),
        }

    rows = [{"fault": "none: severe against healthy"} | run(rna)]
    for seed in range(N_DEALS):  # the method was chosen on other deals
        rng = np.random.default_rng(seed)
        healthy = dealt(rna[~rna.obs["is_case"]], rng)
        rows.append({"fault": "none"} | run(healthy))
        for fault, shares in {with_ambient: (0.05, 0.1, 0.3), with_padding: (0.05, 0.1, 0.2, 0.5)}.items():
            rows += [{"fault": f"{fault.__name__} {share}"} | run(fault(healthy, share, rng)) for share in shares]
    print(pd.DataFrame(rows).groupby("fault", sort=False).mean().round(2).to_string())


def thinned(prot, names, rng):
    """With half of the counts of these antibodies in the cases."""
    counts = prot.to_df().copy()
    place = (prot.obs["is_case"].to_numpy(), names)
    counts.loc[place] = rng.binomial(counts.loc[place].astype(int), 0.5).astype(np.float32)
    return anndata.AnnData(counts, prot.obs)


def antibodies(_):
    _, prot = liu_with_conditions()
    rng = np.random.default_rng(0)
    print("Severe against healthy:", n_hits(own_test(prot, ["batch"])), "hits")
    halved = ["CD45", "CD44", "CD11a", "CD18", "HLA-ABC", "CD45RA", "CD38", "CD4", "CD3", "CD99"]
    for name, cells in {"43 donors": prot, "13 healthy donors": prot[~prot.obs["is_case"]]}.items():
        rows = []
        for antibody in halved:
            table = own_test(thinned(dealt(cells, rng), [antibody], rng), ["batch"])
            own = table.xs(antibody, level="protein")
            rows.append((own["testable"].sum(), n_hits(own), n_hits(table) - n_hits(own)))
        n_tests, n_found, n_others = np.array(rows).T
        print(f"{name}, one antibody halved: found in {n_found.sum()} of {n_tests.sum()} types,", end=" ")
        print(f"in most types for {(n_found > n_tests / 2).sum()} of {len(halved)}; {n_others.sum()} other hits")
    weaker = thinned(dealt(prot, rng), list(prot.var_names), rng)
    on_clr = ordinary_test(pd.DataFrame(clr(weaker.X), weaker.obs_names), weaker.obs, ["batch"])
    print(f"All halved: {n_hits(own_test(weaker, ['batch']))} hits; least squares on the CLR gives {n_hits(on_clr)}")


def yokoi(_):
    mdata = measured_studies.read_yokoi(Path(os.environ["TMTL_DATA_DIR"]))
    conditions = dict.fromkeys(["53", "54", "60", "63"], "control") | dict.fromkeys(["55", "58", "61", "64"], "colitis")
    mdata.obs["condition"] = [conditions.get(donor, "Crohn's") for donor in mdata.obs["donor"]]
    design = {"condition": "condition", "reference": "control", "sample_key": "donor", "groupby": None}
    predicted = ts.tl.predict(mdata, held_out_studies.model_without("yokoi2023_gut"))
    matched = ts.tl.evaluate(predicted, mdata["prot"])["antibody"]
    tables = {}
    for name, data in {"measured": mdata, "predicted": predicted}.items():
        table, is_warned = with_warning(CONTROLS, ts.tl.differential, data, **design)
        print(f"{name}: {n_hits(table)} hits in {table['testable'].sum()} tests; warned of controls: {is_warned}")
        names = table["protein"].map(matched) if name == "predicted" else table["protein"]
        tables[name] = table.set_index(["condition", names])[["effect", "pvalue", "qvalue"]][names.notna().to_numpy()]
    both = pd.concat(tables, axis=1)
    print(both.round(3).to_string())
    print(f"Correlation of the effects: {both['measured', 'effect'].corr(both['predicted', 'effect']):.2f}")


def speed(_):
    cells = cohort(24)
    predicted = ts.tl.predict(cells, trained(cells, "", None))
    rows = np.arange(100_000)
    large = predicted[rows % predicted.n_obs].copy()
    designs = {"levels": lambda n: (rows % n, rows % (4 * n)), "paired donors": lambda n: (rows // n % 2, rows % n)}
    for name, design in designs.items():
        for n in (100, 100, 1000):  # the first call imports
            large.obs["level"], large.obs["donor"] = design(n)
            start = time.process_time()
            ts.tl.differential(large, "level", reference=0, sample_key="donor", min_cells=1)
            print(f"{n} {name}: {time.process_time() - start:.2f} s")


def simulated(_):
    cases = [(), ("shared",), ("shared", "familiar_rna"), ("shared", "new_rna"), ("decoupled",), ("protein",)]
    rows = []
    for tissue in range(10, 15):  # the test was chosen on tissues 0 to 2
        model = trained(cohort(24, tissue=tissue, seed=999), "", None)
        for effects in cases:
            for n_donors, seed in [(n_donors, seed) for n_donors in (12, 40) for seed in range(4)]:
                predicted = ts.tl.predict(cohort(n_donors, effects=effects, tissue=tissue, seed=seed), model)
                predicted.obs["is_case"] = predicted.obs["condition"] == "case"
                tests = {
                    "ordinary": ordinary_test(predicted.to_df(), predicted.obs, ["batch"]),
                    "differential": own_test(predicted, ["batch"]),
                }
                for name, table in tests.items():
                    is_real = table.index.isin(CHANGED, "protein") & bool({"shared", "protein"} & {*effects})
                    hits = table["qvalue"] < FDR
                    rates = ((hits & ~is_real).sum() / max(hits.sum(), 1), hits[is_real].mean())
                    rows.append((" + ".join(effects) or "none", n_donors, name, *rates))
    table = pd.DataFrame(rows, columns=["effects", "donors", "test", "FDR", "power"])
    print(table.pivot_table(["FDR", "power"], ["effects", "donors"], "test", sort=False).round(2).to_string())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (liu, shuffled, triana, faults, antibodies, yokoi, speed, simulated)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--models", type=Path, help="A folder that keeps the trained models for the next run.")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.parts:
        parts[name](args.models)
