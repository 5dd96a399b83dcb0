"""Aligning the batches of a query to a model."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tmtl._text import sample, warn
from tmtl.arrays import map_in_threads, spread_rows
from tmtl.model import Alignment, Model, Prediction
from tmtl.predict.query import BatchSample, Query, QuerySampler, Request
from tmtl.solver import single_thread

from ._genes import CellCounts, ReadGenes
from ._warnings import warn_of_cells, warn_of_platforms

logger = logging.getLogger(__name__)

_MIN_GENES = 20
_NOTABLE_LOSS = 0.1  # the share of a model's reliance on genes that may be missing without a warning
_SILENT_MARGIN = 3  # over the level of silent genes in a query's cleanest cells
_JUDGED_CELLS = 200


@dataclass(frozen=True, eq=False)
class _AlignedPlatform:
    """What the batches of one platform share."""

    alignment: Alignment
    genes: ReadGenes
    #: Masks over the model's genes: those that were measured, and those that were filled with zeros.
    present: np.ndarray
    padded: np.ndarray
    #: The level of silent genes from which a cell may be foreign, and the multiple of it that is usual in this query.
    silent_limit: float
    usual_excess: float
    neutrophil_share: float

    def predict(self, model: Model, block: sparse.csr_matrix, domains: np.ndarray) -> Prediction:
        cells = self.genes.split(block, self.present)
        return self.predict_counts(model, cells, None if (domains < 0).all() else domains)

    def predict_counts(self, model: Model, cells: CellCounts, domains: np.ndarray | None = None) -> Prediction:
        counts = cells.counts
        if self.padded.any() and (stray := self.padded.take(counts.indices)).any():
            # A rare gene may have been taken for padded, and have counts outside the sample.
            counts = counts.copy()
            counts.data[stray] = 0
            counts.eliminate_zeros()
        found = model.predict(counts, self.alignment, domains=domains, further=cells.further)
        excess = cells.silent_level / self.silent_limit
        is_foreign = self.alignment.novelty.is_foreign(counts, found.prototype, excess, self.usual_excess)
        return replace(found, novel=found.novel | is_foreign | cells.is_neutrophil)


@dataclass(frozen=True, eq=False)
class AlignedModel:
    """A model with the alignments of one query. It is sent to the workers, so it holds no cells."""

    model: Model
    platforms: Sequence[_AlignedPlatform]
    #: Each batch's position among the platforms.
    groups: np.ndarray
    #: Entries for ``uns["tmtl"]``.
    summary: dict[str, Any]

    @property
    def distances(self) -> np.ndarray:
        """Each batch's distance from the reference."""
        return np.array([platform.alignment.distance for platform in self.platforms])[self.groups]

    def predict(self, block: sparse.csr_matrix, domains: np.ndarray, batches: np.ndarray) -> Prediction:
        """Predict a block of cells, each with the alignment of its batch."""
        groups = self.groups[batches]
        if (groups == groups[0]).all():
            return self.platforms[groups[0]].predict(self.model, block, domains)
        members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
        parts = [self.platforms[groups[rows[0]]].predict(self.model, block[rows], domains[rows]) for rows in members]
        order = np.argsort(np.concatenate(members))
        names = [field.name for field in fields(Prediction)]
        return Prediction(**{name: np.concatenate([getattr(part, name) for part in parts])[order] for name in names})


def align_query(query: Query, batches: pd.Categorical, model: Model, request: Request, *, align: bool) -> AlignedModel:
    """Find the batches that share a platform, and learn one alignment from a sample of each such group."""
    sampler, sizes = QuerySampler(query, batches), np.bincount(batches.codes)
    sampler.require_named_alike()
    genes = ReadGenes.of(model)
    gene_sets, groups = _grouped(sampler, model, genes, sizes)
    samples = usable_samples(sampler, model, request.max_missing, groups)
    fit = partial(_align_platform, model, genes, query.genes.present, align=align)
    platforms = list(map_in_threads(fit, samples, request.n_threads))
    alignments = [platforms[group].alignment for group in groups]
    distances, fits = np.array([(alignment.distance, alignment.fit) for alignment in alignments]).T
    warn_of_cells(batches.categories, alignments, np.array([platforms[group].neutrophil_share for group in groups]))
    if align:
        warn_of_platforms(batches.categories, groups, sizes, is_remote=alignments[0].is_remote)
    summary = {
        "align": align,
        "missing_genes": sampler.missing.to_numpy(dtype=object),
        "padded_genes": sampler.partly_padded.to_numpy(dtype=object),
        "fit": float(np.average(fits, weights=sizes)),
        "distance": float(np.average(distances, weights=sizes)),
        "batch_key": request.batch_key or "",
        "batches": batches.categories.to_numpy(dtype=object),
        "correction": groups if align else gene_sets,
        "batch_cells": sizes,
        "batch_distance": distances,
        "batch_strength": np.array([alignment.strength for alignment in alignments]),
    }
    return AlignedModel(model, platforms, groups, summary)


def _grouped(sampler: QuerySampler, model: Model, genes: ReadGenes, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each batch, a code of the genes that it measured, and one of those genes and its platform together."""
    gene_sets, groups = np.zeros((2, len(sizes)), np.intp)
    if len(sizes) == 1:
        return gene_sets, groups
    n_groups = 0
    for code, survey in enumerate(sampler.survey(_droplet_limit(sampler, model))):
        present = survey.present[: len(model.genes)]
        counts = genes.split(survey.values, present).counts
        gene_sets[survey.members], groups[survey.members] = code, n_groups
        if len(survey.members) > 1 and present.sum() >= _MIN_GENES:
            with single_thread():
                groups[survey.members] += model.imputer.platforms(
                    counts, survey.batches, sizes[survey.members], present
                )
        n_groups = groups.max() + 1
    return gene_sets, groups


def _align_platform(
    model: Model, genes: ReadGenes, in_query: np.ndarray, batch: BatchSample, *, align: bool
) -> _AlignedPlatform:
    """Align by the cells that are not suspected of being foreign."""
    present = batch.present[: len(model.genes)]
    padded = in_query[: len(model.genes)] & ~present
    cells = genes.split(batch.values, present)
    limit = _silent_limit(model, present)
    excess = cells.silent_level / limit
    # Silent genes in all cells are the platform's doing, or ambient RNA, unless the cells lack their markers too.
    usual_excess = _SILENT_MARGIN * float(np.quantile(excess, 0.05))
    is_ordinary = (excess <= max(usual_excess, 1)) & ~cells.is_neutrophil
    ordinary = cells
    if is_ordinary.any() and not is_ordinary.all():
        ordinary = CellCounts(*(part[is_ordinary] for part in cells))
    alignment = model.fit_alignment(ordinary.counts, present, align=align, further=ordinary.further)
    neutrophil_share = float(cells.is_neutrophil.mean())
    platform = _AlignedPlatform(alignment, genes, present, padded, limit, usual_excess, neutrophil_share)
    fit = alignment.fit * (1 - _foreign_share(platform, model, cells))
    return replace(platform, alignment=replace(alignment, fit=fit))


def _silent_limit(model: Model, present: np.ndarray) -> float:
    """The model's limit, for cells in which only the `present` genes can be detected."""
    if model.silent_genes is None:
        return np.inf
    detection = model.imputer.features.detection
    return float(model.silent_genes.limit * detection.sum() / detection[present].sum())


def _foreign_share(platform: _AlignedPlatform, model: Model, cells: CellCounts) -> float:
    """The share of the cells that have many silent genes, and turn out to be novel."""
    suspects = np.flatnonzero(cells.silent_level > platform.silent_limit)
    if not len(suspects):
        return 0.0
    rows = suspects[spread_rows(len(suspects), _JUDGED_CELLS)]
    judged = platform.predict_counts(model, CellCounts(*(part[rows] for part in cells)))
    return float(judged.novel.mean() * len(suspects) / len(cells.silent_level))


def _droplet_limit(sampler: QuerySampler, model: Model) -> partial[float]:
    return partial(model.imputer.fewest_genes, present=sampler.query.genes.present[: len(model.genes)])


def usable_samples(
    sampler: QuerySampler, model: Model, max_missing: float | None, groups: np.ndarray | None = None
) -> Iterator[BatchSample]:
    """A sample of each batch or group. Too few genes are refused; after the last, a notable loss gets one warning."""
    sampler.require_named_alike()
    genes, loss = sampler.query.genes, 0.0
    for batch in sampler.samples(model.SAMPLE_CELLS, groups, _droplet_limit(sampler, model)):
        present = batch.present[: len(model.genes)]
        if genes.differs_in_case or present.sum() < min(_MIN_GENES, len(model.genes) / 4):
            remedy = sampler.cause() or " Pass the query with all its genes, and name them as in the reference."
            raise ValueError(
                f"{sampler.lacks()}, which leaves too few to predict from; its own are named "
                f"{sample(genes.own_names)}.{remedy}"
            )
        if max_missing is not None and (~present).mean() > max_missing:
            raise ValueError(
                f"{sampler.lacks()}, which is more than max_missing={max_missing} allows.{sampler.cause()} Pass the "
                "query with all its genes, or raise `max_missing`."
            )
        loss = max(loss, float(model.gene_importance[~present].sum()))
        yield batch
    if loss > _NOTABLE_LOSS or sampler.is_padded:
        warn(
            f"{sampler.lacks()}. They carry {loss:.0%} of what the model reads, and are estimated from the others, so "
            f"errors are larger than the held-out ones.{sampler.cause()} For a fixed panel, train with genes=."
        )
    elif len(sampler.missing):
        logger.info("%s. They are estimated from the others.", sampler.lacks())
    sampler.warn()
