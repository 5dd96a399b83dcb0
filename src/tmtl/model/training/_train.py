"""Training a model from one reference, from scratch or on top of a base."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ... import __version__
from ..._checks import check_count
from ...arrays import group_sums, row_sums, with_values, workers
from .._cell_types import Overrides
from .._evidence import Evidence
from .._model import OPTIONAL_PARTS, Model
from .._reference import MIN_DOMAIN_CELLS, Reference, TrainingCells
from ..parts import HeldOutScores, OwnGenes
from ._adaptation import ADAPTED_PRIOR, Base, in_types_of
from ._reference_fit import ReferenceFit, SampledReference


def train_model(
    reference: Reference,
    *,
    base: Model | None = None,
    cell_types: Overrides | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = False,
    source: Mapping[str, Any] | None = None,
) -> Model:
    """Train a model, which does not depend on `n_jobs`. `source` is kept in its `info`, and must suit JSON.

    `cell_types` overrides what the labels of a pilot are among the types of its `base`.
    """
    check_count("The random seed", seed, minimum=0)
    with workers(n_jobs, progress=progress) as pool:
        study = SampledReference.read(reference, base, seed, pool)
        if base is None:
            model = _from_scratch(study.with_usable_types())
        else:
            cells, labels, label_map = in_types_of(base, study.cells, study.labels, cell_types or {})
            model = _adapted(replace(study, cells=cells, labels=labels).with_usable_types(), base)
            model.info.update(clustered=False, cell_types=label_map, base=deepcopy(base.info))
    return replace(model, info=origin(seed, source) | model.info)


def origin(seed: int, source: Mapping[str, Any] | None) -> dict[str, Any]:
    """What the `info` of every model begins with."""
    info = {"package_version": __version__, "seed": int(seed), "source": deepcopy(dict(source or {}))}
    return info | {"base": None, "genes_summed": True}


def learned_parts(evidence: Evidence, base: Model | None) -> tuple[dict[str, Any], Evidence]:
    """The held-out scores and the optional parts, and their evidence, whose predictions have the own genes' term."""
    own_genes = OwnGenes.fit(evidence, None if base is None else base.own_genes)
    if own_genes is not None:
        evidence = own_genes.added_to(evidence)
    parts: dict[str, Any] = {"own_genes": own_genes}
    for name, kind in ({"scores": HeldOutScores} | OPTIONAL_PARTS).items():
        if name not in parts:
            parts[name] = kind.fit(evidence, getattr(base, name, None))
    return parts, evidence


def lowest_detection(cells: TrainingCells) -> np.ndarray:
    """Each gene's detection rate in the type that shows it least, among the studies that measured it."""
    groups, codes, sizes = np.unique(cells.studies * cells.n_domains + cells.domains, False, True, True)
    detected = group_sums(codes, with_values(cells.counts, np.ones_like(cells.counts.data)), len(groups))
    is_known = cells.present[groups // cells.n_domains] & (sizes >= min(MIN_DOMAIN_CELLS, sizes.max()))[:, None]
    return (np.where(is_known, detected / sizes[:, None], 1).min(axis=0) * is_known.any(axis=0)).astype(np.float32)


def median_depth(cells: TrainingCells, gene_shares: np.ndarray) -> float:
    """The median cell's total over all genes, in the shallowest study."""
    totals = row_sums(cells.counts.data, cells.counts.indptr) / (cells.present @ gene_shares)[cells.studies]
    return min(float(np.median(totals[cells.studies == study])) for study in range(len(cells.present)))


def _from_scratch(study: SampledReference) -> Model:
    cells = study.cells
    features = study.context.features
    ids = study.reference.gene_ids
    detection = study.context.workers.submit(lowest_detection, cells)
    fit = ReferenceFit.fit(cells, study.context)
    proteins = pd.Index(study.reference.proteins, dtype=object)
    return Model(
        genes=study.genes,
        gene_ids=None if ids is None else pd.Index(ids, dtype=object)[features.columns],
        proteins=proteins,
        domains=pd.Index(study.labels, dtype=object),
        info=_info(study, fit),
        imputer=fit.imputer,
        depth=median_depth(cells, features.count_shares),
        detection=detection.result(),
        gene_sds=fit.members.gene_sds(),
        **learned_parts(_evidence(study, study.genes, proteins, cells, fit), None)[0],
    )


def _adapted(study: SampledReference, model: Model) -> Model:
    base = Base.extended(model, study.labels, study.reference.proteins)
    pilot, context = base.align_pilot(study.cells, study.context)
    fit = ReferenceFit.fit(pilot, context, base.candidates, ADAPTED_PRIOR)
    model = replace(model, calls=model.calls and model.calls.rescaled(model.imputer, fit.imputer, pilot))
    is_new = np.arange(pilot.n_domains)[:, None] >= len(model.domains)
    return replace(
        model,
        proteins=base.proteins,
        domains=base.domains,
        info=_info(study, fit),
        imputer=fit.imputer,
        depth=min(model.depth, median_depth(pilot, model.gene_shares)),
        detection=np.minimum(model.detection, lowest_detection(pilot)),
        gene_sds=np.where(is_new, fit.members.gene_sds(), base.padded(model.gene_sds, domains=0)),
        **learned_parts(_evidence(study, model.genes, base.proteins, pilot, fit), model)[0],
    )


def _info(study: SampledReference, fit: ReferenceFit) -> dict[str, Any]:
    held_out = "cells" if fit.of_batches is None else "batches" if len(study.batches) > 1 else "samples"
    return study.describe() | {"blend": fit.blend, "held_out": held_out}


def _evidence(
    study: SampledReference, genes: pd.Index, proteins: pd.Index, cells: TrainingCells, fit: ReferenceFit
) -> Evidence:
    return Evidence(
        references=[study.reference],
        genes=genes,
        proteins=proteins,
        batches=study.batches or [""],
        cells=cells,
        imputer=fit.imputer,
        of_cells=fit.of_cells,
        of_groups=fit.of_batches,
        stain_weights=fit.members.offsets.stain_weights,
        of_samples=fit.of_batches,
    )
