"""One study: from its reference to cells that are ready to fit, and from those to its own model."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ..._limits import MAX_DOMAINS, require_memory
from ...arrays import SMALL_PANEL, Features, FitPool, blocks, clr, read_rows
from .._clusters import absorb_small, cluster_cells
from .._evidence import HeldOut
from .._imputer import Imputer
from .._mixture import Mixture
from .._model import Model
from .._reference import MAX_CELLS, MIN_DOMAIN_CELLS, Reference, TrainingCells, balanced_rows, control_levels, encode
from ._members import PRIOR, FitContext, Members
from ._validation import Candidates, Validated, across_batches


@dataclass(frozen=True, eq=False)
class SampledReference:
    """The cells of a reference that are trained on, with the names of their types and batches."""

    reference: Reference
    #: Their rows in the reference.
    rows: np.ndarray
    cells: TrainingCells
    labels: list[str]
    batches: list[str]
    context: FitContext
    #: For each type that was too small, the type that took in its cells.
    small: dict[str, str]

    @classmethod
    def read(
        cls, reference: Reference, base: Model | None, seed: int, pool: FitPool, n_wanted: int = MAX_CELLS
    ) -> Self:
        """About `n_wanted` cells at most, in features of their own or in those of `base`."""
        n_cells = reference.counts.shape[0]
        (labels, domains) = encode(reference.domains, n_cells)
        (names, batches) = encode(reference.batches, n_cells)
        if len(labels) > MAX_DOMAINS:
            raise ValueError(
                f"There are {len(labels):,} cell types, and the limit is {MAX_DOMAINS:,}. Use another domain_key."
            )
        rows = balanced_rows(domains, np.random.default_rng(seed), n_wanted)
        proteins = pool.submit(clr, reference.protein_counts[rows])
        features, counts, present = _read_counts(reference, rows, base)
        cells = TrainingCells(
            counts=counts,
            X=transformed(features, counts, present, pool),
            Y=proteins.result(),
            domains=domains[rows],
            batches=batches[rows],
            n_domains=len(labels),
            protein_counts=reference.protein_counts[rows],
            controls=control_levels(reference)[rows],
            samples=encode(reference.samples, n_cells)[1][rows] - (reference.samples is None),
            studies=np.zeros(len(rows), np.intp),
            present=present[None],
        )
        context = FitContext(features, max(len(names), 1), seed, pool, present, np.zeros(features.size, np.float32))
        return cls(reference, rows, cells, labels, names, context, {})

    def with_usable_types(self) -> Self:
        """With clusters if there are no labels, and with types that are too small inside their nearest."""
        features = self.context.features
        rng = np.random.default_rng(self.context.seed)
        cells, labels, small = _with_usable_types(self.cells, self.labels, features, rng)
        n_bytes = 4 * features.size * (3 * len(cells) + 12 * len(labels) * cells.Y.shape[1])
        require_memory(n_bytes, f"Training on {len(labels):,} cell types", "Merge cell types, or keep fewer proteins.")
        return replace(self, cells=cells, labels=labels, small=small)

    @property
    def genes(self) -> pd.Index:
        """The genes that its own features read."""
        return pd.Index(self.reference.genes, dtype=object)[self.context.features.columns]

    def describe(self) -> dict[str, Any]:
        """For a model's `info`."""
        return {
            "n_cells": self.reference.counts.shape[0],
            "n_cells_used": len(self.cells),
            "cells_per_domain": dict(zip(self.labels, np.bincount(self.cells.domains).tolist(), strict=True)),
            "batches": self.batches,
            "clustered": self.reference.domains is None,
            "small_domains": self.small,
            "clr": "per_cell" if len(self.reference.proteins) > SMALL_PANEL else "per_protein",
        }


@dataclass(frozen=True, eq=False)
class ReferenceFit:
    """The blend of one study's members, and its predictions of held-out cells and batches."""

    imputer: Imputer
    members: Members
    blend: dict[str, float]
    of_cells: HeldOut
    of_batches: HeldOut | None

    @classmethod
    def fit(
        cls,
        cells: TrainingCells,
        context: FitContext,
        candidates: Candidates | None = None,
        prior: dict[str, float] = PRIOR,
        *,
        holds_out_batches: bool = True,
    ) -> Self:
        """By default, the candidates are the members themselves."""
        offered = candidates or _own_members
        fitted = Validated.fit(cells, context, offered, prior)

        def blended(members: Members) -> Imputer:
            imputer, mixtures = offered(members)
            return replace(imputer, mixture=Mixture.blend(mixtures, fitted.weights))

        of_batches = across_batches(cells, context, blended) if holds_out_batches else None
        return cls(blended(fitted.members), fitted.members, fitted.weights, fitted.held_out, of_batches)


def _own_members(members: Members) -> tuple[Imputer, dict[str, Mixture]]:
    mixtures = members.mixtures()
    return members.imputer(mixtures["network"]), mixtures


def _read_counts(
    reference: Reference, rows: np.ndarray, base: Model | None
) -> tuple[Features, sparse.csr_matrix, np.ndarray]:
    """The features, the counts of the genes that they read, and which of those genes the reference has."""
    if base is None:
        counts = read_rows(reference.counts, rows)
        is_own_gene = pd.Index(reference.genes).isin(reference.own_genes or ())
        features = Features.fit(counts, required=np.flatnonzero(is_own_gene))
        return features, counts[:, features.columns], np.ones(len(features.columns), bool)
    columns = pd.Index(reference.genes).get_indexer(base.genes)
    present = columns >= 0
    if present.sum() < 2:
        raise ValueError(
            "The cells share no genes with the base model. Name genes in the same way, or train without it."
        )
    return base.imputer.features, counts_of(reference, rows, columns), present


def counts_of(reference: Reference, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_matrix:
    """The counts in `columns`, of which -1 stays empty. They are sorted, so that no sum depends on the file's order."""
    has = np.flatnonzero(columns >= 0)
    counts = read_rows(reference.counts, rows, columns[has])
    placed = (counts.data, has.astype(counts.indices.dtype)[counts.indices], counts.indptr)
    return sparse.csr_matrix(placed, shape=(len(rows), len(columns))).sorted_indices()


def transformed(features: Features, counts: sparse.csr_matrix, present: np.ndarray, pool: FitPool) -> np.ndarray:
    """The features of counts, computed by the pool's threads."""
    measured = features.measured_genes(present)
    parts = [pool.submit(features.transform, counts[rows], measured) for rows in blocks(counts.shape[0], 4096)]
    return np.concatenate([part.result() for part in parts])


def _with_usable_types(
    cells: TrainingCells, labels: list[str], features: Features, rng: np.random.Generator
) -> tuple[TrainingCells, list[str], dict[str, str]]:
    """The cells in types that are large enough, those types' names, and the nearest of them to each smaller type."""
    scores = cells.X[:, features.components]
    if not labels:
        codes = cluster_cells(scores, cells.batches, rng)
        names = [f"cluster {code}" for code in range(codes.max() + 1)]
        return replace(cells, domains=codes, n_domains=len(names)), names, {}
    sizes = np.bincount(cells.domains, minlength=len(labels))
    small = sizes < MIN_DOMAIN_CELLS
    if small.all():
        raise ValueError(
            f"The largest of the {len(labels):,} cell types has {sizes.max()} cells, and training needs one of "
            f"{MIN_DOMAIN_CELLS}. Merge cell types, or leave out domain_key to have the cells clustered."
        )
    serving = absorb_small(cells.domains, scores, small)
    kept, codes = np.unique(serving[cells.domains], return_inverse=True)
    served = {labels[domain]: labels[serving[domain]] for domain in np.flatnonzero(small)}
    return replace(cells, domains=codes, n_domains=len(kept)), [labels[domain] for domain in kept], served
