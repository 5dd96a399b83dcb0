"""Training one model on several studies, which may differ in genes, antibodies, platform and labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._checks import check_count
from ..._text import sample
from ...arrays import SMALL_PANEL, Features, FitPool, blocks, group_sums, measured_mean, spread_rows, workers
from .._cell_types import CommonTypes, Overrides, study_shifts
from .._clusters import group_means
from .._evidence import Evidence
from .._imputer import Imputer
from .._model import Model
from .._prototypes import Prototypes
from .._reference import MAX_CELLS, Reference, TrainingCells, balanced_rows
from ..parts import weights_by_agreement
from ..training import (
    ReferenceFit,
    SampledReference,
    additive_offsets,
    gene_sds,
    learned_parts,
    lowest_detection,
    max_values_of,
    median_depth,
    on_other_platforms,
    origin,
)
from ._common_features import cells_in_common_features, model_in_common_features
from ._consensus import Consensus
from ._shared_cells import without_shared_cells
from ._validation import held_out_studies, skills, with_the_other_studies

_ALL_CELLS, _MIN_STUDY_CELLS = 240_000, 3000  # that are read, over all studies and of one
# The studies' models are joined on cells that each of them predicts, so the product of the two is bounded.
_JOINT_PREDICTIONS, _USUAL_STUDIES, _MIN_JOINT_CELLS = 256_000, 8, 500
_SCALE_CELLS, _MAX_VOTERS = 4000, 8
_JUDGED_CELLS, _MIN_JUDGED_CELLS = 8000, 200
_MIN_SHARED_GENES = 20
_BACKGROUND_QUANTILE = 0.3  # at least this share of a panel is taken to be absent from any cell type


@dataclass(frozen=True, eq=False)
class FittedReference:
    """A study with its own model, which does not depend on the other studies."""

    study: SampledReference
    fit: ReferenceFit

    @classmethod
    def of(cls, reference: Reference, seed: int, pool: FitPool, n_wanted: int = MAX_CELLS) -> Self:
        """Fit it, on a protein scale that does not depend on its panel."""
        study = SampledReference.read(reference, None, seed, pool, n_wanted).with_usable_types()
        study = replace(study, cells=replace(study.cells, Y=panel_neutral(study.cells)))
        return cls(study, ReferenceFit.fit(study.cells, study.context, holds_out_batches=reference.samples is not None))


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
    n_wanted = int(np.clip(_ALL_CELLS / len(references), _MIN_STUDY_CELLS, MAX_CELLS))
    with workers(n_jobs, progress=progress) as pool:
        fitted = {name: FittedReference.of(reference, seed, pool, n_wanted) for name, reference in references.items()}
        model = join_studies(fitted, cell_types or {}, seed, pool)[0]
    return replace(model, info=origin(seed, source) | model.info)


def panel_neutral(cells: TrainingCells) -> np.ndarray:
    """The CLR, with each type's divisor taken from its background in place of its whole panel.

    The CLR divides by the panel's geometric mean, so on a small panel an antibody that binds nothing mirrors those that
    do. With e_tk a protein's mean log count in type t above its lowest in any type, that divisor holds mean_k e_tk, of
    which only a low quantile over k is background. The rest is given back.
    """
    if cells.Y.shape[1] <= SMALL_PANEL:
        return cells.Y
    logs = np.log1p(cells.protein_counts, dtype=np.float32)
    logs -= additive_offsets(logs, cells.domains, cells.batches, cells.n_domains, cells.batches.max() + 1)[
        cells.batches
    ]
    sizes = group_sums(cells.domains, (~np.isnan(logs)).astype(np.float32), cells.n_domains)
    means = group_sums(cells.domains, np.nan_to_num(logs), cells.n_domains) / np.where(sizes > 0, sizes, np.nan)
    means = np.where(sizes > 0, means, measured_mean(logs, axis=0))
    excess = means - np.quantile(means, 0.1, axis=0)
    signal = excess.mean(axis=1) - np.quantile(excess, _BACKGROUND_QUANTILE, axis=1)
    signal -= signal[cells.domains].mean()
    return np.log1p(np.expm1(cells.Y) * np.exp(signal)[cells.domains, None], dtype=np.float32)


def join_studies(
    fitted: Mapping[str, FittedReference], cell_types: Mapping[str, Overrides], seed: int, pool: FitPool
) -> tuple[Model, Evidence]:
    """The model of all the studies, and what its parts were learned from."""
    rng = np.random.default_rng([seed, 5])
    space, cells = _CommonSpace.of(fitted, pool)
    joint_rows = _joint_rows(space.references, rng)
    cells, types = _in_common_types(space, cells, cell_types)
    cells, offsets = _without_batch_offsets(cells, joint_rows, len(space.stain_weights))
    joint = cells.take(joint_rows)
    judged = _Judged.of(space, cells, joint)
    imputer = _as_one_imputer(space, judged.consensus, cells, joint, offsets, rng, seed)
    evidence = _evidence(space, judged, cells, joint_rows, imputer, seed)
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
        **learned_parts(evidence, None),
    )
    return model, evidence


@dataclass(frozen=True, eq=False)
class _CommonSpace:
    """The genes, features and proteins of all the references, and where each one's own stand among them."""

    fitted: Mapping[str, FittedReference]
    genes: pd.Index
    features: Features
    gene_maps: Sequence[Any]
    proteins: pd.Index
    columns: Sequence[np.ndarray]
    #: For each protein, the weight of each batch's stain and of each reference.
    stain_weights: np.ndarray
    weights: np.ndarray
    pool: FitPool

    @classmethod
    def of(cls, fitted: Mapping[str, FittedReference], pool: FitPool) -> tuple[Self, TrainingCells]:
        """The space, and all the cells in it."""
        references = [each.study for each in fitted.values()]
        fits = [each.fit for each in fitted.values()]
        panels = [sampled.reference.proteins for sampled in references]
        proteins = pd.Index(list(dict.fromkeys(name for panel in panels for name in panel)), dtype=object)
        columns = [proteins.get_indexer(panel) for panel in panels]
        stain_weights, weights = _weights(references, fits, columns, len(proteins))
        genes, features, gene_maps, cells = cells_in_common_features(references, fits, columns, weights, pool)
        return cls(fitted, genes, features, gene_maps, proteins, columns, stain_weights, weights, pool), cells

    @property
    def references(self) -> list[SampledReference]:
        return [each.study for each in self.fitted.values()]

    @property
    def fits(self) -> list[ReferenceFit]:
        return [each.fit for each in self.fitted.values()]

    def models(self, cells: TrainingCells) -> list[Imputer]:
        """Each reference's own model, as one that reads the features of `cells`."""
        means = group_means(cells.studies, cells.X, len(self.fitted))
        jobs = []
        for each, gene_map, mean in zip(self.fitted.values(), self.gene_maps, means, strict=True):
            own_mean = each.study.cells.X.mean(axis=0)
            arguments = (each.fit.imputer, gene_map, self.features, own_mean, mean)
            jobs.append(self.pool.submit(model_in_common_features, *arguments))
        return [job.result() for job in jobs]


def _joint_rows(references: Sequence[SampledReference], rng: np.random.Generator) -> np.ndarray:
    """The cells on which the models are joined: about as many of each reference, balanced over its types."""
    n_each = _JOINT_PREDICTIONS // max(len(references), _USUAL_STUDIES) // len(references)
    n_each = max(n_each, _MIN_JOINT_CELLS)
    starts = np.cumsum([0, *(len(sampled.cells) for sampled in references[:-1])])
    own_rows = [balanced_rows(sampled.cells.domains, rng, n_each) for sampled in references]
    return np.concatenate([start + rows for start, rows in zip(starts, own_rows, strict=True)])


def _in_common_types(
    space: _CommonSpace, cells: TrainingCells, overrides: Mapping[str, Overrides]
) -> tuple[TrainingCells, CommonTypes]:
    """Match the references' labels, on cells from which each reference's rough shift is taken."""
    n_labels = [sampled.cells.n_domains for sampled in space.references]
    study_of_label = np.repeat(np.arange(len(n_labels)), n_labels)
    label_means = group_means(cells.domains, cells.X, cells.n_domains)
    shifts = study_shifts(label_means, study_of_label, space.features.components)
    shifted = replace(cells, X=cells.X - shifts[cells.studies])
    types = _common_types(space.fitted, space.models(shifted), shifted, space.features, overrides)
    return replace(cells, domains=types.complete(), n_domains=len(types.names)), types


def _without_batch_offsets(cells: TrainingCells, rows: np.ndarray, n_batches: int) -> tuple[TrainingCells, np.ndarray]:
    """The cells less the batches' offsets in the features, which the cells `rows` give, and those offsets."""
    offsets = additive_offsets(cells.X[rows], cells.domains[rows], cells.batches[rows], cells.n_domains, n_batches)
    return replace(cells, X=cells.X - offsets[cells.batches]), offsets


@dataclass(frozen=True, eq=False)
class _Judged:
    """The consensus before and after each reference was judged against the others, and its stains' final weights."""

    unjudged: Consensus
    consensus: Consensus
    stain_weights: np.ndarray

    @classmethod
    def of(cls, space: _CommonSpace, cells: TrainingCells, joint: TrainingCells) -> Self:
        scale_cells = joint.X[spread_rows(len(joint), _SCALE_CELLS)]
        unjudged = Consensus.of(space.models(cells), space.columns, space.weights, scale_cells)
        agreement = _agreement(unjudged, joint)
        skill = skills([fit.of_cells for fit in space.fits], cells, unjudged)
        consensus = replace(unjudged, weights=space.weights * agreement * skill[:, None])
        n_batches = [sampled.context.n_batches for sampled in space.references]
        stain_weights = space.stain_weights * np.repeat(agreement**2, n_batches, axis=0)
        return cls(unjudged, consensus, stain_weights.astype(np.float32))


def _as_one_imputer(
    space: _CommonSpace,
    consensus: Consensus,
    cells: TrainingCells,
    joint: TrainingCells,
    offsets: np.ndarray,
    rng: np.random.Generator,
    seed: int,
) -> Imputer:
    """One predictor that does what the consensus does."""
    prototypes = space.pool.submit(Prototypes.fit, joint, space.features, np.random.default_rng([seed, 1]))
    elsewhere = _elsewhere(joint, space.features, offsets, rng, space.pool)
    network, mixture = consensus.as_one_model(joint, elsewhere, rng, space.pool)
    no_shift = np.zeros(space.features.size, np.float32)
    return Imputer(space.features, prototypes.result(), (network,), mixture, max_values_of(cells.Y), no_shift)


def _evidence(
    space: _CommonSpace, judged: _Judged, cells: TrainingCells, joint_rows: np.ndarray, imputer: Imputer, seed: int
) -> Evidence:
    """The predictions of held-out cells, samples and whole studies."""
    cells_within = [fit.of_cells for fit in space.fits]
    batches_within = [fit.of_batches for fit in space.fits]
    of_samples = None
    if any(held_out is not None for held_out in batches_within):
        of_samples = with_the_other_studies(batches_within, cells, judged.consensus, imputer, centred=False)
    batches = [f"{name} {batch}".strip() for name, each in space.fitted.items() for batch in each.study.batches or [""]]
    return Evidence(
        studies=list(space.fitted),
        references=[sampled.reference for sampled in space.references],
        genes=space.genes,
        proteins=space.proteins,
        batches=batches,
        cells=cells,
        imputer=imputer,
        of_cells=with_the_other_studies(cells_within, cells, judged.consensus, imputer, centred=True),
        of_groups=held_out_studies(cells, joint_rows, judged.unjudged, imputer, seed, space.pool),
        stain_weights=judged.stain_weights,
        of_samples=of_samples,
    )


def _require_shared_genes(references: Mapping[str, Reference]) -> None:
    n_studies = pd.Series([gene for reference in references.values() for gene in reference.genes]).value_counts()
    for name, reference in references.items():
        if (n_shared := (n_studies[list(reference.genes)] > 1).sum()) < max(
            _MIN_SHARED_GENES, 0.01 * len(reference.genes)
        ):
            raise ValueError(
                f"The study {name!r} shares {n_shared} of its genes ({sample(reference.genes)}) with the others. "
                "Check that all studies are of one species and name their genes by symbol or Ensembl ID."
            )


def _weights(
    studies: Sequence[SampledReference], fits: Sequence[ReferenceFit], columns: Sequence[np.ndarray], n_proteins: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each batch's and each study's weight for each protein.

    A study's is the root of its number of soundly stained cells, so that a large study does not drown a small one.
    """
    by_batch, by_study = [], []
    for study, fit, own in zip(studies, fits, columns, strict=True):
        stains = np.zeros((study.context.n_batches, n_proteins), np.float32)
        stains[:, own] = fit.members.offsets.stain_weights
        by_batch.append(stains)
        by_study.append(np.sqrt(np.bincount(study.cells.batches, minlength=len(stains)) @ stains))
    return np.concatenate(by_batch), np.array(by_study)


def _common_types(
    fitted: Mapping[str, FittedReference],
    models: Sequence[Imputer],
    cells: TrainingCells,
    features: Features,
    overrides: Mapping[str, Overrides],
) -> CommonTypes:
    """From the labelled study with the most labels to the studies without.

    Cells are compared by their types' probabilities under the studies' own models, which no platform confuses as
    easily as it does distances, and by the direction of their components.
    """
    named = [(code, name, each.study) for code, (name, each) in enumerate(fitted.items())]
    named.sort(key=lambda entry: (entry[2].reference.domains is None, -len(entry[2].labels), entry[1]))
    voters = [
        code for code, _, study in named[:_MAX_VOTERS] if study.reference.domains is not None or code == named[0][0]
    ]
    votes = [
        np.concatenate([models[code].route(cells.X[rows])[0] for rows in blocks(len(cells), 2048)]) for code in voters
    ]
    scores = cells.X[:, features.components] - cells.X[:, features.components].mean(axis=0)
    directions = scores / np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-12)
    types = CommonTypes(np.c_[np.sqrt(np.hstack(votes)), directions], scores)
    for code, name, study in named:
        rows, are_clusters = np.flatnonzero(cells.studies == code), study.reference.domains is None
        types.add(name, rows, study.cells.domains, study.labels, overrides.get(name, {}), are_clusters=are_clusters)
    for code, name, study in named:
        rows = np.flatnonzero(cells.studies == code)
        labels = np.asarray(study.reference.domains, dtype=object)[study.rows] if study.small else None
        for label in study.small:
            types.place(name, rows[labels == label], label, overrides.get(name, {}))
    return types


def _agreement(consensus: Consensus, cells: TrainingCells) -> np.ndarray:
    """(studies, proteins): the weight of each study's stains, judged against the other studies."""
    agreement = np.ones_like(consensus.weights)
    for study, columns in enumerate(consensus.columns):
        rows = np.flatnonzero(cells.studies == study)
        X = cells.X[rows[spread_rows(len(rows), max(_JUDGED_CELLS // len(consensus.columns), _MIN_JUDGED_CELLS))]]
        others = consensus.without(study)(X)[:, columns]
        agreement[study, columns] = weights_by_agreement(consensus.of_study(study, X), others)
    return agreement


def _elsewhere(
    cells: TrainingCells, features: Features, offsets: np.ndarray, rng: np.random.Generator, pool: FitPool
) -> np.ndarray:
    """The cells' features on their own platforms, and then on simulated ones."""
    parts = [cells.X + offsets[cells.batches]]
    for study, present in enumerate(cells.present):
        own = cells.take(np.flatnonzero(cells.studies == study))
        parts.append(on_other_platforms(own, features, offsets, rng, present, pool, n_copies=1)[0])
    return np.concatenate(parts)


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
