"""Comparing conditions on samples' mean predictions, with the model's own error in the uncertainty."""

import logging
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from tmtl._text import sample, warn
from tmtl.analysis import as_prediction, group_means, novel_cells, warn_if_rescaled
from tmtl.data import find_counts, matrix_of

from ._cautions import warn_of_alignment, warn_of_given_antibodies, warn_of_novel_cells, warn_of_padded_cells
from ._controls import ControlFindings
from ._design import Design, DesignKeys
from ._estimates import Estimates, Pseudobulks, groups_of
from ._model_errors import ModelErrors, mixed, model_types
from ._table import MIN_SE, table_of_tests

logger = logging.getLogger(__name__)

#: A type lacks an antigen if its mean is under this share of the threshold for a positive call.
_LACKING = 0.5
_CAUSES = (
    "The usual causes are more ambient RNA in one condition, genes that a join filled with zeros, and another "
    "chemistry or handling. Remove ambient RNA from the counts (CellBender, SoupX or DecontX), keep the genes that all "
    "samples have, and predict again; or add the batch to the covariates. A strong response that the model has never "
    "seen can do the same."
)


def is_prediction(data: Any) -> bool:
    """Whether it is a model's prediction, and not counts to which its labels were copied."""
    if not isinstance(data, AnnData):
        return False
    if "pearson" in data.varm:
        return True
    if "tmtl_domain" not in data.obs or not data.n_obs or not data.n_vars:
        return "tmtl_domain" in data.obs
    return bool((find_counts(data).sample.data % 1 > 0).any())


@dataclass(frozen=True, eq=False)
class _Grouped:
    """The effects within some groups, and each group's (groups, proteins) mean and variance between cells."""

    estimates: Estimates
    level: np.ndarray
    cell_variance: np.ndarray

    @classmethod
    def fit(cls, predicted: AnnData, design: Design, groups: pd.Categorical, is_usable: np.ndarray) -> Self:
        bulks = Pseudobulks.of(design, groups, is_usable)
        means, squares = group_means(matrix_of(predicted, None), bulks.codes, len(bulks), np.square)
        if not np.isfinite(means).all():
            names = predicted.var_names[~np.isfinite(means).all(axis=0)]
            raise ValueError(f"The predictions of {sample(names)} hold NaN or infinity. Drop those proteins or cells.")
        cell_variance = bulks.mean_by_group(np.maximum(squares - means**2, 0))
        return cls(Estimates.fit(design, bulks, means), bulks.mean_by_group(means), cell_variance)


def compare_predicted(predicted: AnnData, keys: DesignKeys) -> pd.DataFrame:
    """The table of `differential` for a prediction."""
    predicted = as_prediction(predicted)
    types = model_types(predicted)
    design = Design.read(predicted, keys)
    novel = novel_cells(predicted)
    # That column differs from tmtl_domain only in the novel cells, which are left out.
    groups = groups_of(predicted, "tmtl_domain" if keys.groupby == "tmtl_cell_type" else keys.groupby)
    by_group = _Grouped.fit(predicted, design, groups, ~novel)
    warn_of_novel_cells(novel, groups, design)
    warn_of_alignment(predicted, design)
    warn_of_given_antibodies(predicted)
    warn_of_padded_cells(predicted)
    warn_if_rescaled(predicted, "the model's errors")

    # The controls are judged within the model's types: in a mixed group, they would follow its composition.
    type_errors = ModelErrors.read(predicted)
    by_type = _Grouped.fit(predicted, design, types, ~novel)
    controls = _judge_controls(predicted, by_type, type_errors)
    controls.warn(design.levels, _CAUSES)

    shares = _type_shares(groups, types, ~novel & (design.units >= 0))
    errors = type_errors.of_groups(shares)
    estimates = by_group.estimates
    model_variance = errors.variance(estimates, by_group.cell_variance)
    within_types = mixed(by_type.cell_variance, shares)
    reliability, is_predictable = errors.reliability()
    reasons = estimates.obstacles(design) | {
        "the model has no held-out score": np.isnan(reliability),
        "the model cannot predict its differences": ~is_predictable,
        "the prediction is constant": ~(estimates.variance + model_variance > MIN_SE**2),
    }
    table = table_of_tests(
        design,
        groups.categories,
        predicted.var_names,
        estimates,
        model_variance=model_variance,
        control_variance=controls.variance(np.where(np.isnan(within_types), by_group.cell_variance, within_types)),
        reasons=reasons,
        reliability=reliability,
        held_out=np.where(errors.has_samples, "samples", "cells"),
    )
    _say_what_fell_back(table, has_samples=bool(type_errors.has_samples.any()))
    return table


def _judge_controls(predicted: AnnData, by_type: _Grouped, errors: ModelErrors) -> ControlFindings:
    """The controls are antigens with clearly positive and negative cells, in the types that lie far below the gate."""
    thresholds = np.asarray(predicted.var.get("threshold", np.nan), np.float64)
    has_two_modes = np.asarray(predicted.var.get("callable", False), np.float64) == 1
    is_control = has_two_modes & (by_type.level < _LACKING * thresholds)
    if errors.has_samples.any():  # the wide errors of the fallback would hide a fault from the other tests
        is_control &= errors.has_samples[:, 0]
    model_variance = errors.variance(by_type.estimates, by_type.cell_variance)
    return ControlFindings.of(by_type.estimates, is_control, by_type.cell_variance, model_variance)


def _type_shares(groups: pd.Categorical, types: pd.Categorical, used: np.ndarray) -> np.ndarray:
    """(groups, types): the share of each group's cells that are of each type."""
    counts = np.zeros((len(groups.categories) + 1, len(types.categories) + 1))  # code -1 is the last
    np.add.at(counts, (groups.codes[used], types.codes[used]), 1)
    return (counts / np.maximum(counts.sum(axis=1, keepdims=True), 1))[:-1, :-1]


def _say_what_fell_back(table: pd.DataFrame, *, has_samples: bool) -> None:
    n_fallbacks = (table["testable"] & (table["held_out"] == "cells")).sum()
    if not has_samples:
        warn(
            "The model has not learned how well it predicts differences between samples, so the test falls back to a "
            "conservative error from held-out cells, and finds only large effects. Train with `sample_key`, on "
            "batches of several samples each."
        )
    elif n_fallbacks:
        logger.info("%d tests fall back to a conservative error, since the model had too few samples.", n_fallbacks)
