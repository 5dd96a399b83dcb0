"""Leave each study of human_immune out in turn, and score it beside its rivals.

    python tests/benchmarks/many_studies.py             # about ten minutes on one core
    python tests/benchmarks/many_studies.py --unseen    # human_immune itself, on studies that it was not trained on

Scored are the query's antigens that the model has. "One study" is the model of liu2021_pbmc alone or, for that study
itself, of triana2021_bm; the cheap recipe trains on the same one. A rival that lacks some antigens is given as its
difference from the model on those that it has.
"""

import argparse
import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from held_out_studies import NAMES, fitted, model_without, references
from imputation import cheap_recipe

import tmtl.sc as ts
from tmtl.analysis.evaluation import smoothed_mrna
from tmtl.arrays import Measurement, read_rows, spread_rows
from tmtl.model import encode
from tmtl.sc.tl._training import ReferenceOptions, read_studies, with_own_options

LIU = "liu2021_pbmc"
TRIANA = "triana2021_bm"
QUERY_CELLS = 3000
RECIPE_CELLS = 8000
UNSEEN = {"stuart": "stuart2019_bmcite.h5mu", "pbmc1k": "formats/1K_pbmc_citeseq.h5"}
NOT_HEALTHY_BLOOD = ("yokoi2023_gut", "granja2019_mpal", "ramaswamy2021_misc")
#: Model-labelled markers of activation and of T-cell states.
STATE_MARKERS = (
    *("CD25", "CD27", "CD38", "CD39", "CD69", "CD71", "CD103", "CD127", "CD134", "CD137", "CD152", "CD161", "CD195"),
    *("CD223", "CD278", "CD279", "CD366", "HLA-DR", "TIGIT"),
)


@dataclass(frozen=True)
class Query:
    rna: AnnData
    antigens: pd.Index
    own_genes: list[str]
    measurement: Measurement

    @classmethod
    def of(cls, reference):
        rows = spread_rows(reference.counts.shape[0], QUERY_CELLS)
        rna = AnnData(read_rows(reference.counts, rows), var=pd.DataFrame(index=reference.genes))
        batches = encode(reference.batches, reference.counts.shape[0])[1]
        measurement = Measurement.of(reference.protein_counts[rows], batches[rows])
        return cls(rna, pd.Index(reference.proteins), reference.own_genes, measurement)

    def scores(self, predicted):
        """Each antigen's score, or NaN if the table `predicted` lacks it."""
        values = predicted.reindex(columns=self.antigens).to_numpy()
        return pd.Series(self.measurement.score(values), self.antigens)

    def by_model(self, model, **options):
        return self.scores(ts.tl.predict(self.rna, model, **options).to_df())

    def by_own_mrna(self):
        columns = self.rna.var_names.get_indexer(self.own_genes)
        values = smoothed_mrna(self.rna.X, columns[columns >= 0])
        return self.scores(pd.DataFrame(values, columns=self.antigens[columns >= 0]))

    def by_one_study(self, name):
        study, imputer = fitted(name).study, fitted(name).fit.imputer
        columns = self.rna.var_names.get_indexer(study.genes)
        counts = self.rna.X[:, columns].multiply(columns >= 0).tocsr()
        counts.eliminate_zeros()
        values = imputer.predict(counts, imputer.fit_alignment(counts, columns >= 0, align=True)).values
        return self.scores(pd.DataFrame(values, columns=study.reference.proteins))

    def by_recipe(self, name):
        reference = references()[0][name]
        rows = spread_rows(reference.counts.shape[0], RECIPE_CELLS)
        genes = pd.Index(reference.genes).intersection(self.rna.var_names)
        counts = reference.counts[rows][:, pd.Index(reference.genes).get_indexer(genes)]
        values = cheap_recipe(counts, self.rna[:, genes].X.copy(), np.nan_to_num(reference.protein_counts[rows]))
        return self.scores(pd.DataFrame(values, columns=reference.proteins))


def compare(name, reference, model):
    """A row for each antigen, and a column for each way to predict it."""
    query = Query.of(reference)
    one_study = TRIANA if name == LIU else LIU
    full_weights = replace(model.own_genes, weights=np.ones_like(model.own_genes.weights))
    scores = {
        "model": query.by_model(model),
        "one study": query.by_one_study(one_study),
        "cheap recipe": query.by_recipe(one_study),
        "own mRNA": query.by_own_mrna(),
        "no own genes": query.by_model(replace(model, own_genes=None)),
        "no learned weights": query.by_model(replace(model, own_genes=full_weights)),
        "align=False": query.by_model(model, align=False),
    }
    return pd.DataFrame(scores).dropna(subset="model")


def report(stains):
    """Print the tables of the docs, from the rows of `compare` under each study's name."""
    differences = stains.drop(columns="model").sub(stains["model"], axis=0)
    by_study = stains["model"].groupby(level=0, sort=False)
    table = pd.DataFrame({"antigens": by_study.size(), "score": by_study.mean()})
    table = table.join(differences.groupby(level=0).mean())
    table.loc["mean"] = table.mean()
    print(table.round(4).to_string())

    study, antigen = (stains.index.get_level_values(level) for level in (0, 1))
    of_states = differences[study.isin(NOT_HEALTHY_BLOOD) & antigen.isin(STATE_MARKERS)]
    if len(of_states):
        print(f"\nOn {len(of_states)} markers of state outside healthy blood:")
        print(of_states.mean().round(3).to_string())
    informative = stains[stains["own mRNA"] >= 0.3]
    for column in ("model", "no own genes"):
        beaten = informative.index[informative["own mRNA"] - informative[column] > 0.15]
        print(f"\nOwn mRNA reaches 0.3 on {len(informative)} stains, and beats '{column}' by 0.15 on {list(beaten)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--unseen", action="store_true")
    warnings.simplefilter("ignore")
    if parser.parse_args().unseen:
        data = {name: ts.read(Path(os.environ["TMTL_DATA_DIR"]) / file) for name, file in UNSEEN.items()}
        unseen = read_studies(with_own_options(data, ReferenceOptions(domain_key=None)))[0]
        model = ts.load_model("human_immune")
        results = {name: compare(name, reference, model) for name, reference in unseen.items()}
    else:
        results = {name: compare(name, references()[0][name], model_without(name)) for name in NAMES}
    report(pd.concat(results))


if __name__ == "__main__":
    main()
