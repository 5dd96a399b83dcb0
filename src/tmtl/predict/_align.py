"""Aligning the batches of a query to a model, and what the user should know of that."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tmtl._text import sample, warn
from tmtl.arrays import map_in_threads
from tmtl.data.names import GeneNames
from tmtl.model import Alignment, Model, Prediction
from tmtl.predict.query import BatchSample, Query, QuerySampler, ReferenceRna, Request
from tmtl.solver import single_thread

logger = logging.getLogger(__name__)

_MIN_GENES = 20
_NOTABLE_LOSS = 0.1  # the share of a model's reliance on genes that may be missing without a warning
_TINY_BATCH_CELLS = 5
_POOR_FIT, _GOOD_FIT = 0.5, 0.6
_SILENT_MARGIN = 3  # over the level of silent genes in a query's cleanest cells


@dataclass(frozen=True, eq=False)
class _AlignedPlatform:
    """What the batches of one platform share."""

    alignment: Alignment
    #: The genes that were filled with zeros, and the level of silent genes above which a cell is foreign.
    padded: np.ndarray
    silent_limit: float

    def predict(self, model: Model, block: sparse.csr_matrix, domains: np.ndarray) -> Prediction:
        block, levels = _without_silent_genes(block, model)
        if self.padded.any() and (stray := self.padded.take(block.indices)).any():
            # A rare gene may have been taken for padded, and have counts outside the sample.
            block = block.copy()
            block.data[stray] = 0
            block.eliminate_zeros()
        found = model.predict(block, self.alignment, domains=None if (domains < 0).all() else domains)
        return replace(found, novel=found.novel | (levels > self.silent_limit))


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
    gene_sets, groups = _grouped(sampler, model, sizes)
    samples = usable_samples(sampler, model, request.max_missing, groups)
    fit = partial(_align_platform, model, query.genes.present, align=align)
    platforms = list(map_in_threads(fit, samples, request.n_threads))
    alignments = [platforms[group].alignment for group in groups]
    distances, fits = np.array([(alignment.distance, alignment.fit) for alignment in alignments]).T
    _warn_of_fit(batches.categories, alignments)
    if align and groups.any():
        _warn_of_groups(batches.categories, groups)
    elif align and len(sizes) > 1 and alignments[0].is_remote and (is_tiny := sizes < _TINY_BATCH_CELLS).any():
        warn(
            f"The query is from a platform far from the reference's. Batches of under {_TINY_BATCH_CELLS} cells "
            f"({sample(batches.categories[is_tiny])}) hardly show their own, and are aligned with the others. If they "
            "come from another platform, predict them apart."
        )
    summary = {
        "align": align,
        "missing_genes": sampler.missing.to_numpy(dtype=object),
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


def _grouped(sampler: QuerySampler, model: Model, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each batch, a code of the genes that it measured, and one of those genes and its platform together."""
    gene_sets, groups = np.zeros((2, len(sizes)), np.intp)
    if len(sizes) == 1:
        return gene_sets, groups
    n_groups = 0
    for code, survey in enumerate(sampler.survey(_droplet_limit(sampler, model))):
        counts, present = _without_silent_genes(survey.values, model)[0], survey.present[: len(model.genes)]
        gene_sets[survey.members], groups[survey.members] = code, n_groups
        if len(survey.members) > 1 and present.sum() >= _MIN_GENES:
            with single_thread():
                groups[survey.members] += model.imputer.platforms(
                    counts, survey.batches, sizes[survey.members], present
                )
        n_groups = groups.max() + 1
    return gene_sets, groups


def _align_platform(model: Model, in_query: np.ndarray, batch: BatchSample, *, align: bool) -> _AlignedPlatform:
    (counts, levels), n_genes = _without_silent_genes(batch.values, model), len(model.genes)
    present, padded = batch.present[:n_genes], (in_query & ~batch.present)[:n_genes]
    if model.silent_genes is None:
        return _AlignedPlatform(model.fit_alignment(counts, present, align=align), padded, np.inf)
    detection = model.imputer.features.detection
    usual = float(model.silent_genes.limit * detection.sum() / detection[present].sum())
    # Silent genes in all cells are the platform's doing, or ambient RNA, unless the cells lack their markers too.
    raised = max(usual, _SILENT_MARGIN * float(np.quantile(levels, 0.05)))
    is_kept = levels <= raised
    alignment = model.fit_alignment(counts if is_kept.all() else counts[is_kept], present, align=align)
    limit = raised if alignment.fit > _GOOD_FIT else usual
    return _AlignedPlatform(replace(alignment, fit=alignment.fit * float((levels <= limit).mean())), padded, limit)


def _without_silent_genes(block: sparse.csr_matrix, model: Model) -> tuple[sparse.csr_matrix, np.ndarray]:
    """The counts of the genes that the predictor reads, and each cell's level of the silent ones."""
    if model.silent_genes is None:
        return block, np.zeros(block.shape[0])
    return model.silent_genes.split(block, len(model.genes))


def _droplet_limit(sampler: QuerySampler, model: Model) -> partial[float]:
    return partial(model.imputer.fewest_genes, present=sampler.query.genes.present[: len(model.genes)])


def _warn_of_fit(batches: pd.Index, alignments: Sequence[Alignment]) -> None:
    def named(concerned: np.ndarray) -> str:
        return "The query" if concerned.all() else f"Part of the query (batch {sample(batches[concerned], 5)})"

    fits = np.array([alignment.fit for alignment in alignments])
    if (is_poor := fits < _POOR_FIT).any():
        warn(
            f"{named(is_poor)} fits the reference badly: its fit is {fits.min():.2f}, where cells of known types reach "
            "0.7 to 1. Many of its cells are of types or of a tissue that the model does not know, and their "
            "predictions mean little. Only the others are used to align it. Drop the cells that obs['tmtl_novel'] "
            "marks, or use a reference of this tissue."
        )
    elif (is_uniform := np.array([alignment.is_too_uniform for alignment in alignments])).any():
        warn(
            f"{named(is_uniform)} is far from the reference, but too uniform to align: in one cell type alone, as in "
            "sorted cells, a platform cannot be told from biology. It is hardly corrected, so its types and levels "
            "may be off. Predict it together with other cell types from the same platform."
        )


def _warn_of_groups(batches: pd.Index, groups: np.ndarray) -> None:
    listed = "; ".join(sample(batches[groups == group]) for group in range(min(groups.max() + 1, 4)))
    warn(
        f"The batches differ as platforms do, in most genes or in which were measured, so they are aligned in "
        f"{groups.max() + 1} groups ({listed}). That can erase a real difference between the groups, so compare "
        "conditions only within one. Omit batch_key to give all cells one correction."
    )


def expected_by(model: Model) -> ReferenceRna:
    """What a model records of its reference's RNA. Its silent genes follow those that it predicts from."""
    silent = [] if model.silent_genes is None else list(model.silent_genes.names)
    ids = None if model.gene_ids is None else pd.Index([*model.gene_ids, *[""] * len(silent)], dtype=object)
    names = pd.Index([*model.genes, *silent], dtype=object)
    source, after = model.info["source"], (0, len(silent))
    return ReferenceRna(
        genes=GeneNames(names, ids, are_summed=bool(model.info.get("genes_summed"))),
        is_feature=np.pad(np.ones(len(model.genes), dtype=bool), after),
        shares=np.pad(model.gene_shares, after),
        detection=np.pad(model.detection, after),
        depth=model.depth,
        layer=source.get("layer"),
        allow_fractional=bool(source.get("allow_fractional")),
    )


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
