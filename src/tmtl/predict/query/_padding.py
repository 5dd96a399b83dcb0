"""Genes that a join filled with zeros: in a whole query, in some of its batches, or in cells that no key names."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from tmtl._text import sample
from tmtl.arrays import group_sums, with_values

# A gene is due if even its rarest cell type would show it in this many of the sampled cells.
_DUE_CELLS = 20
_MIN_PADDED_GENES, _MIN_PADDED_SHARE = 3, 0.02
# A gene that is missing from this many cells that should show it is a hint of padding.
_SUSPECT_CELLS, _MAX_SUSPECTS = 3, 20
# Cells are looked at in so many runs of rows, and by columns with at most so many labels.
_MAX_PARTS = 40
_MIN_PART_CELLS = 25
# A cell type or a sex can lack a few genes outright, and a type lacks many more nearly.
_MIN_GAP_GENES = 8
_GAP_CELLS = 6
_NEARLY_ABSENT = 0.2


def padded_genes(n_seen: np.ndarray, n_due: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The genes that are zero in every cell, if that cannot be biology or chemistry; otherwise none.

    Another cell type or platform makes genes rare by degrees, so that about as many are nearly absent as absent.
    Padding leaves a gap: many genes that were due are in no cell at all, and hardly any are in just a few.
    """
    is_due, is_zero = present & (n_due >= _DUE_CELLS), present & (n_seen == 0)
    n_absent, n_nearly_absent = (is_due & is_zero).sum(), (is_due & ~is_zero & (n_seen < 0.1 * n_due)).sum()
    return is_zero & (n_absent >= max(_MIN_PADDED_GENES, _MIN_PADDED_SHARE * is_due.sum(), 3 * n_nearly_absent))


def by_measured_genes(
    n_seen: np.ndarray, exposure: np.ndarray, detection: np.ndarray, present: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups of batches that were padded alike, each with its genes. Batch b should show exposure_b detection_g.

    A small batch cannot prove that it was padded. So the batch with the largest gap gathers all that share the gap, and
    they are judged together.
    """
    is_left = np.ones(len(n_seen), bool)
    present = present & ~padded_genes(n_seen.sum(axis=0), exposure.sum() * detection, present)
    gaps = present & (n_seen == 0) & (exposure[:, None] * detection >= _SUSPECT_CELLS)
    sizes = gaps.sum(axis=1)
    suspects = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes >= _MIN_PADDED_GENES), _MAX_SUSPECTS)]
    for suspect in suspects:
        gap = gaps[suspect]
        has_gap = (n_seen[:, gap] > 0).mean(axis=1) <= 0.1
        members = np.flatnonzero(is_left & has_gap & (exposure * detection[gap].sum() >= _SUSPECT_CELLS))
        padded = padded_genes(n_seen[members].sum(axis=0), exposure[members].sum() * detection, present)
        if padded.any():
            is_left[members] = False
            yield members, present & ~padded
    if is_left.any():
        yield np.flatnonzero(is_left), present


@dataclass(frozen=True, eq=False)
class PaddedCells:
    """Some cells of one batch that are zero in genes which its other cells show."""

    genes: np.ndarray
    share: float
    #: The column of `.obs` that tells them from the others, and their labels there; or None for runs of rows.
    key: str | None
    labels: list[str]

    @classmethod
    def find(
        cls, values: sparse.csr_matrix, genes: np.ndarray, rows: np.ndarray, tables: Sequence[pd.DataFrame]
    ) -> Self | None:
        """Among cells with these rows in the `tables`. Joined files keep a label each, or else their runs of rows."""
        if len(rows) < 2 * _MIN_PART_CELLS:
            return None
        is_seen = with_values(values, np.ones_like(values.data))[:, genes]
        found = []
        for key, codes, labels in _partitions(rows, tables):
            if gap := _largest_gap(group_sums(codes, is_seen, len(labels))):
                parts, absent = gap
                share = float(parts[codes].mean())
                found.append(cls(np.flatnonzero(genes)[absent], share, key, [str(name) for name in labels[parts]]))
        # The partition that catches the most padded cells, and the first of those, so that a column beats the rows.
        return max(found, key=lambda cells: cells.share, default=None)

    def message(self, noun: str, gene_names: pd.Index) -> str:
        """What a user should know and do."""
        which = "whole runs of rows" if self.key is None else f"those with {sample(self.labels)} in {self.key!r}"
        option = "the column of files as batch_key" if self.key is None else f"batch_key={self.key!r}"
        return (
            f"About {self.share:.0%} of the {noun}'s cells ({which}) are zero in at least {len(self.genes)} genes that "
            f"the others show ({sample(gene_names[self.genes])}), as if files with different genes were joined and "
            "filled with zeros. Those zeros are taken for real, so these cells' proteins are biased. To compare "
            f'samples, keep the genes that all have (join="inner"). Otherwise pass {option}, and the missing genes '
            "are estimated."
        )


def _partitions(rows: np.ndarray, tables: Sequence[pd.DataFrame]) -> Iterator[tuple[str | None, np.ndarray, pd.Index]]:
    """Ways to split the cells: a column's name, the cells' codes, and the codes' labels. Runs of rows come last."""
    for table in tables:
        for key, column in table.items():
            if pd.api.types.is_float_dtype(column):
                continue
            try:
                codes, labels = pd.factorize(column.iloc[rows], use_na_sentinel=False)
            except TypeError:  # lists, as of a cell's receptor chains
                continue
            if 1 < len(labels) <= min(_MAX_PARTS, len(rows) // _MIN_PART_CELLS):
                yield str(key), codes, pd.Index(labels)
    n_runs = min(_MAX_PARTS, len(rows) // _MIN_PART_CELLS)
    yield None, rows.argsort().argsort() * n_runs // len(rows), pd.RangeIndex(n_runs)


def _largest_gap(n_seen: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """From the (parts, genes) cells that show each gene: the masks of some parts, and of the genes that they lack.

    A gene is due in a part at its rate in the other parts, scaled to the genes that the part's cells show in all.
    """
    n_seen = n_seen.astype(np.float64)
    exposure = n_seen.sum(axis=1)
    rates = n_seen.sum(axis=0) / np.maximum(exposure @ (n_seen > 0), 1)
    gaps = (n_seen == 0) & (exposure[:, None] * rates >= _GAP_CELLS)
    sizes = gaps.sum(axis=1)
    for suspect in np.argsort(-sizes, kind="stable")[:_MAX_SUSPECTS]:
        if sizes[suspect] < _MIN_PADDED_GENES:
            break
        parts = (n_seen[:, gaps[suspect]] > 0).mean(axis=1) <= 0.1
        inside = n_seen[parts].sum(axis=0)
        outside = n_seen[~parts].sum(axis=0)
        due = outside * inside.sum() / max(outside[inside > 0].sum(), 1)
        is_due = np.minimum(due, outside) >= _DUE_CELLS
        is_absent = is_due & (inside == 0)
        n_nearly_absent = (is_due & ~is_absent & (inside < _NEARLY_ABSENT * due)).sum()
        if is_absent.sum() >= max(_MIN_GAP_GENES, _MIN_PADDED_SHARE * is_due.sum(), 3 * n_nearly_absent):
            return parts, is_absent
    return None
