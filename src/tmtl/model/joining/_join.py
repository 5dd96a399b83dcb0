"""Training one model on several studies, which may differ in genes, antibodies, platform and labels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import check_count
from ..._text import sample
from ...arrays import FitPool, workers
from .._cell_types import CommonTypes, Overrides
from .._evidence import Evidence, HeldOut
from .._imputer import Imputer
from .._model import Model
from .._prototypes import Prototypes
from .._reference import MAX_CELLS, Reference, TrainingCells, balanced_rows
from ..training import (
    SampledReference,
    additive_offsets,
    gene_sds,
    learned_parts,
    lowest_detection,
    max_values_of,
    median_depth,
    origin,
)
from ._common_features import CommonSpace
from ._common_types import in_common_types
from ._consensus import Consensus
from ._distillation import distilled
from ._fitted import FittedReference
from ._shared_cells import without_shared_cells
from ._validation import held_out_studies, with_the_other_studies

_ALL_CELLS = 240_000  # that are read, over all studies
_MIN_STUDY_CELLS = 3000
# The studies' models are joined on cells that each of them predicts, so the product of the two is bounded.
_JOINT_PREDICTIONS = 256_000
_USUAL_STUDIES = 8
_MIN_JOINT_CELLS = 500
_MIN_SHARED_GENES = 20


def train_on_studies(
    references: Mapping[str, Reference],
    *,
    cell_types: Mapping[str, Overrides] | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = False,
    source: Mapping[str, Any] | None = None,
) -> Model:
    """Train a model of references that name their genes and antigens alike. `cell_types` has each study's overrides."""
    check_count("The random seed", seed, minimum=0)
    _require_shared_genes(references)
    references = without_shared_cells(references)
    n_wanted = cells_per_study(len(references))
    with workers(n_jobs, progress=progress) as pool:
        fitted = {name: FittedReference.of(reference, seed, pool, n_wanted) for name, reference in references.items()}
        model = join_studies(fitted, cell_types or {}, seed, pool)[0]
    return replace(model, info=origin(seed, source) | model.info)


def cells_per_study(n_studies: int) -> int:
    """How many cells of one study are read at most."""
    return int(np.clip(_ALL_CELLS / n_studies, _MIN_STUDY_CELLS, MAX_CELLS))


def join_studies(
    fitted: Mapping[str, FittedReference], cell_types: Mapping[str, Overrides], seed: int, pool: FitPool
) -> tuple[Model, Evidence]:
    """The model of all the studies, and what its parts were learned from."""
    rng = np.random.default_rng([seed, 5])
    space, cells = CommonSpace.of(fitted, pool)
    cells, types = in_common_types(space, cells, cell_types)
    joint_rows = _joint_rows(space.references, rng)
    cells, offsets = _without_batch_offsets(cells, joint_rows, len(space.stain_weights))
    joint = cells.take(joint_rows)
    unjudged = Consensus.of(space.models(cells), space.columns, space.weights, cells)
    consensus, stain_weights = _judged(unjudged, space, joint)

    prototypes = pool.submit(Prototypes.fit, joint, space.features, np.random.default_rng([seed, 1]))
    network, mixture = distilled(consensus, joint, space.features, offsets, rng, pool)
    no_shift = np.zeros(space.features.size, np.float32)
    imputer = Imputer(space.features, prototypes.result(), (network,), mixture, max_values_of(cells.Y), no_shift)

    of_studies = held_out_studies(cells, joint_rows, unjudged, imputer, seed, pool)
    evidence = _evidence(space, cells, consensus, imputer, stain_weights, of_studies)
    parts, evidence = learned_parts(evidence, None)
    model = Model(
        genes=space.genes,
        gene_ids=None,
        proteins=space.proteins,
        domains=pd.Index(types.names, dtype=object),
        info=_info(fitted, cells, types, evidence),
        imputer=imputer,
        depth=median_depth(joint, space.features.count_shares),
        detection=lowest_detection(joint),
        gene_sds=gene_sds(joint, space.features),
        **parts,
    )
    return model, evidence


def _joint_rows(references: Sequence[SampledReference], rng: np.random.Generator) -> np.ndarray:
    """The cells on which the models are joined: about as many of each reference, balanced over its types."""
    n_each = _JOINT_PREDICTIONS // max(len(references), _USUAL_STUDIES) // len(references)
    n_each = max(n_each, _MIN_JOINT_CELLS)
    starts = np.cumsum([0, *(len(sampled.cells) for sampled in references[:-1])])
    own_rows = [balanced_rows(sampled.cells.domains, rng, n_each) for sampled in references]
    return np.concatenate([start + rows for start, rows in zip(starts, own_rows, strict=True)])


def _without_batch_offsets(cells: TrainingCells, rows: np.ndarray, n_batches: int) -> tuple[TrainingCells, np.ndarray]:
    """The cells less the batches' offsets in the features, which the cells `rows` give, and those offsets."""
    offsets = additive_offsets(cells.X[rows], cells.domains[rows], cells.batches[rows], cells.n_domains, n_batches)
    return replace(cells, X=cells.X - offsets[cells.batches]), offsets


def _judged(unjudged: Consensus, space: CommonSpace, joint: TrainingCells) -> tuple[Consensus, np.ndarray]:
    """The consensus and the batches' weights, with less weight on stains that do not follow the other studies."""
    agreement = unjudged.agreement(joint)
    n_batches = [sampled.context.n_batches for sampled in space.references]
    stain_weights = space.stain_weights * np.repeat(agreement**2, n_batches, axis=0)
    return replace(unjudged, weights=unjudged.weights * agreement), stain_weights.astype(np.float32)


def _evidence(
    space: CommonSpace,
    cells: TrainingCells,
    consensus: Consensus,
    imputer: Imputer,
    stain_weights: np.ndarray,
    of_studies: HeldOut | None,
) -> Evidence:
    """With the predictions of the cells and samples that each study held out."""
    cells_within = [each.fit.of_cells for each in space.fitted.values()]
    batches_within = [each.fit.of_batches for each in space.fitted.values()]
    of_samples = None
    if any(held_out is not None for held_out in batches_within):
        of_samples = with_the_other_studies(batches_within, cells, consensus, imputer, centred=False)
    batches = [f"{name} {batch}".strip() for name, each in space.fitted.items() for batch in each.study.batches or [""]]
    return Evidence(
        studies=list(space.fitted),
        references=[sampled.reference for sampled in space.references],
        genes=space.genes,
        proteins=space.proteins,
        batches=batches,
        cells=cells,
        imputer=imputer,
        of_cells=with_the_other_studies(cells_within, cells, consensus, imputer, centred=True),
        of_groups=of_studies,
        stain_weights=stain_weights,
        of_samples=of_samples,
    )


def _require_shared_genes(references: Mapping[str, Reference]) -> None:
    n_studies = pd.Series([gene for reference in references.values() for gene in reference.genes]).value_counts()
    for name, reference in references.items():
        n_shared = (n_studies[list(reference.genes)] > 1).sum()
        if n_shared < max(_MIN_SHARED_GENES, 0.01 * len(reference.genes)):
            raise ValueError(
                f"The study {name!r} shares {n_shared} of its genes ({sample(reference.genes)}) with the others. "
                "Check that all studies are of one species and name their genes by symbol or Ensembl ID."
            )


def _info(
    fitted: Mapping[str, FittedReference], cells: TrainingCells, types: CommonTypes, evidence: Evidence
) -> dict[str, Any]:
    studies = {
        name: each.study.describe() | {"blend": each.fit.blend, "n_proteins": len(each.study.reference.proteins)}
        for name, each in fitted.items()
    }
    return {
        "n_cells": sum(study["n_cells"] for study in studies.values()),
        "n_cells_used": len(cells),
        "cells_per_domain": dict(zip(types.names, np.bincount(cells.domains).tolist(), strict=True)),
        "batches": list(evidence.batches),
        "clustered": all(study["clustered"] for study in studies.values()),
        "small_domains": {},
        "clr": "per_cell",
        "held_out": "cells" if evidence.of_groups is None else "studies",
        "studies": studies,
        "cell_types": types.labels,
    }
