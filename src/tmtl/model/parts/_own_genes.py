"""What an antigen's own gene adds to its prediction, also where the reference never saw that gene vary.

With c the gene's count, a cell's level is u = c / (c + 1). The prediction y becomes

    gain (y + weight (0.15 u + 0.6 m)) + offset,

where m is the mean level among similar cells of the query or, without alignment, among the reference's cells of the
same type. The weight is one unless the reference speaks against it, since resting cells cannot teach what a gene of
activation is worth. The gain and the offset only keep the scale that y had in the reference.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ...arrays import blocks, group_sums, measured_mean, rows_of_groups, spread_rows, with_values
from .._evidence import Evidence, HeldOut
from .._layout import Layout
from .._reference import TrainingCells
from ._neighbours import Neighbours, variable_genes

_OF_CELL = np.float32(0.15)
_OF_SIMILAR_CELLS = np.float32(0.6)
_MAX_SLOPE = 0.5  # a prediction that is nearly flat must not flatten its gene's evidence
_PRIOR_VARIANCE = 0.001
_HALF_TRUST_CELLS = 300
_TYPE_PRIOR_CELLS = 5
_SAMPLE_CELLS = 2000  # of each study
_DENSE_CELLS = 256


@dataclass(frozen=True, eq=False)
class OwnGeneTerm:
    """The term for the cells of one query. Arrays have an entry for each protein."""

    #: The columns of the counts that are read, and the place among those of each protein's gene.
    columns: np.ndarray
    places: np.ndarray
    #: Each is the factor of its part of the sum, with the gain in it. A protein whose gene is absent stays as it is.
    gains: np.ndarray
    of_cell: np.ndarray
    offsets: np.ndarray
    #: The weighted m: from the query's own cells if there are enough, and else from a (types, proteins) table.
    neighbours: Neighbours | None
    of_types: np.ndarray

    def __call__(self, counts: sparse.csr_matrix, values: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """The cells' predicted `values` with the term, given their counts and their types' probabilities."""
        result = values * self.gains + self.offsets
        for rows in blocks(len(values), _DENSE_CELLS):
            dense = _dense_part(counts, rows, self.columns)
            result[rows] += self.of_cell * _levels(dense.take(self.places, axis=1))
            result[rows] += probabilities[rows] @ self.of_types if self.neighbours is None else self.neighbours(dense)
        return result


@dataclass(frozen=True, eq=False)
class OwnGenes:
    """Each protein's gene, and what the reference showed of it."""

    LAYOUT: ClassVar[Layout] = {
        "further_genes": "further_genes'",
        "columns": "proteins",
        "type_levels": "domains proteins",
        "weights": "proteins",
        "gains": "proteins",
        "offsets": "proteins ~",
    }

    #: The genes that the predictor does not read. A query's counts have them after the model's genes.
    further_genes: np.ndarray
    #: Each protein's gene among all of those, or -1.
    columns: np.ndarray
    type_levels: np.ndarray
    weights: np.ndarray
    gains: np.ndarray
    #: NaN if the reference did not measure the gene. Then m is centred on the query.
    offsets: np.ndarray

    def __post_init__(self) -> None:
        if self.columns.dtype.kind != "i" or self.further_genes.dtype.kind != "U":
            raise ValueError("an antigen's gene has no name or no place")

    @classmethod
    def fit(cls, evidence: Evidence, base: Self | None) -> Self | None:
        """From evidence that lacks the term. None if no protein has a gene."""
        further_genes, columns = located_genes(evidence, base)
        if (columns < 0).all():
            return None
        cells = evidence.cells
        type_levels = _type_levels(cells, columns)
        ones = np.ones(len(columns), np.float32)
        with_full_term = cls(further_genes, columns, type_levels, ones, ones, 0 * ones)._in_reference(cells)
        is_measured = _is_measured(cells, columns)

        def terms_of(held_out: HeldOut) -> np.ndarray:
            terms = with_full_term(held_out) - held_out.predicted
            return np.where(is_measured[cells.studies[held_out.rows]], terms, np.float32(np.nan))

        terms = terms_of(evidence.of_cells)
        tested = evidence.of_groups or evidence.of_cells
        weights = _weights(tested, terms if tested is evidence.of_cells else terms_of(tested), evidence)
        predicted = evidence.of_cells.predicted
        gains = 1 / (1 + (weights * _slopes(predicted, terms)).clip(0, _MAX_SLOPE))
        kept = np.zeros(0, np.intp)
        if base is not None:  # a pilot may hold few cells and few types
            kept = np.flatnonzero(~np.isnan(base.offsets))
            weights[kept] = base.weights[kept]
            gains[kept] = base.gains[kept]
            type_levels[: len(base.type_levels), kept] = base.type_levels[:, kept]
        offsets = measured_mean(predicted - gains * (predicted + weights * terms), axis=0)
        offsets[np.isnan(terms).all(axis=0)] = np.nan
        if base is not None:  # only the pilot's own proteins change their scale
            kept = kept[np.isnan(offsets[kept]) | ~evidence.stain_weights[:, kept].any(axis=0)]
            offsets[kept] = base.offsets[kept]
        return cls(further_genes, columns, type_levels, *(a.astype(np.float32) for a in (weights, gains, offsets)))

    def added_to(self, evidence: Evidence) -> Evidence:
        """The evidence, with held-out predictions that have the term, as an aligned query's do."""
        with_term = self._in_reference(evidence.cells)

        def added(held_out: HeldOut) -> HeldOut:
            return replace(held_out, predicted=with_term(held_out).clip(0, evidence.imputer.max_values))

        return replace(
            evidence,
            of_cells=added(evidence.of_cells),
            of_groups=evidence.of_groups and added(evidence.of_groups),
            of_samples=evidence.of_samples and added(evidence.of_samples),
        )

    def for_query(self, sample: sparse.csr_matrix, present: np.ndarray, *, align: bool) -> OwnGeneTerm | None:
        """The term for a query of which `sample` has some cells. None if none of the genes is `present`."""
        has_gene = np.isin(self.columns, np.flatnonzero(present))
        if not has_gene.any():
            return None
        gains = np.where(has_gene, self.gains, np.float32(1))
        of_similar = _OF_SIMILAR_CELLS * gains * self.weights * has_gene
        own_columns = self.columns[has_gene]
        has_neighbours = align and sample.shape[0] >= Neighbours.MIN_CELLS
        columns = np.union1d(own_columns, variable_genes(sample) if has_neighbours else own_columns)
        places = np.searchsorted(columns, self.columns * has_gene)

        neighbours = None
        if has_neighbours:
            dense = np.concatenate(
                [_dense_part(sample, rows, columns) for rows in blocks(sample.shape[0], _DENSE_CELLS)]
            )
            levels = _levels(dense.take(places, axis=1))
            levels -= levels.mean(axis=0) * np.isnan(self.offsets)
            neighbours = Neighbours.fit(dense, of_similar * levels)
        of_cell = _OF_CELL * gains * self.weights * has_gene
        offsets = np.nan_to_num(self.offsets) * has_gene
        return OwnGeneTerm(columns, places, gains, of_cell, offsets, neighbours, of_similar * self.type_levels)

    def _in_reference(self, cells: TrainingCells) -> Callable[[HeldOut], np.ndarray]:
        """What gives held-out predictions their term, with each study as a query."""
        terms = []
        for study, present in enumerate(cells.present):
            rows = np.flatnonzero(cells.studies == study)
            sample = cells.counts[rows[spread_rows(len(rows), _SAMPLE_CELLS)]]
            terms.append(self.for_query(sample, present, align=True))
        return partial(_with_terms, terms, cells)


def _with_terms(terms: list[OwnGeneTerm | None], cells: TrainingCells, held_out: HeldOut) -> np.ndarray:
    values = held_out.predicted.astype(np.float32)
    for study, term in enumerate(terms):
        if term is not None:
            own = np.flatnonzero(cells.studies[held_out.rows] == study)
            types = np.eye(cells.n_domains, dtype=np.float32)[held_out.routed[own]]
            values[own] = term(cells.counts[held_out.rows[own]], values[own], types)
    return values


def _dense_part(counts: sparse.csr_matrix, rows: slice, columns: np.ndarray) -> np.ndarray:
    """Several times faster than slicing the sparse matrix."""
    bounds = counts.indptr[rows.start : rows.stop + 1]
    entries = slice(bounds[0], bounds[-1])
    stored = (counts.data[entries], counts.indices[entries], bounds - bounds[0])
    return sparse.csr_matrix(stored, shape=(len(bounds) - 1, counts.shape[1])).toarray().take(columns, axis=1)


def _levels(counts: np.ndarray) -> np.ndarray:
    return counts / (counts + 1)


def located_genes(evidence: Evidence, base: OwnGenes | None) -> tuple[np.ndarray, np.ndarray]:
    """The further genes, and each protein's column. A base's proteins keep their genes."""
    gene_of = {}
    for reference in evidence.references:
        pairs = zip(reference.proteins, reference.own_genes or (), strict=False)
        gene_of.update({protein: gene for protein, gene in pairs if gene})
    names = list(evidence.genes)
    if base is not None:
        names += base.further_genes.tolist()
        placed = zip(evidence.proteins, base.columns.tolist(), strict=False)
        gene_of.update({protein: names[column] for protein, column in placed if column >= 0})
    genes = pd.Index(list(dict.fromkeys([*names, *gene_of.values()])), dtype=object)
    columns = genes.get_indexer([gene_of.get(protein, "") for protein in evidence.proteins])
    return np.array(genes[len(evidence.genes) :].tolist(), dtype=str), columns


def _is_measured(cells: TrainingCells, columns: np.ndarray) -> np.ndarray:
    """(studies, proteins): whether the cells have counts of the protein's gene."""
    return np.array([np.isin(columns, np.flatnonzero(present)) for present in cells.present])


def _type_levels(cells: TrainingCells, columns: np.ndarray) -> np.ndarray:
    """(types, proteins): the mean level among the cells that measured the gene, drawn toward that of all types."""
    is_measured = _is_measured(cells, columns)
    is_read = is_measured.any(axis=0)
    counts = cells.counts[:, columns * is_read]
    sums = group_sums(cells.domains, with_values(counts, _levels(counts.data)), cells.n_domains) * is_read
    study_sizes = pd.crosstab(cells.domains, cells.studies).reindex(range(cells.n_domains), fill_value=0)
    sizes = study_sizes.to_numpy() @ is_measured[study_sizes.columns]
    overall = sums.sum(axis=0) / np.maximum(sizes.sum(axis=0), 1)
    return ((sums + _TYPE_PRIOR_CELLS * overall) / (sizes + _TYPE_PRIOR_CELLS)).astype(np.float32)


def _slopes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each column's regression of y on x, in the rows where y is not NaN."""
    x = np.where(np.isnan(y), np.float32(np.nan), x)
    x = x - measured_mean(x, axis=0)
    return measured_mean(x * y, axis=0) / (measured_mean(x * x, axis=0) + 1e-6)


def _weights(held_out: HeldOut, terms: np.ndarray, evidence: Evidence) -> np.ndarray:
    """W = (sum_s b_s cov_s(t, y) + prior) / (sum_s b_s^2 var_s(t) + prior) over the studies s, from zero to one.

    The term t and the measurement y are taken within batches, and less their regressions on the prediction; b is the
    slope of y. So w stays near one if the gene hardly varies or the stain is dead, and falls if the gene adds nothing.
    """
    covariances = np.full(terms.shape[1], _PRIOR_VARIANCE)
    variances = covariances.copy()
    studies = evidence.cells.studies[held_out.rows]
    for rows in filter(len, rows_of_groups(held_out.batches)):
        is_known = ~np.isnan(terms[rows] + held_out.observed[rows])
        predicted = np.where(is_known, held_out.predicted[rows], np.float32(np.nan))
        t = _residuals(predicted, terms[rows])
        y = _residuals(predicted, held_out.observed[rows])
        strength = _slopes(predicted, held_out.observed[rows]).clip(0, 1)
        n_in_study = np.count_nonzero(studies == studies[rows[0]])
        share = evidence.stain_weights[held_out.batches[rows[0]]] / (n_in_study + _HALF_TRUST_CELLS)
        covariances += share * strength * np.nansum(t * y, axis=0)
        variances += share * strength**2 * np.nansum(t * t, axis=0)
    return (covariances / variances).clip(0, 1)


def _residuals(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    residuals = y - _slopes(x, y) * x
    return residuals - measured_mean(residuals, axis=0)
