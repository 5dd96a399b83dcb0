"""The table of `evaluate`: each protein's scores, its rivals, its ceiling and a verdict."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tmtl.arrays import Measurement, shows_nothing, stain_signal

from ._comparison import Comparison

VERDICTS = ("stain shows nothing", "RNA does not predict it", "partly predicted", "well predicted")
#: A correlation from the first is of some use, and from the second is good.
FAIR = 0.4
GOOD = 0.7
#: However low the ceiling, a score under this is no prediction: background that is left over can earn nearly as much.
MIN_SCORE = 0.3
_CHANCE_SDS = 3


def score_table(comparison: Comparison) -> pd.DataFrame:
    """One row a protein."""
    measurement = comparison.measurement
    values = comparison.values
    types = comparison.groups.codes
    labelled = measurement
    if (types < 0).any():
        labelled = replace(measurement, counts=np.where((types < 0)[:, None], np.float32(np.nan), measurement.counts))
    variances = measurement.variances()
    within = labelled.variances(types)
    total = (variances if labelled is measurement else labelled.variances())[0]
    table = pd.DataFrame(
        {
            "antibody": comparison.antibodies.to_numpy(),
            "n_cells": (np.isfinite(values) & np.isfinite(measurement.counts)).sum(axis=0),
            "pearson": measurement.score(values),
            "pearson_within": labelled.score(values, types),
            "own_mrna": _own_mrna(comparison, measurement),
            "ceiling": np.sqrt(stain_signal(*variances)),
            "ceiling_within": np.sqrt(stain_signal(*within)),
            # The root of R^2, adjusted for the number of means.
            "baseline": np.sqrt(np.maximum(1 - (within[0] + 1e-12) / (total + 1e-12), 0)),
            "stain_signal": stain_signal(*variances),
            "failed_samples": [", ".join(names) for names in comparison.stains.failed_samples()],
        },
        index=pd.Index(comparison.proteins.to_numpy(), name="protein"),
    )
    return table.assign(verdict=_verdicts(table, shows_nothing(*variances) | comparison.stains.failed_everywhere()))


def no_better_than_mrna(table: pd.DataFrame) -> pd.Index:
    """The proteins with a sound stain whose own gene scores as high as their prediction."""
    return table.index[(table["own_mrna"] >= table["pearson"]) & (table["verdict"] != VERDICTS[0])]


def _own_mrna(comparison: Comparison, measurement: Measurement) -> np.ndarray | float:
    return np.nan if comparison.rna is None else comparison.rna.score(comparison.genes, measurement)


def _verdicts(table: pd.DataFrame, is_empty: np.ndarray) -> np.ndarray:
    score = table["pearson"]
    by_chance = np.tanh(_CHANCE_SDS / np.sqrt(np.maximum(table["n_cells"] - 4, 1)))  # Fisher's z
    useful = np.maximum(FAIR * table["ceiling"], np.maximum(MIN_SCORE, by_chance))
    falls_short = [score.isna(), is_empty, score < useful, score < GOOD * table["ceiling"]]
    return np.select(falls_short, ["too few cells", *VERDICTS[:-1]], VERDICTS[-1])
