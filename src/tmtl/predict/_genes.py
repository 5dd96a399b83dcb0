"""The genes that are read from a query: those that a model predicts from, and those that give away foreign cells."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from tmtl.arrays import row_sums
from tmtl.data.names import GeneNames
from tmtl.model import Model
from tmtl.predict.query import ReferenceRna

# Neutrophils share most of their programme with monocytes, and most references lack them. These model-labelled genes
# hold 1% or more of a neutrophil's counts, and under 0.2% of nearly every other blood cell's.
_NEUTROPHIL_GENES = ("FCGR3B", "CXCR1", "CXCR2", "ALPL", "CMTM2", "PROK2", "TNFRSF10C", "KCNJ15", "CYP4F3", "MGAM")
_NEUTROPHIL_SHARE = 0.005
_MIN_NEUTROPHIL_GENES = 2
_HUMAN_MYELOID_GENES = ("S100A8", "S100A9", "LYZ")


class CellCounts(NamedTuple):
    """The counts of a model's genes, and what the other genes say of each cell."""

    counts: sparse.csr_matrix
    #: The counts of the model's `further_genes`.
    further: sparse.csr_matrix
    silent_level: np.ndarray
    is_neutrophil: np.ndarray


@dataclass(frozen=True, eq=False)
class ReadGenes:
    """A model's genes, followed by the further ones that are watched."""

    names: pd.Index
    #: Each of the model's genes' share of the reference's counts.
    shares: np.ndarray
    #: Masks over the watched genes.
    is_silent: np.ndarray
    marks_neutrophils: np.ndarray
    #: The watched genes begin with this many genes of antigens.
    n_further: int

    @classmethod
    def of(cls, model: Model) -> Self:
        """The genes that `model` needs of a query."""
        silent = pd.Index([] if model.silent_genes is None else model.silent_genes.names, dtype=object)
        markers = pd.Index(_NEUTROPHIL_GENES if _may_mistake_neutrophils(model) else [], dtype=object)
        watched = model.further_genes.append([silent, markers]).unique().difference(model.genes, sort=False)
        masks = (watched.isin(silent), watched.isin(markers))
        return cls(model.genes.append(watched), model.gene_shares, *masks, len(model.further_genes))

    def split(self, block: sparse.csr_matrix, present: np.ndarray) -> CellCounts:
        """From a block whose columns are `names`. `present` is the mask of the model's genes that were measured."""
        if not len(self.is_silent):
            no_genes = sparse.csr_matrix((block.shape[0], 0), dtype=np.float32)
            return CellCounts(block, no_genes, np.zeros(block.shape[0]), np.zeros(block.shape[0], bool))
        counts, watched = _split_columns(block, len(self.shares))
        # With the root, a few induced genes cannot pass for another tissue. Any cell has a stray count or two.
        roots = row_sums(np.sqrt(watched.data) * self.is_silent[watched.indices], watched.indptr)
        silent_level = np.maximum(roots - 2, 0) / np.maximum(np.diff(counts.indptr), 1)
        further = watched[:, : self.n_further]
        return CellCounts(counts, further, silent_level, self._neutrophils(counts, watched, present))

    def _neutrophils(self, counts: sparse.csr_matrix, watched: sparse.csr_matrix, present: np.ndarray) -> np.ndarray:
        is_marker = self.marks_neutrophils[watched.indices].astype(np.float32)
        found = row_sums(is_marker, watched.indptr) >= _MIN_NEUTROPHIL_GENES
        if found.any():
            totals = row_sums(counts.data, counts.indptr) / max(self.shares[present].sum(), 1e-12)
            found &= row_sums(watched.data * is_marker, watched.indptr) > _NEUTROPHIL_SHARE * totals
        return found


def expected_by(model: Model) -> ReferenceRna:
    """What a model records of its reference's RNA, for each of the genes that are read."""
    names = ReadGenes.of(model).names
    n_watched = len(names) - len(model.genes)
    ids = None if model.gene_ids is None else pd.Index([*model.gene_ids, *[""] * n_watched], dtype=object)
    source = model.info["source"]
    return ReferenceRna(
        genes=GeneNames(names, ids, are_summed=bool(model.info.get("genes_summed"))),
        is_feature=np.arange(len(names)) < len(model.genes),
        shares=np.pad(model.gene_shares, (0, n_watched)),
        detection=np.pad(model.detection, (0, n_watched)),
        depth=model.depth,
        layer=source.get("layer"),
        allow_fractional=bool(source.get("allow_fractional")),
    )


def _may_mistake_neutrophils(model: Model) -> bool:
    """Whether it knows human myeloid cells, but no neutrophils: those would have put their markers among its genes."""
    reads_markers = model.genes.isin(_NEUTROPHIL_GENES).sum() > len(_NEUTROPHIL_GENES) / 2
    has_type = any("neutroph" in str(name).lower() for name in model.domains)
    return bool(model.genes.isin(_HUMAN_MYELOID_GENES).any() and not reads_markers and not has_type)


def _split_columns(block: sparse.csr_matrix, n_first: int) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """The first columns and the others. It is quicker than slicing, since few entries are in the others."""
    is_later = block.indices >= n_first
    entries = np.flatnonzero(is_later)
    bounds = np.searchsorted(entries, block.indptr).astype(block.indptr.dtype)
    kept = (block.data[~is_later], block.indices[~is_later]) if len(entries) else (block.data, block.indices)
    first = sparse.csr_matrix((*kept, block.indptr - bounds), shape=(block.shape[0], n_first))
    later = (block.data[entries], block.indices[entries] - n_first, bounds)
    return first, sparse.csr_matrix(later, shape=(block.shape[0], block.shape[1] - n_first))
