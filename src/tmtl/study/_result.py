"""What a study returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ._domains import Domain, name_table
from ._models import FinalModels

#: A gene counts as a top gene of a protein in a split when its coefficient is among this many largest.
N_TOP_GENES = 20


@dataclass(frozen=True)
class CellResults:
    """What a study knows of single cells."""

    #: (n, S) int8: an index into ``ROLES``.
    splits: np.ndarray
    #: (M, n, K) float32: each cell's prediction from the first split that held it out; NaN if none did.
    predictions: np.ndarray


@dataclass(frozen=True)
class StudyResult:
    """Scores over the splits, and final models fitted on all cells.

    Array axes are named M (methods), T (targets), D (domains), S (splits), n (cells), p (genes), K (proteins) and
    Q (interval levels).
    """

    methods: tuple[str, ...]
    #: The labels of the targets, among `domains`.
    targets: tuple[str, ...]
    named_domains: tuple[Domain, ...]
    models: FinalModels
    cells: CellResults
    #: One row per domain, method and split: domain, n_cells, method, split, relative_mse, mse, null_mse, pearson,
    #: the columns of `final_fits` from ``penalty`` on, relative_mse_without_sources and, if groups were held out,
    #: effective_groups. In a joint study this and the next two tables start with ``batch``.
    scores: pd.DataFrame
    #: One row per domain and method: domain, method, penalty, correction_penalty (both NaN where they do not
    #: apply), weights (the family's name, or ""), n_genes, n_iter, gap, converged.
    final_fits: pd.DataFrame
    #: One row per penalty tried: domain, method, split, weights, penalty, validation_relative_mse, chosen.
    #: Methods with a penalty for each protein have no rows.
    paths: pd.DataFrame
    #: (M, T, S, K) float32. NaN where a protein was not measured.
    protein_relative_mse: np.ndarray
    #: (M, T, S, K) float32. NaN where a protein was not measured, and 0 for a constant prediction.
    protein_pearson: np.ndarray
    #: For each measure, a (T, S, D) float32 array from each method that reports it, with NaN for the target itself.
    #: "weight" is the factor on a source's model, "explained" the share of the target's held-out variance that this
    #: model explains, and "contrast_norm" a source's distance in a fused fit.
    source_measures: Mapping[str, Mapping[str, np.ndarray]]
    #: (M, T, p, K) uint16: the number of splits in which the coefficient was not zero.
    n_selected: np.ndarray
    #: (M, T, p, K) uint16: the number of splits in which the gene was a top gene of the protein.
    n_top: np.ndarray

    @cached_property
    def domains(self) -> tuple[str, ...]:
        """The domains' labels."""
        return tuple(domain.label for domain in self.named_domains)

    @cached_property
    def target_domains(self) -> tuple[Domain, ...]:
        """The targets among `named_domains`."""
        return tuple(self.named_domains[self.domains.index(label)] for label in self.targets)

    @property
    def n_splits(self) -> int:
        """The number of splits."""
        return self.protein_pearson.shape[2]

    def by_source(self, measure: str, method: str | None = None) -> np.ndarray | None:
        """One of `source_measures`, by default from the first method that reports it. None if it was not reported."""
        reported = self.source_measures.get(measure, {})
        return reported.get(next((name for name in self.methods if name in reported), "") if method is None else method)

    @property
    def is_joint(self) -> bool:
        """Whether a domain is one cell type of one batch."""
        return self.named_domains[0].batch is not None

    @property
    def domain_names(self) -> pd.DataFrame:
        """One row per domain: ``batch`` in a joint study, and the cell type as ``domain``."""
        return name_table(self.named_domains)

    @property
    def target_names(self) -> pd.DataFrame:
        """The targets' rows of `domain_names`."""
        return name_table(self.target_domains)


def first_method_measures(
    methods: tuple[str, ...], arrays: Mapping[str, np.ndarray]
) -> dict[str, dict[str, np.ndarray]]:
    """`source_measures` from the arrays of format 1, which kept each only for the first method that reported it."""
    reporters = {
        ("weight", "source_weights"): ("adaptive",),
        ("contrast_norm", "contrast_norms"): ("fused", "debiased", "taskwise_fused", "taskwise_debiased"),
    }
    return {
        measure: {first: arrays[name]}
        for (measure, name), known in reporters.items()
        if name in arrays and (first := next((method for method in methods if method in known), None))
    }
