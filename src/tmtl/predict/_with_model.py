"""Predicting with a trained model."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from tmtl._checks import check_number
from tmtl._prediction_format import UNKNOWN
from tmtl._text import sample, warn
from tmtl.data.checks import warn_of_cluster_numbers
from tmtl.model import Model
from tmtl.predict.query import Antibodies, Query, Request, open_query, predict_cells

from ._align import AlignedModel, align_query
from ._genes import expected_by
from ._measured import MeasuredProteins

logger = logging.getLogger(__name__)

_ROUTED = -1  # what get_indexer gives for a label that the model does not know


def predict_with_model(data: AnnData | MuData, model: Model, request: Request, *, align: bool, **where: Any) -> AnnData:
    """What `predict` gives for a model. `where` may hold the `allocate` and the `cluster` of `predict_cells`."""
    if request.interval is not None:
        check_number("interval", request.interval, 0.5, 1)
    radii = None if request.interval is None else model.scores.radii(request.interval)
    if request.measured and model.residuals is None:
        raise ValueError("This model is from an earlier release, and cannot use `measured`. Train it again.")
    query = open_query(data, expected_by(model), layer=request.layer, rna_mod=request.rna_mod)
    antibodies = Antibodies.of(query, model.proteins, request) if request.measured else None
    domains, unknown = _known_domains(query, model, request.domain_key)
    batches = query.batches(request.batch_key)
    aligned = align_query(query, batches, model, request, align=align)
    by_cell: dict[str, Any] = {"domains": domains, "batches": batches.codes}
    measured, is_measured = None, np.zeros(len(model.proteins), bool)
    if antibodies is not None:
        measured = MeasuredProteins.fit(query, antibodies, aligned, domains, batches.codes)
        by_cell["antibodies"], is_measured[antibodies.proteins] = antibodies, True
    if model.calls is None:
        logger.warning("This model is from an earlier release. Train it again to get the layers positive and signal.")
    if radii is not None:
        _warn_of_untested_distance(aligned, batches)

    widening = model.scores.widening(aligned.distances)
    outputs = _Outputs(aligned, measured, radii, widening)
    result, sums = predict_cells(query, outputs, by_cell, model.proteins, request, **where)

    _describe_cells(result, model, is_measured)
    means, squares = sums / result.n_obs
    widening = np.sqrt(np.bincount(batches.codes, minlength=len(widening)) @ widening**2 / result.n_obs)
    variances = np.maximum(squares - means**2, 0)
    result.var["expected_pearson"] = model.scores.expected_pearson(variances, widening)
    result.var["sd"] = np.sqrt(variances).astype(np.float32)  # with expected_pearson, it gives the noise of any subset
    result.var["measured"] = is_measured
    result.uns["tmtl"]["measured"] = bool(request.measured)  # which outlasts a subset of the proteins
    _describe_model(result, model)
    result.uns["tmtl"] |= aligned.summary | {"unseen_domains": unknown.to_numpy(dtype=object)}
    return result


@dataclass(frozen=True, eq=False)
class _Outputs:
    """Predicts a block of cells."""

    aligned: AlignedModel
    measured: MeasuredProteins | None
    #: (types, proteins) half-widths of intervals, and their (batches, proteins) factors.
    radii: np.ndarray | None
    widening: np.ndarray

    def __call__(
        self, block: sparse.csr_matrix, domains: np.ndarray, batches: np.ndarray, antibodies: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        model, found = self.aligned.model, self.aligned.predict(block, domains, batches)
        values = found.values
        if self.measured is not None and antibodies is not None:
            values = self.measured.updated(found, antibodies, batches).clip(0, model.imputer.max_values)
        arrays = {
            "X": values,
            "obs/tmtl_domain": found.domain,
            "obs/tmtl_confidence": found.confidence,
            "obs/tmtl_novel": found.novel,
            "obs/tmtl_total": values.sum(axis=1),  # by which later tools notice that X was transformed
            "obsm/tmtl_probabilities": found.probabilities,
            "sums": np.array([values.sum(axis=0, dtype=np.float64), np.einsum("ik,ik->k", values, values, dtype="f8")]),
        }
        if model.calls is not None:
            positive, signal = model.calls(values, found.probabilities)
            positive[found.novel] = signal[found.novel] = 0
            arrays |= {"layers/positive": positive, "layers/signal": signal}
        if self.radii is not None:
            radii = self.radii[found.domain] * self.widening[batches]
            arrays["layers/lower"] = np.maximum(values - radii, 0)  # as every CLR value is
            arrays["layers/upper"] = values + radii
        return arrays


def _describe_cells(result: AnnData, model: Model, is_measured: np.ndarray) -> None:
    """Name the cells' types. What must outlast a join of predictions goes into `.obs`."""
    obs = result.obs
    types = pd.Categorical.from_codes(obs["tmtl_domain"], model.domains)
    obs["tmtl_domain"] = types.remove_unused_categories()
    if UNKNOWN not in types.categories:
        types = types.add_categories(UNKNOWN)
    types[obs["tmtl_novel"].to_numpy()] = UNKNOWN
    obs["tmtl_cell_type"] = types.remove_unused_categories()
    given = pd.Index([", ".join(model.proteins[is_measured])], dtype=object)
    obs["tmtl_measured"] = pd.Categorical.from_codes(np.zeros(len(obs), np.int8), given)
    for column in ("tmtl_domain", "tmtl_cell_type", "tmtl_measured"):
        result.uns.pop(f"{column}_colors", None)  # those of an earlier prediction


def _describe_model(result: AnnData, model: Model) -> None:
    """Add what does not depend on the query, so that plots, tests and reports need only the prediction."""
    result.var["pearson"], result.varm["pearson"] = model.scores.pearson.copy(), model.scores.domain_pearson.T.copy()
    if (calls := model.calls) is not None:
        result.var["callable"], result.var["threshold"] = calls.is_callable, calls.thresholds(model.imputer.max_values)
        result.var["stain"] = pd.Categorical.from_codes(calls.verdicts, pd.Index(calls.VERDICTS, dtype=object))
    if model.samples is not None:
        result.varm.update(model.samples.as_varm())
    info, lineage = model.info, [model.info]
    while base := lineage[0].get("base"):  # an adapted model has also learned from the cells of its bases
        lineage.insert(0, base)
    studies: dict[str, Any] = {}
    for step in lineage:
        source = step["source"]
        studies |= step.get("studies") or ({source["data_set"]: source} if "data_set" in source else {})
    name = str(lineage[0].get("name") or lineage[0]["source"].get("data_set", ""))
    result.uns["tmtl"]["domains"] = np.array(model.domains, dtype=object)
    result.uns["tmtl"]["model"] = {
        "name": f"{name} (adapted)" if name and len(lineage) > 1 else name,
        "version": str(info["package_version"]),
        "n_cells": sum(step["n_cells"] for step in lineage),
        "n_genes": len(model.genes),
        "n_proteins": len(model.proteins),
        "held_out": info["held_out"],
        "clr": info["clr"],
        "studies": np.array(list(studies), dtype=object),
        "citations": np.array([study.get("citation") or "" for study in studies.values()], dtype=object),
    }


def _warn_of_untested_distance(aligned: AlignedModel, batches: pd.Categorical) -> None:
    if (is_untested := aligned.model.scores.is_untested(aligned.distances)).any():
        names = [name for name in batches.categories[is_untested] if name]
        warn(
            f"The query{f' (batch {sample(names, 5)})' if names else ''} is further from the reference than any cells "
            "that the model was tested on. Its intervals are widened by a rule of thumb, and may cover less than they "
            "promise. For tested ones, train on several studies, or on some cells like the query's with base=."
        )


def _known_domains(query: Query, model: Model, key: str | None) -> tuple[np.ndarray, pd.Index]:
    """Each cell's position among the model's cell types, if its label is one, and the labels that are not."""
    if key is None:
        return np.full(len(query.cells), _ROUTED, dtype=np.int32), pd.Index([])
    labels = query.labels(key)
    positions = pd.Index(model.domains, dtype=object).get_indexer(labels.categories)
    unknown = labels.categories[positions == _ROUTED]
    if len(unknown) == len(positions):
        warn(
            f"The model knows none of the labels in {key!r} ({sample(unknown)}), so it routes every cell itself. "
            f"Omit domain_key, or use its names: {sample(model.domains, 20)}."
        )
    elif len(unknown):
        logger.info("The model does not know %s, and routes those cells itself.", sample(unknown, 20))
    warn_of_cluster_numbers(labels.categories[positions != _ROUTED], key, "Omit domain_key, and the model routes them.")
    return np.append(positions, _ROUTED).astype(np.int32)[labels.codes], unknown
