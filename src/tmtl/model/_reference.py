"""What a model is trained on: the reference as it is given, and the cells as the fits read them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy import sparse

from ..arrays import CountRows, measured_mean

MIN_DOMAIN_CELLS = 10
MAX_CELLS = 60_000  # bounds time and memory; rare types keep all their cells
_NOT_BY_CELL = ("n_domains", "present")


@dataclass(frozen=True, eq=False)
class Reference:
    """Raw counts of CITE-seq cells. NaN in `protein_counts` means not measured."""

    counts: CountRows
    genes: Sequence[str]
    gene_ids: Sequence[str] | None
    protein_counts: np.ndarray
    proteins: Sequence[str]
    domains: Sequence[str] | None = None
    batches: Sequence[str] | None = None
    samples: Sequence[str] | None = None
    #: (cells, controls): the isotype controls, whether or not they are among the proteins.
    control_counts: np.ndarray | None = None
    #: The gene of each protein, which need not be among `genes`, or "".
    own_genes: Sequence[str] | None = None

    def __post_init__(self) -> None:
        n_cells = self.counts.shape[0]
        labelled = {len(labels) for labels in (self.domains, self.batches, self.samples) if labels is not None}
        shapes = (tuple(self.counts.shape), self.protein_counts.shape)
        if shapes != ((n_cells, len(self.genes)), (n_cells, len(self.proteins))) or labelled - {n_cells}:
            raise ValueError(
                f"Genes {shapes[0]}, proteins {shapes[1]}, their names and the labels do not agree in size."
            )
        if n_cells < MIN_DOMAIN_CELLS:
            raise ValueError(f"The reference has {n_cells} cells, and training needs at least {MIN_DOMAIN_CELLS}.")


@dataclass(frozen=True, eq=False)
class TrainingCells:
    """Training cells: counts of the model's genes, features `X`, CLR proteins `Y`, and codes of type and batch."""

    counts: sparse.csr_matrix
    X: np.ndarray
    Y: np.ndarray
    domains: np.ndarray
    batches: np.ndarray
    n_domains: int
    protein_counts: np.ndarray
    #: Each cell's mean log(1 + count) of the isotype controls, or NaN.
    controls: np.ndarray
    #: Codes. A batch or a sample belongs to one study, and -1 stands for no sample.
    samples: np.ndarray
    studies: np.ndarray
    #: (studies, genes): the genes that each study measured. The others have no counts, and estimated features.
    present: np.ndarray

    def __len__(self) -> int:
        return len(self.X)

    def take(self, rows: np.ndarray) -> Self:
        """Some of the cells. Codes keep their meaning."""
        arrays = {
            field.name: getattr(self, field.name)[rows] for field in fields(self) if field.name not in _NOT_BY_CELL
        }
        return replace(self, **arrays)


def control_levels(reference: Reference) -> np.ndarray:
    """Each cell's mean log(1 + count) of the isotype controls that it has, or NaN."""
    if reference.control_counts is None:
        return np.full(reference.counts.shape[0], np.nan, np.float32)
    logs = np.log1p(reference.control_counts, dtype=np.float32)
    return np.where(np.isnan(logs).all(axis=1), np.float32(np.nan), measured_mean(logs, axis=1))


def encode(labels: Sequence[str] | None, n_cells: int) -> tuple[list[str], np.ndarray]:
    """The distinct labels in order, and each cell's code. Without labels, there are no names and one code."""
    if labels is None:
        return [], np.zeros(n_cells, np.intp)
    texts = [str(label) for label in labels]
    code_of = {name: code for code, name in enumerate(sorted(set(texts)))}
    return list(code_of), np.array([code_of[text] for text in texts], np.intp)


def balanced_rows(groups: np.ndarray, rng: np.random.Generator, n_wanted: int) -> np.ndarray:
    """About `n_wanted` ascending rows, found by thinning the largest groups to one common size."""
    if len(groups) <= n_wanted:
        return np.arange(len(groups))
    sizes = np.sort(np.unique(groups, return_counts=True)[1])
    caps = (n_wanted - np.r_[0, np.cumsum(sizes)[:-1]]) / np.arange(len(sizes), 0, -1)
    return np.flatnonzero(rank_in_group(groups, rng) < max(caps[(caps < sizes).argmax()], 1))


def rank_in_group(groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each cell's place in a random order of its group."""
    order = np.lexsort((rng.random(len(groups)), groups))
    ranks = np.empty(len(groups), np.intp)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks
